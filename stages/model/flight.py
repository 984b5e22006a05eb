"""A manoeuvring flight as the squint chain sees it: smooth tracks, and ground points by range and Doppler."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.echo import axis_step, middle_frequency, sample_dim
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.azimuth_filter import TERMS
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.labels import label, note
from sarflow.stages.model.geometry import antenna_positions, even_slots, half_path, slow_time

DOPPLER_SHARE = 0.4  # of the PRF, on each side: the offsets that the filters are made for
_MOST_DELAY = 0.22  # of the aperture, by which the spectral filter may move a target
_LEAST_PULSES = 16
_SPARE_PULSES = 16  # after Keystone, for the ringing at the aperture's ends
_NODES = 31
_NEWTON_STEPS = 12
_PROBE_STEP = 1e-2  # m, for slopes
_TOLERANCE = 1e-2  # m and Hz, within which a ground point counts as found
_REACH_SHARES = 0.8 ** np.arange(24)  # of the widest Doppler reach, tried in turn
_NEAR_SHARE = 0.15  # of the slant range: how far past the swath a served point may lie from the centre
_LEAST_SWATH_SHARE = 1 / 8  # of a receive window that the chirp nearly fills
_LEAST_CHIRP = 40  # rad, as the quadratic phase of a time as long as the aperture


@dataclass(frozen=True)
class Flight:
    """Time counts from mid-aperture, where a ground point has a range offset from the scene centre's, and a
    Doppler offset from the point at that range on the line of sight to the centre."""

    tracks: NDArray  # (power, 2, 3): polynomials of the transmitter's and the receiver's position
    centre: NDArray
    chirp: NDArray  # (power,): the range curvature (m) that is left in the data
    wavenumber: float
    bandwidth: float
    mid_time: float
    interval: float
    pulses: int  # on the even grid, gaps included
    swath: float  # m

    @classmethod
    def of(cls, flight: xr.Dataset) -> "Flight":
        values: list[Any] = [flight.variables[each.name].values[()] for each in fields(cls)]
        return cls(*values)

    @property
    def duration(self) -> float:
        return float(self.pulses * self.interval)

    @property
    def time(self) -> NDArray:
        """The times after Keystone, which stretches the aperture at the high end of the band."""
        stretch = 2 * np.pi * self.bandwidth / (self.wavenumber * SPEED_OF_LIGHT)
        count = fft.next_fast_len(int(self.pulses * (1 + stretch)) + _SPARE_PULSES)
        return (np.arange(count) - (count - 1) / 2) * self.interval

    @property
    def nodes(self) -> NDArray:
        """A few times that stand for the aperture."""
        return np.linspace(-0.5, 0.5, _NODES) * self.duration

    def antennas(self, time: ArrayLike, derivative: int = 0) -> NDArray:
        """(2, time, 3)."""
        return polynomial.polyval(np.atleast_1d(time), polynomial.polyder(self.tracks, derivative)).swapaxes(
            1, 2
        )

    def ranges(self, points: NDArray, time: ArrayLike) -> NDArray:
        return half_path(points[..., None, :], *self.antennas(time))

    def sight(self, points: NDArray, time: ArrayLike) -> NDArray:
        """(..., time, 3): how the range to points grows as both antennas move."""
        offsets = self.antennas(time) - points[..., None, None, :]
        return (offsets / np.linalg.norm(offsets, axis=-1, keepdims=True)).mean(axis=-3)

    def range_and_doppler(self, points: NDArray) -> NDArray:
        """(..., 2) at mid-aperture, in m and Hz."""
        offsets = self.antennas(0.0)[:, 0] - points[..., None, :]
        distances = np.sqrt((offsets**2).sum(axis=-1))
        rates = (offsets * self.antennas(0.0, 1)[:, 0]).sum(axis=-1) / distances
        return np.stack(
            [distances.mean(axis=-1), -rates.mean(axis=-1) * self.wavenumber / (2 * np.pi)], axis=-1
        )

    def line_doppler(self, range_offsets: ArrayLike) -> NDArray:
        """The Doppler frequency (Hz) from which offsets count at these ranges."""
        away = -self.sight(self.centre, 0.0)[0] * [1, 1, 0]
        wanted = self.range_and_doppler(self.centre)[0] + np.asarray(range_offsets, float)
        steps = np.zeros(wanted.shape)
        for _ in range(_NEWTON_STEPS):
            points = self.centre + steps[..., None] * away
            steps += (self.range_and_doppler(points)[..., 0] - wanted) / (
                self.sight(points, 0.0)[..., 0, :] @ away
            )
        return self.range_and_doppler(self.centre + steps[..., None] * away)[..., 1]

    def points(self, range_offsets: ArrayLike, doppler_offsets: ArrayLike) -> NDArray:
        """Ground points (..., 3); NaN where there is none."""
        offsets, dopplers = np.broadcast_arrays(np.asarray(range_offsets, float), doppler_offsets)
        wanted = np.stack(
            [self.range_and_doppler(self.centre)[0] + offsets, self.line_doppler(offsets) + dopplers], -1
        )
        points = np.tile(self.centre, (*offsets.shape, 1))
        for _ in range(_NEWTON_STEPS):
            here = self.range_and_doppler(points)
            moved = [self.range_and_doppler(points + _PROBE_STEP * step) for step in np.eye(3)[:2]]
            slopes = (np.stack(moved, -1) - here[..., None]) / _PROBE_STEP
            points[..., :2] += (np.linalg.pinv(slopes) @ (wanted - here)[..., None])[..., 0]
        miss = np.abs(wanted - self.range_and_doppler(points)).max(axis=-1, keepdims=True)
        return np.where(miss < _TOLERANCE, points, np.nan)

    def phases(self, points: NDArray, time: NDArray) -> NDArray:
        """The azimuth phase (..., time) of ground points after migration correction, without its constant."""
        times = np.append(time, 0.0)
        excess = (
            self.ranges(points, times)
            - self.ranges(self.centre, times)
            + polynomial.polyval(times, self.chirp)
        )
        return -self.wavenumber * (excess[..., :-1] - excess[..., -1:])

    def histories(self, points: NDArray) -> NDArray:
        """Those phases as polynomials (point, power)."""
        return polynomial.polyfit(self.nodes, self.phases(points, self.nodes).T, TERMS - 1).T

    def doppler_reach(self) -> float:
        """The largest Doppler offset (Hz) that the filters serve: what the PRF and the ground allow."""
        return self._doppler_reach

    @cached_property
    def _doppler_reach(self) -> float:
        for reach in DOPPLER_SHARE / self.interval * _REACH_SHARES:
            points = self.points(self.swath / 2 * np.array([[-1], [1]]), [-reach, reach])
            near = (
                np.linalg.norm(points - self.centre, axis=-1)
                < self.swath + _NEAR_SHARE * self.range_and_doppler(self.centre)[0]
            )
            if near.all():
                return float(reach)
        raise InputError(
            "range and Doppler do not tell the points of this scene apart, as straight ahead or straight below. "
            "Check 'scene_centre' and the positions, or use the recipe 'spotlight'."
        )


def flight_of(echo: xr.Dataset) -> Flight:
    time = slow_time(echo)
    transmitter, receivers = antenna_positions(echo)
    dim = sample_dim(echo)
    if len(time) < _LEAST_PULSES:
        raise InputError(f"the echo has {len(time)} pulses. This recipe needs at least {_LEAST_PULSES}.")
    slots, interval = even_slots(time)
    axis = echo[dim].values
    middle = float(time[0] + time[-1]) / 2
    span = len(axis) * axis_step(axis)
    if dim == "frequency":
        bandwidth = span
        swath = SPEED_OF_LIGHT / (2 * axis_step(axis))
    elif dim == "range":
        bandwidth = echo.attrs["bandwidth"]
        swath = span
    else:
        bandwidth = abs(echo.attrs["chirp_rate"]) * echo.attrs["pulse_duration"]
        swath = max(span - echo.attrs["pulse_duration"], span * _LEAST_SWATH_SHARE) * SPEED_OF_LIGHT / 2
    positions = np.hstack([transmitter, receivers[0]])
    tracks = polynomial.polyfit(time - middle, positions - positions[0], TERMS - 1)
    tracks[0] += positions[0]
    wavenumber = 4 * np.pi * middle_frequency(echo) / SPEED_OF_LIGHT
    centre = np.array(echo.attrs["scene_centre"], float)
    flight = Flight(
        tracks=tracks.reshape(-1, 2, 3),
        centre=centre,
        chirp=np.zeros(TERMS),
        wavenumber=wavenumber,
        bandwidth=bandwidth,
        mid_time=middle,
        interval=interval,
        pulses=int(slots[-1]) + 1,
        swath=swath,
    )

    # The curvature of the same flight without its acceleration stays in the data.
    straight = replace(flight, tracks=flight.tracks[:2]).ranges(centre, flight.nodes)
    chirp = polynomial.polyfit(flight.nodes, straight - straight[0], TERMS - 1)
    chirp[:2] = 0
    # The spectral filter moves a target by pi change offset^2 / (2 rate^2). A steeper chirp keeps that short.
    reach = flight.doppler_reach()
    change = np.ptp(flight.histories(flight.points(0.0, [-reach, reach]))[:, 2]) / (2 * reach)
    least = np.sqrt(np.pi * change * reach**2 / (2 * _MOST_DELAY * flight.duration)) / wavenumber
    chirp[2] = max(chirp[2], least, _LEAST_CHIRP / (wavenumber * flight.duration**2))
    return replace(flight, chirp=chirp)


@stage(lazy=True)
def flight_model(echo: xr.Dataset) -> xr.Dataset:
    """Fit smooth tracks to the echo's own positions. Every filter of the squint chain comes from this.

    Returns polynomials in the time from mid-aperture: `tracks` (m), and `chirp` (m), the range curvature that
    the chain leaves in the data; with the wavenumber (rad/m), the band (Hz), the timing (s) and the swath (m).
    """
    flight = flight_of(echo)
    dims = {"tracks": ("power", "antenna", "xyz"), "centre": ("xyz",), "chirp": ("power",)}
    dataset = label(
        xr.Dataset(
            {each.name: (dims.get(each.name, ()), getattr(flight, each.name)) for each in fields(flight)}
        ),
        tracks=("m", "transmitter and receiver position, by powers of time"),
        centre=("m", "scene centre"),
        chirp=("m", "range curvature left in the data, by powers of time"),
        wavenumber=("rad/m", "4 pi over the wavelength"),
        bandwidth=("Hz", "bandwidth"),
        mid_time=("s", "slow time at mid-aperture"),
        interval=("s", "time between pulses"),
        pulses=("1", "pulses, gaps included"),
        swath=("m", "span of range"),
    )
    if echo.sizes.get("channel", 1) > 1:
        note(dataset, "Only the first channel is imaged.")
    return dataset
