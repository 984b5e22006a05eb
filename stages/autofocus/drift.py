"""The speed at which a stripmap scene as a whole seems to move, which is an error in the platform's."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft

from sarflow.stages.contract import Parameters, stage
from sarflow.stages.image.stripmap import focus_cells
from sarflow.stages.kernels.peaks import peak_offset
from sarflow.stages.kernels.sharpness import refocused, trial_speeds
from sarflow.stages.kernels.signal import power, row_blocks
from sarflow.stages.labels import label, note
from sarflow.stages.model.strip import Pass

_BANDS = 16
_BAND_CELLS = 32
_MOST_TILES = 8  # in each band
_TILE_PULSES = 256
_SMEAR_PULSES = 24  # either way, within which one target's sidelobes peak
_READ_SAMPLES = 2**22  # at once
_MOST_STEPS = 20  # of speed, on each side of 0
_STD_PER_MAD = 1.48  # of a normal distribution, by its median absolute deviation
_MEDIAN_LOSS = 1.25  # sqrt(pi / 2): a median's standard error over a mean's
_LEAST_TILES = 12  # that must agree: more than a few movers could fill
_LEAST_KURTOSIS = 2.3  # speckle has 2, whatever the focus
_SIGNIFICANT = 5.0


class Drift(Parameters):
    max_speed_error: float = Field(0.01, ge=0, le=0.2)
    """Largest error searched, as a share of the platform's speed; 0 trusts the track."""


@stage(lazy=True)
def scene_drift(spectrum: xr.Dataset, doppler: xr.Dataset, parameters: Drift) -> xr.Dataset:
    """Find the speed along track that sharpens each of many tiles, and take their median.

    It is 0 unless many tiles agree on it. An error in the platform's speed, or in range, looks like such a drift.

    Returns `scene_velocity` and `scene_velocity_std` (m/s, positive in the platform's direction).
    """
    strip = Pass.of(doppler)
    count = spectrum.sizes["range"]
    bands = min(_BANDS, -(-count // _BAND_CELLS))
    fastest = parameters.max_speed_error * strip.speed
    found = []
    for first in np.unique(np.linspace(0, max(0, count - _BAND_CELLS), bands).astype(int)):
        band = spectrum.isel(range=slice(first, first + _BAND_CELLS))
        slant_range = float(band["range"].mean())
        found += _sharpest(*_tiles(band, doppler), slant_range, Pass.over(doppler, slant_range), fastest)
    speeds = _independent(*np.reshape(found, (-1, 2)).T)
    velocity = 0.0
    error = np.nan
    if len(speeds) >= _LEAST_TILES:
        middle = float(np.median(speeds))
        scatter = _STD_PER_MAD * float(np.median(np.abs(speeds - middle)))
        error = _MEDIAN_LOSS * scatter / np.sqrt(len(speeds))
        velocity = middle if abs(middle) > max(_SIGNIFICANT * error, 2 * scatter) else 0.0
    drift = label(
        xr.Dataset({"scene_velocity": velocity, "scene_velocity_std": error, "tiles": len(speeds)}),
        scene_velocity=("m/s", "apparent velocity of the scene along track"),
        tiles=("1", "tiles with enough contrast"),
    )
    seems = (
        f"The whole scene seems to move at {velocity:.2f} m/s along track, so the speed or the range is off. "
        "The image is focused for that."
    )
    return note(drift, seems) if velocity else drift


def _independent(speeds: NDArray, places: NDArray) -> NDArray:
    """The tiles' speeds, but for those whose peaks crowd at one place along track (pulses).

    Such tiles hold the range sidelobes of one bright target, which would outvote the scene.
    """
    near = np.abs(places - places[:, None]) <= _SMEAR_PULSES
    crowds = near.sum(axis=1)
    if not len(speeds) or crowds.max() <= len(speeds) / 2:
        return speeds
    return speeds[~near[crowds.argmax()]]


def _tiles(band: xr.Dataset, doppler: xr.Dataset) -> tuple[NDArray, NDArray]:
    """Parts (tile, range, pulse) of a band's image, spread along track, and the pulse at which each starts."""
    strip = Pass.of(doppler)
    length = min(_TILE_PULSES, strip.pulses)
    starts = np.linspace(0, strip.pulses - length, min(_MOST_TILES, strip.pulses // length)).astype(int)
    parts = []
    for cells in row_blocks(band.sizes["range"], max(1, _READ_SAMPLES // band.sizes["doppler"])):
        image = focus_cells(band.isel(range=cells), doppler)
        parts.append(np.stack([image[:, start : start + length] for start in starts]))
    return np.concatenate(parts, axis=1), starts


def _sharpest(
    tiles: NDArray, starts: NDArray, slant_range: float, strip: Pass, fastest: float
) -> list[tuple]:
    """For each tile (range, pulse) with contrast: the speed of greatest sum |tile|^4, and the pulse of its peak."""
    if not fastest or not tiles.any():
        return []
    dopplers = strip.dopplers(tiles.shape[-1])
    order = np.argsort(dopplers)
    brightest = np.maximum(np.abs(tiles).max(axis=(1, 2), keepdims=True), np.float32(1e-30))
    spectra = fft.fft(tiles / brightest)[..., order]
    speeds = trial_speeds(fastest, strip.refocusing_phase(dopplers, slant_range, fastest), _MOST_STEPS)
    kurtosis = np.empty((len(speeds), len(tiles)))
    for index, speed in enumerate(speeds):
        levels = power(refocused(spectra, strip.refocusing_phase(dopplers[order], slant_range, speed)))
        kurtosis[index] = (levels**2).mean(axis=(1, 2)) / np.maximum(
            levels.mean(axis=(1, 2), dtype=float) ** 2, 1e-300
        )
    places = starts + np.abs(tiles).max(axis=1).argmax(axis=1)
    return [
        (speeds[best] + (speeds[1] - speeds[0]) * peak_offset(curve, best), place)
        for curve, best, place in zip(kurtosis.T, kurtosis.argmax(axis=0), places, strict=True)
        if 0 < best < len(speeds) - 1 and curve[best] > _LEAST_KURTOSIS
    ]
