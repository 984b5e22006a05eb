"""The plan of a factorised backprojection: its looks, their trees of sub-apertures, and every grid.

A look is a run of pulses that is imaged in two coordinates of its own: `range`, the mean of the half paths from
two of its pulses, and `angle`, their difference. Both are scaled to run from -1 to 1 over the pixels. Every pulse's
half path is the range plus an excess, a polynomial in those two that is fitted to the exact geometry. Sample
rates follow from the slopes of these polynomials, so nothing is assumed of the track. Where they do not fit, as
over hills under a bowed track, the look is halved; pulses that no look serves cheaply are left to the exact sum.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sarflow.stages.kernels.backprojection import Plane
from sarflow.stages.kernels.interpolation import tap_lags

TAPS = 8
TERMS = 8  # of a polynomial in either coordinate
PHASES = 2048  # fractions of a sample in a table of filters
_RADIX = 4  # sub-apertures that merge at once
_FIT_SIDE = 12  # points along each side of the pixels, at which the geometry is fitted
_RIM_SIDE = 65  # the same, where the coordinates' extremes are sought
_RIM_SLACK = 1.005
_TRIAL_PULSES = 24  # that choose the degree
_PROBES = 5  # along each coordinate, for the slopes
_LEAST_SPAN = 1e-9  # m
_LEAST_TOP_ROWS = 24  # so that the filter's margins reach little beyond the fit
_END_ROWS = 4  # that crowd toward the two ends, where a filter has only one side
_PASS_SHARE = 0.2  # of the whole error that one interpolation may make; a dozen add up, partly in phase
_FIT_SHARE = 0.5
_MOST_SAMPLES = 3 * 2**22  # in a look's buffers: 96 MiB
_WASTEFUL = 1.6  # columns over those that the band needs, past which halves are tried
# Times in ns. Only their ratios matter.
_EXACT_COST = 2.2  # a pixel and pulse
_MERGE_COST = 2.5  # a sample and sub-aperture
_READ_COST = 5.0  # a sample of a pulse
_PIXEL_COST = 22.0
_LOOK_COST = 8e6


class Tree(NamedTuple):
    """Sub-apertures by level: single pulses first, the whole look last. One image of each level is held at a time.

    A row of an image lies at one angle. Its samples are evenly spaced in the sub-aperture's own half path at the
    middle range, so a merge shifts each row as a whole.
    """

    excess: NDArray  # (node, power of range, power of angle), m
    parent: NDArray  # (node,)
    start: NDArray  # (node,): where its first column lies, from the middle range (m)
    first_row: NDArray  # (level + 1,)
    width: NDArray  # (level,)
    angle: NDArray  # (row,)
    source: NDArray  # (row,): the first row of the level below that it is interpolated from
    weights: NDArray  # (row, tap)


class Frame(NamedTuple):
    """A look's coordinates."""

    stations: NDArray  # (2, antenna, xyz)
    middle: NDArray  # (2,): of the range and of the angle over the pixels (m)
    half: NDArray  # (2,): half their spans (m)


@dataclass(frozen=True)
class Look:
    """Pulses that are imaged together."""

    frame: Frame
    tree: Tree
    step: float  # between columns (m)
    occupancy: float  # of the sample rate, on both axes


@dataclass(frozen=True)
class Signal:
    """What the plan needs to know of the echo, and what is asked of the image."""

    wavenumber: float  # 4 pi / wavelength
    half_band: float  # of the profiles (rad/m)
    error: float  # rms, as a share of the image's


Plan = list[tuple[range, Look | None]]


def plan_looks(plane: Plane, transmitter: NDArray, receiver: NDArray, signal: Signal) -> Plan:
    """Runs of pulses in order, each with its look, or with None if the exact sum is cheaper."""
    antennas = np.stack([transmitter, receiver], axis=1).astype(float)
    if np.array_equal(transmitter, receiver):
        antennas = antennas[:, :1]
    return _Planner(plane, antennas, signal).cheapest(range(len(antennas)))[1]


class _Planner:
    def __init__(self, plane: Plane, antennas: NDArray, signal: Signal) -> None:
        self.plane = plane
        self.antennas = antennas
        self.signal = signal
        self.pixels = plane.shape[0] * plane.shape[1]
        crowded = (1 - np.cos(np.linspace(0, np.pi, _FIT_SIDE))) / 2
        inner = np.reshape(np.meshgrid(crowded, crowded), (2, -1))
        side = np.linspace(0, 1, _RIM_SIDE)
        edges = np.reshape(np.meshgrid(side, [0, 1]), (2, -1))
        slab = _slab(plane)
        self.points = _points(plane, inner, slab)
        self.rim = _points(plane, np.hstack([inner, edges, edges[::-1]]), slab)

    def cheapest(self, pulses: range) -> tuple[float, Plan]:
        exact: tuple[float, Plan] = _EXACT_COST * self.pixels * len(pulses), [(pulses, None)]
        least = _LOOK_COST + _PIXEL_COST * self.pixels
        if exact[0] < least or len(pulses) < 2 * _RADIX:
            return exact
        options = [exact]
        antennas = self.antennas[pulses.start : pulses.stop]
        frame = self._frame(antennas)
        excess = self._fit(antennas, frame)
        halve = True
        if excess is not None:
            grids = _Grids(excess, frame, self.signal)
            if grids.samples <= _MOST_SAMPLES:
                halve = grids.wasteful
                if least + grids.cost < exact[0]:
                    options.append((least + grids.cost, [(pulses, grids.look())]))
            elif grids.lean_cost > exact[0]:  # the pixels are far coarser than the resolution
                halve = False
        if halve and 2 * least < min(cost for cost, _ in options):
            early_cost, early = self.cheapest(pulses[: len(pulses) // 2])
            late_cost, late = self.cheapest(pulses[len(pulses) // 2 :])
            if any(look for _, look in early + late):
                options.append((early_cost + late_cost, early + late))
        return min(options, key=lambda option: option[0])

    def _frame(self, antennas: NDArray) -> Frame:
        # At the Gauss points, the mean half path is close to that of all the pulses.
        inset = int(len(antennas) * (1 - 1 / np.sqrt(3)) / 2)
        stations = np.ascontiguousarray(antennas[[inset, -1 - inset]])
        ranges, angles = _coordinates(stations, self.rim)
        nearest = self.plane.range_bounds(stations[:, 0], stations[:, -1])[
            0
        ].mean()  # it may lie inside the rim
        ends = np.array([[nearest, ranges.max()], [angles.min(), angles.max()]])
        return Frame(stations, ends.mean(axis=1), _RIM_SLACK * np.ptp(ends, axis=1) / 2 + _LEAST_SPAN)

    def _fit(self, antennas: NDArray, frame: Frame) -> NDArray | None:
        """Each pulse's excess, of the lowest degree that fits; None if none does."""
        coordinates = _coordinates(frame.stations, self.points)
        ranges, angles = (coordinates - frame.middle[:, None]) / frame.half[:, None]
        allowed = _FIT_SHARE * self.signal.error / (abs(self.signal.wavenumber) + self.signal.half_band)
        wanted = _half_paths(antennas, self.points) - coordinates[0]
        trial = wanted[np.linspace(0, len(wanted) - 1, _TRIAL_PULSES).astype(int)]
        powers = np.indices((TERMS, TERMS))
        basis = _powers(ranges)[:, :, None] * _powers(angles)[:, None]

        def fits(values: NDArray, terms: NDArray, design: NDArray) -> bool:
            return bool(((values - terms @ design.T) ** 2).mean(axis=0).max() < allowed**2)

        for degree in range(1, TERMS):
            used = powers.sum(axis=0) <= degree
            design = basis[:, used]
            solver = np.linalg.pinv(design, rcond=1e-9).T
            if fits(trial, trial @ solver, design) and fits(wanted, terms := wanted @ solver, design):
                excess = np.zeros((len(wanted), TERMS, TERMS))
                excess[:, used] = terms
                return excess
        return None


def _slab(plane: Plane) -> tuple[NDArray, NDArray]:
    """The terrain's mean slopes (m over the rows, and over the columns), and its extremes about them."""
    if plane.heights is None:
        return np.zeros(2), np.zeros(1)
    down, across = (np.linspace(0, 1, length) for length in plane.shape)
    slopes = np.array(
        [
            np.mean((place - place.mean()) * profile) / (place.var() or 1)
            for place, profile in ((down, plane.heights.mean(axis=1)), (across, plane.heights.mean(axis=0)))
        ]
    )
    rest = plane.heights - slopes[0] * down[:, None] - slopes[1] * across
    return slopes, np.linspace(rest.min(), rest.max(), 3)


def _points(plane: Plane, places: NDArray, slab: tuple[NDArray, NDArray]) -> NDArray:
    """Points (point, xyz) through the terrain's slab, at places (2, place) from 0 to 1 over the pixels."""
    slopes, levels = slab
    flat = plane.point(*places * np.subtract(plane.shape, 1)[:, None])
    return (flat + np.multiply.outer(np.add.outer(levels, slopes @ places), [0, 0, 1])).reshape(-1, 3)


def _half_paths(antennas: NDArray, points: NDArray) -> NDArray:
    """As (pulse, point), for antennas (pulse, antenna, xyz)."""
    centre = points.mean(axis=0)
    ends = (antennas - centre).reshape(-1, 3)
    offsets = points - centre
    squares = (ends**2).sum(axis=1)[:, None] - 2 * ends @ offsets.T + (offsets**2).sum(axis=1)
    return np.sqrt(np.abs(squares)).reshape(*antennas.shape[:2], -1).mean(axis=1)


def _coordinates(stations: NDArray, points: NDArray) -> NDArray:
    early, late = _half_paths(stations, points)
    return np.array([(early + late) / 2, late - early])


def _powers(places: NDArray) -> NDArray:
    return np.vander(places, TERMS, increasing=True)


def _power_slopes(places: NDArray) -> NDArray:
    return np.roll(_powers(places), 1, axis=1) * np.arange(TERMS)


class _Grids:
    """How finely each level of a look must be sampled, and what that costs."""

    def __init__(self, excess: NDArray, frame: Frame, signal: Signal) -> None:
        self.frame = frame
        self.signal = signal
        self.occupancy = _occupancy(_PASS_SHARE * signal.error)
        count = len(excess)
        depth = max(1, round(np.log(count) / np.log(_RADIX)))
        groups = [count, *(_RADIX**level for level in reversed(range(depth)))]
        self.firsts = [np.arange(each) * count // each for each in groups]  # pulse of each sub-aperture
        self.sizes = [np.diff(firsts, append=count) for firsts in self.firsts]
        self.excess = [
            np.add.reduceat(excess, firsts) / sizes[:, None, None]
            for firsts, sizes in zip(self.firsts, self.sizes, strict=True)
        ]
        self.excess[-1][:] = 0

        # The last image reaches past the pixels by half a filter, and all the others must reach as far.
        angle_band = self._bands(np.ones(2), [depth])[0][0]
        inner_rows = max(np.ceil(2 * angle_band / (np.pi * self.occupancy)), _LEAST_TOP_ROWS)
        self.reach = 1 + (TAPS + 1) / inner_rows
        angles = _powers(np.linspace(-self.reach, self.reach, 2 * _PROBES - 1))
        shifts = [each[:, 0] @ angles.T for each in self.excess]
        self.lowest = [each.min(axis=1) for each in shifts]
        spreads = np.array([np.ptp(each, axis=1).max() for each in shifts])

        finest = np.pi * self.occupancy / signal.half_band
        self.angle_bands, range_bands = self._bands(np.array([1, self.reach]), range(depth + 1))
        self.step = np.pi * self.occupancy / range_bands.max()
        # Rows that are interpolated together differ in their shift by up to about a wavelength.
        skew = np.ceil(np.pi * TAPS / max(2 * abs(signal.wavenumber) * self.step, np.pi))
        self.margins = (TAPS // 2 + 1 + skew) * np.arange(depth + 1, 0, -1)
        self.widths = np.ceil((2 * frame.half[0] + spreads) / self.step) + 2 * self.margins
        self.rows = np.array([self._rows(band * self.reach) for band in self.angle_bands])
        self.rows[-1] = max(self.rows[-1], inner_rows + TAPS + 2)

        sizes = self.rows * self.widths
        self.samples = self.rows.sum() * self.widths.max()
        self.cost = _READ_COST * count * sizes[0] + _MERGE_COST * np.dot(groups[:-1], sizes[1:])
        waste = self.widths.max() / (2 * frame.half[0] / finest + 2 * self.margins[0])
        self.wasteful = bool(waste > _WASTEFUL)
        self.lean_cost = self.cost / waste / depth

    def _bands(self, reach: NDArray, levels: range | list[int]) -> NDArray:
        """For each level, the highest frequency over the angle (rad a unit) and along a row (rad/m)."""
        ranges, angles = np.outer(reach, np.linspace(-1, 1, _PROBES))
        by_range = np.kron(_power_slopes(ranges) / self.frame.half[0], _powers(angles)).T
        by_angle = np.kron(_powers(ranges), _power_slopes(angles)).T
        middle = slice(_PROBES // 2 * _PROBES, (_PROBES // 2 + 1) * _PROBES)
        pulses = self.excess[0].reshape(-1, TERMS**2)
        stretch = pulses @ by_range
        slope = pulses @ by_angle
        wavenumber = abs(self.signal.wavenumber)
        bands = []
        for level in levels:
            own = self.excess[level].reshape(-1, TERMS**2)
            own_stretch, own_slope = (
                np.repeat(own @ each, self.sizes[level], axis=0) for each in (by_range, by_angle)
            )
            shear = np.tile(own_slope[:, middle], _PROBES)  # from row to row, a column moves in range
            carrier = slope - own_slope - (stretch - own_stretch) * shear
            envelope = slope - (1 + stretch) * shear
            over_angle = wavenumber * np.abs(carrier) + self.signal.half_band * np.abs(envelope)
            along = wavenumber * np.abs(stretch - own_stretch) + self.signal.half_band * np.abs(1 + stretch)
            bands.append([over_angle.max(), along.max()])
        return np.transpose(bands)

    def _rows(self, band: float) -> float:
        """How many rows interpolate a signal of this highest frequency (rad) from -1 to 1."""
        rows = np.ceil(2 * band / (np.pi * self.occupancy)) + _END_ROWS
        bound = 2.0  # on the error of a polynomial through Chebyshev's points
        for few in range(1, TAPS):
            bound *= band / (2 * few)
            if bound < _PASS_SHARE * self.signal.error:
                return few
        return max(rows, TAPS)

    def look(self) -> Look:
        counts = self.rows.astype(int)
        first_row = np.cumsum([0, *counts])
        angles = [self.reach * _crowded(count) for count in counts[:-1]]
        angles.append(np.linspace(-self.reach, self.reach, counts[-1]))
        source = np.zeros(first_row[-1], np.int64)
        weights = np.zeros((first_row[-1], TAPS), np.float32)
        for level, (below, above) in enumerate(pairwise(angles)):
            rows = slice(first_row[level + 1], first_row[level + 2])
            first, taps = _row_filters(below, above, self.angle_bands[level])
            source[rows] = first_row[level] + first
            weights[rows, : taps.shape[1]] = taps
        first_node = np.cumsum([len(each) for each in self.firsts])
        parents = [
            first + np.searchsorted(above, below, side="right") - 1
            for first, (below, above) in zip(first_node, pairwise(self.firsts), strict=False)
        ]
        starts = [
            lowest - self.frame.half[0] - margin * self.step
            for lowest, margin in zip(self.lowest, self.margins, strict=True)
        ]
        tree = Tree(
            excess=np.concatenate(self.excess),
            parent=np.concatenate([*parents, [-1]]),
            start=np.concatenate(starts),
            first_row=first_row,
            width=self.widths.astype(np.int64),
            angle=np.concatenate(angles),
            source=source,
            weights=weights,
        )
        return Look(self.frame, tree, float(self.step), self.occupancy)


def _crowded(count: int) -> NDArray:
    """Places from -1 to 1, even but for the ends. A few are Chebyshev's points."""
    if count < TAPS:
        return -np.cos(np.pi * (np.arange(count) + 0.5) / count)
    from_end = np.minimum(np.arange(count - 1), np.arange(count - 1)[::-1]) + 0.5
    places = np.cumsum([0, *np.sin(np.pi / 2 * np.minimum(from_end / _END_ROWS, 1))])
    return 2 * places / places[-1] - 1


def _row_filters(known: NDArray, wanted: NDArray, band: float) -> tuple[NDArray, NDArray]:
    """For each wanted place: the first known one that it draws on, and the least-squares weights in the band."""
    taps = min(TAPS, len(known))
    first = np.clip(np.searchsorted(known, wanted) - taps // 2, 0, len(known) - taps)
    stencils = np.lib.stride_tricks.sliding_window_view(known * band / np.pi, taps)
    gram = np.sinc(stencils[:, :, None] - stencils[:, None]) + 1e-11 * np.eye(taps)
    matches = np.sinc(stencils[first] - wanted[:, None] * band / np.pi)
    return first, np.linalg.solve(gram[first], matches[..., None])[..., 0]


@cache
def filters(taps: int, occupancy: float, phases: int = PHASES) -> NDArray:
    """Least-squares interpolators (fraction of a sample, tap) for a band that fills this share of the rate."""
    lags = tap_lags(taps, phases)
    gram = np.sinc(occupancy * (lags[0] - lags[0, :, None])) + 1e-12 * np.eye(taps)
    return np.linalg.solve(gram, np.sinc(occupancy * lags).T).T


@cache
def _occupancy(error: float) -> float:
    """The fullest band that the filter interpolates with this rms error."""
    phases = 8
    for occupancy in np.arange(0.9, 0.1, -0.01):
        explained = filters(TAPS, occupancy, phases) * np.sinc(occupancy * tap_lags(TAPS, phases))
        if 1 - explained.sum(axis=1)[1:].mean() < error**2:
            break
    return float(occupancy)
