"""The error of a spotlight's track in three dimensions, from bright points followed outward from mid-aperture.

It is phase gradient autofocus on exact geometry. Each point's phase is read along its own range history, and all
phases together give the track. A short aperture focuses even from a poor track, and what it has shown predicts a
slightly longer one. So the error may be many range cells, and differ by many cycles across the beam.
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage

from sarflow.stages.autofocus.correction import moving_antennas, range_gains, with_track_error
from sarflow.stages.autofocus.rough_image import rough_image
from sarflow.stages.kernels.backprojection import Plane
from sarflow.stages.kernels.signal import power
from sarflow.stages.kernels.trilateration import FREE, Sightings, solve_track, track_curves
from sarflow.stages.model.geometry import antenna_positions, half_path, sight_lines, spatial_bandwidth
from sarflow.stages.model.profiles import Profiles
from sarflow.stages.model.track_error import PULSES_A_TERM

_LEAST_PULSES = 64
_POINTS = 32
_LEAST_POINTS = 4
_APART = 3  # resolution cells, within which a point must be the brightest
_LEAST_LEVEL = 0.01  # of the third point's power: fainter ones may be sidelobes
_BINS = 256  # of pulses, over the aperture
_SMOOTHING = 2.0  # bins rms: it passes about 20 cells of cross-range on each side of a point
_FIRST_REACH = 0.1  # of the aperture
_GROWTH = 0.04  # of the aperture, in each of the first steps
_FIRST_STEPS = 3  # before the aperture grows
_LAST_STEPS = 4  # on all of it
_PHASE_NOISE = 0.02  # rad
_WILD_PHASE = 0.7  # rad: a sample so far from what was predicted counts half
_RANGE_DOUBT = 0.1  # range cells: how far a point may lie from its envelope's peak
_CROSS_RANGE_DOUBT = 1e4  # range cells


@dataclass
class _Follower:
    """The first channel, the track so far, and the points that are being followed."""

    profiles: xr.Dataset
    data: Profiles
    plane: Plane
    moving: NDArray  # (antenna,)
    time: NDArray  # (pulse,), from -1 to 1
    orders: NDArray
    terms: NDArray  # (order, xyz)
    points: NDArray  # (point, xyz)

    @property
    def error(self) -> NDArray:
        return track_curves(self.time, self.orders) @ self.terms

    def pulses(self, reach: float) -> slice:
        count = len(self.time)
        first = round((1 - min(reach, 1)) * count / 2)
        return slice(first, count - first)

    def choose_points(self, reach: float) -> None:
        """The brightest peaks of the image from this share of the aperture."""
        look = with_track_error(self.profiles, self.error, self.moving).isel(pulse=self.pulses(reach))
        levels = power(rough_image(look, self.plane))
        sight = sight_lines(self.plane.point(*np.divide(levels.shape, 2)), *antenna_positions(look))
        cycles = spatial_bandwidth(look, sight @ np.array([self.plane.row_step, self.plane.column_step]).T)
        sizes = np.clip(2 * _APART / np.maximum(cycles, 1e-9), 3, levels.shape).astype(int)
        rows, columns = np.nonzero((levels == ndimage.maximum_filter(levels, sizes)) & (levels > 0))
        peaks = levels[rows, columns]
        best = np.argsort(-peaks)[:_POINTS]
        best = best[peaks[best] >= _LEAST_LEVEL * peaks[best[:3]].min(initial=np.inf)]
        self.points = self.plane.point(rows[best], columns[best])
        if self.plane.heights is not None:
            self.points[:, 2] += self.plane.heights[rows[best], columns[best]]

    def step(self, reach: float, known: float) -> None:
        """Improve the track and the points over a share of the aperture, of which `known` is in focus already."""
        pulses = self.pulses(reach)
        moved = with_track_error(self.profiles, self.error, self.moving)
        transmitter, [receiver] = (each[..., pulses, :] for each in antenna_positions(moved))
        data = replace(self.data, samples=self.data.samples[pulses], origin=self.data.origin[pulses])
        values, slopes = data.read(half_path(self.points[:, None], transmitter, receiver))

        firsts = np.arange(0, values.shape[1], max(1, len(self.time) // _BINS))
        counts = np.diff(firsts, append=values.shape[1])

        def binned(array: NDArray) -> NDArray:
            return (np.add.reduceat(array, firsts).T / counts).T

        time = binned(self.time[pulses])
        margin = self.pulses(known).start - pulses.start
        inner = slice(margin, values.shape[1] - margin)
        amplitudes = values[:, inner].mean(axis=1)
        amplitudes[amplitudes == 0] = 1
        histories = binned(values.T).T / amplitudes[:, None]
        histories = ndimage.gaussian_filter1d(histories, _SMOOTHING, axis=1, mode="constant")
        phases = np.angle(histories)

        antennas = binned(transmitter), binned(receiver)
        sight = sight_lines(self.points[:, None], *antennas)
        moves = _ground_moves(sight[:, len(time) // 2]) * data.resolution
        doubts = moves * np.array([_RANGE_DOUBT, _CROSS_RANGE_DOUBT])[:, None]
        shifts = data.band_wavenumber * sight @ doubts.swapaxes(1, 2)
        sightings = Sightings(
            time=time,
            phases=phases,
            gains=-data.band_wavenumber * range_gains(self.points[:, None], *antennas, self.moving),
            own=np.concatenate([shifts, np.full((*phases.shape, 1), FREE)], axis=-1),
            weights=np.minimum(power(histories), 1) / (1 + (phases / _WILD_PHASE) ** 2),
            noise=_PHASE_NOISE,
        )
        solution = solve_track(sightings, self.orders, self.terms)
        self.terms = self.terms + solution.terms
        # A sinc's logarithm falls as (pi cells)^2 / 6, so its slope tells how far off its peak is.
        rise = (slopes[:, inner].mean(axis=1) / amplitudes).real * data.resolution / data.spacing
        self.points += np.clip(3 / np.pi**2 * rise, -0.5, 0.5)[:, None] * moves[:, 0]
        self.points += np.einsum("pm,pmx->px", solution.own[:, :2], doubts)


def _ground_moves(sight: NDArray) -> NDArray:
    """(point, 2, xyz): the level step that adds a metre of range, and one as long at constant range."""
    level = sight * [1, 1, 0]
    away = -level / np.maximum(np.vecdot(level, level), 1e-6)[:, None]
    return np.stack([away, np.cross(away, [0, 0, 1])], axis=1)


def follow_points(profiles: xr.Dataset, plane: Plane, order: int) -> NDArray | None:
    """The error (pulse, xyz; m) of the track, a Legendre series to `order`; None with too few points or pulses.

    The points are sought on `plane`. `profiles` are in memory.
    """
    count = profiles.sizes["pulse"]
    if count < _LEAST_PULSES:
        return None
    if "channel" in profiles.dims:
        profiles = profiles.isel(channel=0)
    time = profiles["slow_time"].values if "slow_time" in profiles.variables else np.arange(count)
    orders = np.arange(1, min(order, count // PULSES_A_TERM) + 1)
    follower = _Follower(
        profiles=profiles,
        data=Profiles.of(profiles),
        plane=plane,
        moving=moving_antennas(profiles),
        time=2 * (time - time[0]) / np.ptp(time) - 1,
        orders=orders,
        terms=np.zeros((len(orders), 3)),
        points=np.empty((0, 3)),
    )
    # A Legendre series can turn faster toward its ends, so the steps shorten there.
    growing = np.sin(np.arange(_FIRST_REACH, np.pi / 2, _GROWTH))
    known = _FIRST_REACH
    chosen_at = 0.0
    for reach in np.pad(growing, (_FIRST_STEPS - 1, _LAST_STEPS), constant_values=(_FIRST_REACH, 1)):
        # A longer aperture parts points that a shorter one had merged.
        if chosen_at < 1 and known >= min(2 * chosen_at, 1):
            follower.choose_points(known)
            chosen_at = known
        if len(follower.points) < _LEAST_POINTS:
            return None
        follower.step(reach, known)
        known = reach
    return follower.error
