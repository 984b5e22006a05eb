"""Dense ground clutter, with a Rayleigh or a K distribution."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.echo import axis_step, middle_frequency
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.labels import label
from sarflow.stages.limits import MAX_SCATTERERS
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.quantities import Decibels, Metres
from sarflow.stages.simulate.radar_errors import RadarErrors

_NULLS = 2  # of the antenna's pattern, out to which the ground reaches
_CELLS_PER_ANTENNA = 4  # a beam resolves no finer than half the antenna's length
_STEP = 1.0  # m along track, over which the Doppler's slope is taken


class Ground(RadarErrors):
    """A scene that may lie on dense ground."""

    cnr_db: Decibels | None = Field(None, ge=-100, le=200)
    """Dense ground: its power over the noise's in one channel, at the peak of its Doppler spectrum (dB)."""
    clutter_shape: float | None = Field(None, gt=0)
    """Shape of that ground's K distribution: 1 is rough land, and 0.1 a town. Without it, Rayleigh."""
    clutter_length: Metres = Field(150.0, gt=0)
    """Span of the clutter along track (m). With an antenna, dense ground reaches to its second null."""


def add_ground(scene: xr.Dataset, ground: Ground, radar: xr.Dataset, generator: np.random.Generator) -> None:
    """Give the scene one still scatterer at a random place in each resolution cell, if `cnr_db` asks for it."""
    if ground.cnr_db is None:
        return
    if not scene.attrs["noise_variance"]:
        raise InputError("'cnr_db' is the ground's power over the noise's. Give a finite 'snr_db' too.")
    geometry = Geometry.of(radar)
    wavelength = SPEED_OF_LIGHT / middle_frequency(radar)
    centre_range = float(geometry.slant_range(geometry.centre))
    offsets, range_cell = _recorded_ranges(radar, centre_range)
    doppler_cell = wavelength / (2 * _rate_slope(geometry, centre_range) * np.ptp(geometry.time))
    along_cell = max(doppler_cell, (geometry.antenna_length or 0) / _CELLS_PER_ANTENNA)
    half = _half_length(geometry, wavelength, ground.clutter_length)
    rows = int(np.rint(np.ptp(offsets) / range_cell))
    columns = int(np.ceil(2 * half / along_cell))
    if rows * columns > MAX_SCATTERERS:
        raise InputError(
            f"the ground would have {rows * columns:,} scatterers, past the limit of {MAX_SCATTERERS:,}. "
            "Lower the radar's 'swath' or 'pulses'."
        )
    row, column = np.indices((rows, columns)).reshape(2, -1) + generator.random((2, rows * columns))
    along = half * (2 * column / columns - 1)
    across = geometry.across_offset(centre_range + offsets[0] + row * range_cell, along)

    # A scatterer's energy lands in one cell of range and Doppler, as one sample's noise does.
    share_of_cell = 2 * half / columns / doppler_cell
    samples = radar.attrs["samples_per_point"] / len(geometry.receiver)
    mean_power = 10 ** (ground.cnr_db / 10) * scene.attrs["noise_variance"] / samples * share_of_cell
    amplitude = np.sqrt(mean_power / 2) * generator.standard_normal(2 * len(along)).view(complex)
    if ground.clutter_shape:
        amplitude *= np.sqrt(generator.gamma(ground.clutter_shape, 1 / ground.clutter_shape, len(along)))
    on_ground = np.isfinite(across)
    scene["ground_position"] = ("ground", "xyz"), geometry.point(along, across)[on_ground]
    scene["ground_amplitude"] = "ground", amplitude[on_ground]
    scene.attrs.update(cnr_db=ground.cnr_db, ground_half_length=half)
    label(
        scene,
        ground_position=("m", "position of a scatterer of the ground"),
        ground_amplitude=("1", "its complex amplitude"),
    )


def _recorded_ranges(radar: xr.Dataset, centre_range: float) -> tuple[NDArray, float]:
    """The ends of the sample axis, less the scene centre's range, and the range resolution (m)."""
    if "frequency" in radar.dims:
        period = SPEED_OF_LIGHT / (2 * axis_step(radar.variables["frequency"].values))
        return np.array([-period, period]) / 2, period / radar.sizes["frequency"]
    ends = radar.variables["fast_time"].values[[0, -1]] * SPEED_OF_LIGHT / 2 - centre_range
    return ends, SPEED_OF_LIGHT / (2 * abs(radar.attrs["chirp_rate"]) * radar.attrs["pulse_duration"])


def _rate_slope(geometry: Geometry, centre_range: float) -> float:
    """How a still point's range rate changes with its place along track, at one range (1/s)."""
    along = np.array([0, _STEP])
    points = geometry.point(along, geometry.across_offset(centre_range, along))
    outward = geometry.stations - points[:, None]
    outward /= np.linalg.norm(outward, axis=-1, keepdims=True)
    rates = (outward * geometry.station_velocities).sum(axis=-1).mean(axis=-1)
    return float(np.ptp(rates)) / _STEP


def _half_length(geometry: Geometry, wavelength: float, length: float) -> float:
    if geometry.antenna_length is None:
        return length / 2
    distance = float(np.linalg.norm(geometry.stations[1] - geometry.centre))
    return (
        _NULLS * wavelength * distance / geometry.antenna_length + geometry.speed * np.ptp(geometry.time) / 2
    )
