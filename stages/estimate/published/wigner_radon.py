"""Doppler centroid and rate by the Wigner-Ville distribution and the Radon transform, and velocity from them.

Ren, Tang and Zhang, "The Imaging Technique of Bistatic SAR with Stationary Transmitter to Moving Targets"
(2004), section 3. The paper gives no rule for the threshold and no inversion; those are ours.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft

from sarflow.stages.contract import IN_PLACE, Parameters, Tasks, stage
from sarflow.stages.detect.limits import StripLimits, require_affordable
from sarflow.stages.detect.strips import Finding, Findings, RangeStrip, search_in_strips
from sarflow.stages.errors import InputError
from sarflow.stages.estimate.published.doppler_lines import Cell, DopplerLine, Swath, doppler_terms, wrapped
from sarflow.stages.estimate.rows import add_flag, marked_if_cluttered
from sarflow.stages.estimates import estimates_dataset, strongest_first
from sarflow.stages.kernels import wigner
from sarflow.stages.kernels.detection import detection_threshold, explained_at_rest, search_extents
from sarflow.stages.labels import label, note
from sarflow.stages.model.profiles import Channel
from sarflow.stages.quantities import Decibels, Metres, Seconds, Speed

NO_VELOCITY = "no constant velocity on the ground gives this Doppler centroid and rate"
ALIASED = "the range walk shows that the Doppler centroid aliased, so the velocity is wrong; use 'refined'"
CROSSED = "its Doppler line crosses another target's, and their cross term spoils the rate; use 'refined'"

_NAMES = ("slant_range", "along_track_velocity", "cross_track_velocity", "radial_velocity")
_COLUMNS = ("slant_range", "doppler_centroid", "doppler_rate", "doppler_ambiguity", "snr_db")
_WINDOW_SHARE = 0.225  # of the aperture
_MOST_LAGS, _MOST_INSTANTS, _BLOCK_SAMPLES = 1024, 512, 2**18  # these bound the memory
_PEAKS_PER_CELL = 8
_PICTURE_SIZE = 512
_LIKE_RATE = 2.5  # times 1 / aperture^2: two radians at the aperture's ends
_ANCHOR_SHARE = 0.1  # of the power of a body's strongest line: weaker lines do not move its mean
_CROSSING_SHARE = 0.01  # of a line's power: a weaker line that crosses it does little harm
_NEWTON_STEPS = 20
_STILL_PHASE = 0.01  # rad^2: less is not held to be motion


class WignerRadon(StripLimits):
    """The distribution, and the search for lines in it."""

    max_radial_velocity: Speed = Field(50.0, ge=0, le=1e4)
    """Fastest radial motion, either way, that the test for aliasing considers (m/s)."""
    max_along_track_velocity: Speed = Field(50.0, gt=0, le=1e4)
    """Fastest along-track motion searched, either way (m/s)."""
    false_alarm_rate: float = Field(1e-3, gt=0, lt=1)
    """Highest chance that an echo of noise alone yields a line."""
    dynamic_range_db: Decibels = Field(25.0, gt=0, le=200)
    """Lines this far below the strongest are not sought (dB)."""
    lag_window: Seconds | None = Field(None, gt=0, le=1e6)
    """Standard deviation of the Gaussian lag window (s); by default 0.225 of the aperture. At most 585 pulses."""
    max_cells: int = Field(16, ge=1, le=1000)
    """Most range cells searched, strongest first."""
    climb: bool = True
    """Refine each Radon peak off the grid by Newton steps, which is our addition. Else report the plain peak."""


class InvertDoppler(Parameters):
    max_length: Metres = Field(300.0, gt=0, le=1e5)
    """Longest body (m). Lines within it that have a like slope are one target."""


@dataclass(frozen=True)
class _Transform:
    """The grids of the distribution. Lines are taken about the middle of the aperture."""

    time: NDArray
    prf: float
    window: NDArray
    bins: int
    rate_step: float

    @classmethod
    def of(cls, time: NDArray, prf: float, lag_window: float | None) -> "_Transform":
        count = len(time)
        deviation = _WINDOW_SHARE * count if lag_window is None else lag_window * prf
        deviation = min(deviation, 2 * _MOST_LAGS / wigner.WINDOW_REACH)
        if deviation < 1.5:
            raise InputError(f"'lag_window' is shorter than 1.5 pulses. Raise it above {1.5 / prf:g} s.")
        window = wigner.lag_window(deviation, count)
        # Half a step moves a line's ends by about the line's width.
        step = prf**2 / count * max(1 / count, _WINDOW_SHARE / deviation)
        return cls(time, prf, window, fft.next_fast_len(3 * len(window), real=True), step)

    @property
    def middle(self) -> float:
        return float(self.time[0] + self.time[-1]) / 2

    @property
    def bin_width(self) -> float:
        return self.prf / (2 * self.bins)

    def rates(self, low: float, high: float) -> NDArray:
        return low + self.rate_step * np.arange(-2, np.ceil((high - low) / self.rate_step) + 3)

    def peaks(self, signal: NDArray, rates: NDArray, least: float) -> list[NDArray]:
        """The centroid and rate of the highest peaks that a line of energy `least` or more could give."""
        instants = wigner.spread_instants(len(signal), _MOST_INSTANTS)
        require_affordable(len(rates) * len(instants) * self.bins / 8, "'max_along_track_velocity'")
        plane = wigner.wigner_ville(signal, self.window, instants, self.bins)
        lags = np.arange(len(self.window))
        gain = (2 * self.window @ (1 - 2 * lags / len(signal)) - 1) * len(instants) / len(signal)
        found: list[tuple[float, float, float]] = []
        block = _BLOCK_SAMPLES // self.bins
        for first in range(0, len(rates) - 2, block):
            some = rates[first : first + block + 2]
            sums = wigner.radon(plane, self.time[instants] - self.middle, some / self.bin_width)
            # Noise lifts the whole plane, and a peak between the cells of the grid is lower.
            floor = np.median(sums[0])
            rows, bins = wigner.local_peaks(sums, floor + gain * least / 2).T
            found += zip(sums[rows, bins], bins * self.bin_width, some[rows], strict=True)
            found = sorted(found, reverse=True)[:_PEAKS_PER_CELL]
        return [np.array([frequency - rate * self.middle, rate]) for _, frequency, rate in found]

    def pictures(self, cell: Cell, signal: NDArray, rates: NDArray) -> dict[str, Any]:
        """Both planes and their axes, with frequency centred on a still point's."""
        hop, merged = -(-len(signal) // _PICTURE_SIZE), -(-self.bins // _PICTURE_SIZE)
        first = round(cell.centroid / self.bin_width) - self.bins // 2
        columns = np.arange(0, self.bins, merged)
        axis = (first + columns + (merged - 1) / 2) * self.bin_width

        def picture(plane: NDArray) -> NDArray:
            return np.maximum.reduceat(np.roll(plane, -first, axis=1), columns, axis=1)

        even = np.arange(0, len(signal), hop)
        distribution = picture(np.abs(wigner.wigner_ville(signal, self.window, even, self.bins)))
        instants = wigner.spread_instants(len(signal), _MOST_INSTANTS)
        plane = wigner.wigner_ville(signal, self.window, instants, self.bins)
        group = -(-len(rates) // _PICTURE_SIZE)
        block = group * max(1, _BLOCK_SAMPLES // (self.bins * group))
        sums = []
        for start in range(0, len(rates), block):
            part = wigner.radon(plane, self.time[instants], rates[start : start + block] / self.bin_width)
            sums.append(picture(np.maximum.reduceat(part, np.arange(0, len(part), group)).clip(0)))
        return {
            "wigner_plane": (("wigner_frequency", "wigner_time"), distribution.T),
            "radon_plane": (("radon_rate", "radon_centroid"), np.vstack(sums)),
            "wigner_time": self.time[even],
            "wigner_frequency": axis,
            "radon_rate": rates[::group] + self.rate_step * (group - 1) / 2,
            "radon_centroid": axis,
        }


@stage(lazy=True)
def wigner_radon(profiles: xr.Dataset, parameters: WignerRadon, tasks: Tasks = IN_PLACE) -> xr.Dataset:
    """Find the lines f = doppler_centroid + doppler_rate t in the first channel's range cells that hold energy.

    A cell follows a still point abreast of `scene_centre`, whose phase beyond t^2 is taken out. Then

        W(t, f) = integral of s(t + u/2) conj(s(t - u/2)) exp(-u^2 / (2 lag_window^2)) exp(-j 2 pi f u) du

    is summed along lines. Each peak of that sum is refined off the grid, on the samples along its range walk.
    It is kept if they pass the detection threshold and the other lines do not explain them. Doppler is
    -2 R' / wavelength for the half path R. W repeats every PRF / 2, so the centroid is given within PRF / 4
    of the still point's.

    Returns on `line`, strongest first: `slant_range` (m), `doppler_centroid` (Hz), `doppler_rate` (Hz/s),
    `snr_db`, and `doppler_ambiguity`, the multiples of PRF / 2 that the centroid lacks by the range walk. For
    the strongest cell, thinned to the size of a picture: `wigner_plane`, which is |W|, on (wigner_frequency,
    wigner_time), and `radon_plane` on (radon_rate, radon_centroid). A wide swath is searched in strips of range.
    """
    findings, summaries = search_in_strips(_search_strip, profiles, parameters, tasks)
    lines = [each.detail for each in findings]
    found = xr.Dataset(
        {name: ("line", np.array([getattr(line, name) for line in lines], float)) for name in _COLUMNS}
        | max(summaries, key=lambda each: each.energy).pictures,
        {"line": np.arange(len(lines))},
    )
    if any(each.stopped for each in summaries):
        note(found, f"Only {parameters.max_cells} range cells were searched. Raise 'max_cells' to go on.")
    return label(
        found,
        line=("1", "Doppler line, strongest first"),
        doppler_centroid=("Hz", "Doppler centroid"),
        doppler_rate=("Hz/s", "Doppler rate"),
        doppler_ambiguity=("1", "multiples of half the PRF that the centroid lacks"),
        wigner_plane=("1", "magnitude of the Wigner-Ville distribution in the strongest range cell"),
        wigner_time=("s", "slow time"),
        wigner_frequency=("Hz", "Doppler frequency"),
        radon_plane=("1", "sum of the Wigner-Ville distribution along each line"),
        radon_rate=("Hz/s", "Doppler rate"),
        radon_centroid=("Hz", "Doppler centroid"),
    )


class _Summary(NamedTuple):
    energy: float  # of the strongest cell
    pictures: dict[str, Any]  # of that cell
    stopped: bool  # at `max_cells`


def _search_strip(profiles: xr.Dataset, strip: RangeStrip, parameters: WignerRadon, _: Tasks) -> Findings:
    swath = Swath.of(profiles)
    source, data = swath.source, swath.data
    transform = _Transform.of(source.time, swath.prf, parameters.lag_window)
    floor = 10 ** (-parameters.dynamic_range_db / 10)
    cells = swath.cells(parameters.max_cells + 1, floor)
    limits = parameters.max_along_track_velocity, parameters.max_radial_velocity
    grids = [transform.rates(*swath.rate_span(cell, *limits)) for cell in cells]
    spans = (
        max(2 * limits[1], source.wavelength * transform.prf / 2),
        np.ptp(grids[0]) * source.wavelength / 2,
    )
    extents = search_extents(
        np.ptp(source.ranges) / source.resolution, data.wavenumber, np.ptp(source.time), spans
    )
    threshold = detection_threshold(extents, parameters.false_alarm_rate * strip.share)

    lines: list[DopplerLine] = []
    for cell, rates in zip(cells[: parameters.max_cells], grids, strict=False):
        least = max(
            [
                data.noise_power * threshold,
                floor * strip.strongest / profiles.sizes.get("channel", 1),
                *(floor * line.energy for line in lines),
            ]
        )
        # The ridges that a line draws in the Radon plane have peaks too, which the rest does not bear out.
        rest = swath.signal(cell, without=lines)
        for peak in transform.peaks(swath.signal(cell), rates, least):
            line = swath.confirm(cell, rest, peak, transform.window, least, parameters.max_radial_velocity)
            if line is not None:
                lines.append(line if parameters.climb else _at_peak(line, cell, peak, swath.prf))
                least, rest = max(least, floor * line.energy), swath.signal(cell, without=lines)
    lines = swath.distinct(lines, threshold, floor)
    signal = swath.signal(cells[0])
    summary = _Summary(
        energy=float(np.vdot(signal, signal).real),
        pictures=transform.pictures(cells[0], signal, grids[0]),
        stopped=len(cells) > parameters.max_cells and bool(lines),
    )
    return Findings([Finding(line.slant_range, line.energy, line) for line in lines], summary)


def _at_peak(line: DopplerLine, cell: Cell, peak: NDArray, prf: float) -> DopplerLine:
    """The line with the centroid and rate of its peak on the grid."""
    centroid = cell.centroid + float(wrapped(peak[0] - cell.centroid, prf / 2))
    ambiguity = line.doppler_ambiguity + round((line.doppler_centroid - centroid) / (prf / 2))
    return replace(line, doppler_centroid=centroid, doppler_rate=peak[1], doppler_ambiguity=ambiguity)


@stage(lazy=True)
def invert_doppler(profiles: xr.Dataset, lines: xr.Dataset, parameters: InvertDoppler) -> xr.Dataset:
    """Join the lines of `wigner_radon` into rigid bodies, and find each body's velocity on the ground.

    Lines of a like rate within `max_length` of each other are one body. Their mean is taken to be abreast of
    `scene_centre` at slow time 0. The velocity is that whose exact half path R(t), fitted by a parabola, has
    -2 R' / wavelength = doppler_centroid and -2 R'' / wavelength = doppler_rate. Of the two that do, it is the
    slower. An aliased centroid is flagged, and not corrected.

    Returns `estimates` on `target` (m, m/s; cross-track is positive toward the receiver's track), and each
    line's `scatterer_history` (m) and `scatterer_target` on `scatterer`.
    """
    if missing := [name for name in _COLUMNS if name not in lines.variables]:
        raise InputError(f"the lines have no '{missing[0]}'. Give this stage the output of 'wigner_radon'.")
    source = Channel.unread(profiles)
    ranges, centroids, rates, ambiguities, snr_db = (lines[name].values for name in _COLUMNS)
    if not len(ranges):
        return marked_if_cluttered(estimates_dataset(profiles, [], _NAMES), profiles)
    prf, snr = source.pulse_rate(), 10 ** (snr_db / 10)
    cells = [Cell.at(source, each) for each in ranges]
    # What the motion adds to a still point's centroid and rate, which vary with range.
    shifts = centroids + ambiguities * prf / 2 - [cell.centroid for cell in cells]
    extra_rates = rates - [cell.rate for cell in cells]
    owner = _bodies(source, cells, shifts, extra_rates, parameters.max_length)
    crossed = _crossings(source, ranges, shifts, extra_rates) & (owner[:, None] != owner)
    crossed &= snr > _CROSSING_SHARE * snr[:, None]

    rows, histories = [], np.empty((len(ranges), *source.geometry.receiver.shape[:2]))
    for body in range(owner.max() + 1):
        own = np.flatnonzero(owner == body)
        strong, brightest = snr[own] >= _ANCHOR_SHARE * snr[own].max(), own[snr[own].argmax()]
        own_shifts = shifts[brightest] + wrapped(shifts[own] - shifts[brightest], prf)
        shift, extra_rate = own_shifts[strong].mean(), np.average(extra_rates[own], weights=snr[own])
        cell, seen = Cell.at(source, ranges[own][strong].mean()), float(wrapped(shift, prf / 2))
        row = _body_row(source, cell, seen, extra_rate)
        # The mean of several lines is no better than their scatter, whatever the noise.
        spreads = np.std(own_shifts[strong]) / 10, np.std(extra_rates[own][strong])
        row["still"] = _is_still(source.time, (shift, extra_rate), spreads, snr[own].sum())
        if abs(shift - seen) > prf / 4:
            add_flag(row, ALIASED)
        if crossed[own[strong]].any():
            add_flag(row, CROSSED)
        rows.append(row | {"snr_db": 10 * np.log10(snr[own].sum()), "body": body})
        beyond_parabola = row["range_history"] - cell.history(source, seen, extra_rate)
        for line, each in zip(own, own_shifts - shift + seen, strict=True):
            histories[line] = cells[line].history(source, each, extra_rates[line]) + beyond_parabola
    rank, pulses = np.argsort([row["body"] for row in strongest_first(rows)]), profiles["echo"].variable
    scatterers = {
        "scatterer_target": ("scatterer", rank[owner]),
        "scatterer_history": (("scatterer", *pulses.dims[:-1]), histories.reshape(-1, *pulses.shape[:-1])),
    }
    return marked_if_cluttered(estimates_dataset(profiles, rows, _NAMES, scatterers), profiles)


def _bodies(
    source: Channel, cells: list[Cell], shifts: NDArray, extra_rates: NDArray, max_length: float
) -> NDArray:
    """The body of each line. The strongest line that is left gathers those that are like it and near it."""
    geometry, owner = source.geometry, np.full(len(cells), -1)
    ranges = np.array([cell.slant_range for cell in cells])
    while (owner < 0).any():
        seed = int(np.argmax(owner < 0))
        point = cells[seed].point
        ahead = doppler_terms(source, geometry.history(point + geometry.along)[0])[0] - cells[seed].centroid
        along = wrapped(shifts - shifts[seed], source.pulse_rate()) / max(abs(ahead), 1e-12)
        across = (ranges - ranges[seed]) / (geometry.sight(point) @ geometry.across)
        alike = np.abs(extra_rates - extra_rates[seed]) * np.ptp(source.time) ** 2 < _LIKE_RATE
        owner[(owner < 0) & alike & (np.hypot(along, across) <= max_length)] = owner.max() + 1
    return owner


def _crossings(source: Channel, ranges: NDArray, shifts: NDArray, extra_rates: NDArray) -> NDArray:
    """Which pairs (line, line) share a range cell and, at some time, a Doppler frequency."""
    middle, half = (source.time[0] + source.time[-1]) / 2, np.ptp(source.time) / 2
    frequencies = shifts + extra_rates * middle
    apart = np.abs(wrapped(frequencies[:, None] - frequencies, source.pulse_rate()))
    near = np.abs(ranges[:, None] - ranges) < source.resolution
    return near & (apart < np.abs(extra_rates[:, None] - extra_rates) * half)


def _body_row(source: Channel, cell: Cell, shift: float, extra_rate: float) -> dict[str, Any]:
    """The motion that adds this centroid and rate to a still point's, by Newton's method from rest."""
    geometry, wanted = source.geometry, np.array([cell.centroid + shift, cell.rate + extra_rate])
    row: dict[str, Any] = {"slant_range": cell.slant_range}
    velocity, nudge = np.zeros(2), 1e-2
    for _ in range(_NEWTON_STEPS if cell.on_ground else 0):
        tried = velocity + nudge * np.array([[0, 0], [1, 0], [0, 1]])
        histories = np.array([geometry.history(cell.point, geometry.vector(*each)) for each in tried])
        terms = doppler_terms(source, histories[:, 0].T)
        step = np.linalg.lstsq((terms[:, 1:] - terms[:, :1]) / nudge, wanted - terms[:, 0])[0]
        if np.abs(step).max() < 1e-5:
            return row | {
                "along_track_velocity": velocity[0],
                "cross_track_velocity": velocity[1],
                "radial_velocity": geometry.vector(*velocity) @ geometry.sight(cell.point),
                "range_history": histories[0],
            }
        velocity = velocity + step
    return row | {"flag": NO_VELOCITY, "range_history": cell.history(source, shift, extra_rate)}


def _is_still(time: NDArray, motion: tuple[float, float], spreads: tuple[float, float], snr: float) -> bool:
    """Whether the centroid and rate that motion adds turn the phase by no more than their errors would."""
    shift, extra_rate = np.maximum(np.abs(motion) - spreads, 0)
    phase = np.pi * (2 * shift * time + extra_rate * time**2)
    return explained_at_rest(np.var(phase) * snr, snr, _STILL_PHASE)
