"""How well a small echo focuses, by a figure that compares between ways to read the same samples."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.echo import axis_step
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.signal import phasor, power, upsample
from sarflow.stages.model.geometry import antenna_positions, half_path

_RANGES = 32  # the strongest, half a cell apart
_FINENESS = 8  # of the profiles, so that the nearest sample serves
_MOST_SAG = 0.04  # of a track, in its lengths: it then turns by under 0.32 rad
_LEAST_PULSES = 16
_LEAST_VARYING = 1e-4  # of the power
_MOSTLY_SPECKLE = 0.6
_SPECKLE_SCATTER = 10 / np.log(10) * np.sqrt(5)  # dB, of the sum of squared powers over one cell


class Focus(NamedTuple):
    level: float = -np.inf  # dB: the sum of |image|^4, over the echo's squared power
    scatter: float = 0.0  # dB rms: what chance adds to that
    has_points: bool = False  # whether it is more than speckle would give


def measure_focus(profiles: xr.Dataset) -> Focus:
    """The focus of the strongest ranges, over all the directions that the pulses sample without aliasing.

    A point that is smeared over m cells loses 10 log m. With a track, the image is a backprojection on a polar
    grid; without, a range-Doppler map. What is the same on every pulse, as the antennas' coupling is, is left out.
    """
    profiles = _straight_part(profiles.isel(channel=0, missing_dims="ignore"))
    samples = profiles["echo"].values
    if not (peak := np.abs(samples).max()):
        return Focus()
    samples = samples / peak  # so that powers fit single precision
    if power(varying := samples - samples.mean(axis=0)).mean() > _LEAST_VARYING * power(samples).mean():
        samples = varying
    mean_power = power(samples).mean(dtype=float)
    count, cells = samples.shape
    fine = upsample(samples / np.float32(np.sqrt(mean_power)), _FINENESS * cells)
    reach = max(count // 16, _LEAST_PULSES // 4)
    near_middle = fine[max(0, count // 2 - reach) : count // 2 + reach, :: _FINENESS // 2]
    gates = np.argsort(power(near_middle).sum(axis=0))[-_RANGES:] * (_FINENESS // 2)
    if _chord(profiles).any():
        pixels = _polar_image(fine, gates, profiles)
    else:
        pixels = fft.fft(fine[:, gates], 2 * count, axis=0)
    powers = power(pixels).astype(float) / count**2
    if not (total := np.sum(powers**2)):
        return Focus()
    speckle_share = min(1.0, float(2 * powers.sum() ** 2 / np.count_nonzero(powers) / total))
    independent = powers.size / 4
    scatter = _SPECKLE_SCATTER * speckle_share / np.sqrt(independent)
    return Focus(float(10 * np.log10(total)), float(scatter), speckle_share < _MOSTLY_SPECKLE)


def _track(profiles: xr.Dataset) -> NDArray:
    """Midway between the antennas."""
    transmitter, [receiver] = antenna_positions(profiles)
    return (transmitter + receiver) / 2


def _chord(profiles: xr.Dataset) -> NDArray:
    """The level vector from the track's start to its end; zero if there is none."""
    if "tx_position" not in profiles:
        return np.zeros(3)
    track = _track(profiles)
    return (track[-1] - track[0]) * [1, 1, 0]


def _straight_part(profiles: xr.Dataset) -> xr.Dataset:
    """The middle pulses, over which a polar grid samples the image evenly."""
    while "tx_position" in profiles and (count := profiles.sizes["pulse"]) >= 2 * _LEAST_PULSES:
        track = _track(profiles)
        middle = track[(count - 1) // 2 : count // 2 + 1].mean(axis=0)
        if np.linalg.norm(middle - (track[0] + track[-1]) / 2) <= _MOST_SAG * np.linalg.norm(
            _chord(profiles)
        ):
            break
        profiles = profiles.isel(pulse=slice(count // 4, -(count // 4)))
    return profiles


def _polar_image(fine: NDArray, gates: NDArray, profiles: xr.Dataset) -> NDArray:
    """Pixels on the ground, at the ranges that these gates have on the middle pulse."""
    transmitter, [receiver] = antenna_positions(profiles)
    middle = len(fine) // 2
    axis = profiles["range"].values
    step = axis_step(axis) / _FINENESS
    origin = profiles["reference_range"].values + axis[0]
    centre = np.array(profiles.attrs["scene_centre"])
    centre_range = half_path(centre, transmitter[middle], receiver[middle])
    ranges = origin[middle] + gates * step
    if periodic := profiles.attrs.get("periodic"):
        period = step * fine.shape[1]
        nearest = max(0.0, centre_range - period / 2)
        ranges = nearest + (ranges - nearest) % period
    wavelength = SPEED_OF_LIGHT / profiles.attrs["carrier_frequency"]
    points = _polar_grid(profiles, ranges - centre_range, wavelength)
    pixels = np.zeros(len(points), np.complex64)
    for pulse, row in enumerate(fine):
        beyond = half_path(points, transmitter[pulse], receiver[pulse]) - origin[pulse]
        nearest_sample = np.rint(beyond / step).astype(int)
        values = row.take(nearest_sample, mode="wrap")
        if not periodic:
            values[(nearest_sample < 0) | (nearest_sample >= len(row))] = 0
        pixels += values * phasor(4 * np.pi * (beyond + axis[0]) / wavelength)
    return pixels


def _polar_grid(profiles: xr.Dataset, depths: NDArray, wavelength: float) -> NDArray:
    """Ground points (point, 3) so far (m) beyond the scene centre, half a Doppler cell apart across one PRF."""
    count = profiles.sizes["pulse"]
    antenna = _track(profiles)[count // 2]
    length = np.linalg.norm(_chord(profiles))
    along = _chord(profiles) / length
    sight = np.array(profiles.attrs["scene_centre"]) - antenna
    across = np.cross([0, 0, 1], along)
    across *= 1 if sight @ across >= 0 else -1
    distance = np.linalg.norm(sight)
    sines = sight @ along / (distance or 1) + np.arange(-count, count) * wavelength / (4 * length)
    radii = np.maximum(distance + depths, 0)[:, None]
    sideways = radii**2 * (1 - sines**2) - sight[2] ** 2
    on_ground = sideways > 0
    level = np.outer((radii * sines)[on_ground], along) + np.outer(np.sqrt(sideways[on_ground]), across)
    return antenna + level + np.array([0, 0, sight[2]])
