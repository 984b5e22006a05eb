"""Finding where to start the fit: a search over range, radial velocity and range curvature.

The swath is cut into strips. In each, the history of a still point is taken out, the pulses are
integrated coherently in blocks too short for any allowed motion to smear, and the blocks' Doppler spectra
are summed in power along every allowed track. Range walk enters the sum, which resolves Doppler ambiguity.

A screening by power alone is some twenty times cheaper and 4 dB less sensitive. It says which strips and
velocities are worth that search.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.detect.limits import SearchLimits
from sarflow.stages.detect.strips import UNCUT, RangeStrip
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.detection import detection_threshold, gamma_threshold, search_extents
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.kernels.track_search import (
    GATES,
    best_lines,
    best_tracks,
    block_spectra,
    polynomial_phase,
)
from sarflow.stages.model.geometry import even_slots
from sarflow.stages.model.motion import ACROSS, ALONG_VELOCITY, Movers
from sarflow.stages.model.profiles import Profiles

_MAX_BLOCKS = 64  # of a longer aperture only the middle is searched, and the fit then grows outward
_MAX_HYPOTHESES = 10**7  # in one gate
_FALSE_LINES = 0.5  # that noise passes off in a screening; the lines overlap, so it is fewer
_REACH = 2.5  # how far, in grid steps, the truth may lie from the best hypothesis


class Strip(NamedTuple):
    """GATES range gates, and the grid of hypotheses that is tried in each."""

    state: NDArray  # of the still point in the middle gate
    history: NDArray  # (channel, pulse): its range
    slant_range: float
    block_length: int  # pulses
    blocks: int
    first_slot: int
    velocities: NDArray  # m/s toward the radar, relative to the still point
    curvatures: NDArray  # m/s^2, relative to the still point
    curvature_step: float
    jerk_per_velocity: float  # 1/s^2: a point that closes in sees the curvature grow
    jerk_reach: float  # m/s^3


class Peaks(NamedTuple):
    """For each gate, its best hypothesis, and the power summed along it for each pulse of a block."""

    power: NDArray
    velocity: NDArray
    curvature: NDArray


class Lines(NamedTuple):
    """For each (strip, gate), the line that gathers most power."""

    power: NDArray
    velocity: NDArray
    velocity_error: float  # at most
    noise_mean: float  # of `power`, in noise powers
    noise_level: float  # that noise passes now and then


@dataclass(frozen=True)
class Search:
    model: Movers
    strips: tuple[Strip, ...]
    slots: NDArray  # each pulse's place on the even time grid
    interval: float  # s between slots
    outside: NDArray  # (strip, gate): beyond the recorded ranges, or a repeat of them
    detection_threshold: float  # on a fitted point's integrated SNR

    @classmethod
    def plan(
        cls, profiles: Profiles, model: Movers, limits: SearchLimits, part: RangeStrip = UNCUT
    ) -> "Search":
        geometry = model.geometry
        slots, interval = even_slots(geometry.time)
        ranges = _strip_ranges(profiles, model)
        middle, half = ranges.mean() - profiles.spacing / 2, profiles.samples.shape[1] * profiles.spacing / 2
        near, far = max(middle - half, part.searched[0]), min(middle + half, part.searched[1])
        reach = GATES // 2 * profiles.spacing
        ranges = ranges[(ranges + reach > near) & (ranges - reach < far)]
        offsets = geometry.across_offset(ranges)
        if np.isnan(offsets).all():
            raise InputError(
                f"the echo's ranges ({ranges[0]:.0f} to {ranges[-1]:.0f} m) do not reach the ground at the height "
                "of 'scene_centre'. Check the sample axis, 'reference_range' and the positions."
            )
        abreast = replace(model, placed=False) if model.placed else model
        strips = _strips(
            profiles, abreast, limits, offsets[np.isfinite(offsets)], int(slots[-1]) + 1, interval
        )
        gates = np.add.outer(ranges[np.isfinite(offsets)], (np.arange(GATES) - GATES // 2) * profiles.spacing)
        outside = (gates < near) | (gates > far)
        spans = (
            2 * limits.max_radial_velocity,
            float(np.mean([len(strip.curvatures) * strip.curvature_step for strip in strips])),
            float(np.mean([2 * strip.jerk_reach for strip in strips])) if model.accelerating else 0.0,
        )
        cells = np.count_nonzero(~outside) * profiles.spacing / profiles.resolution
        extents = search_extents(cells, profiles.wavenumber, np.ptp(geometry.time), spans)
        threshold = detection_threshold(extents, limits.false_alarm_rate * part.share)
        if profiles.passband:  # clutter that is too weak to whiten still adds up over the channels
            threshold *= len(geometry.receiver)
        return cls(model, strips, slots, interval, outside, threshold)

    @property
    def blind_speed(self) -> float:
        """The radial velocity (m/s) whose Doppler shift is one PRF."""
        return 2 * np.pi / (self.model.wavenumber * self.interval)

    def gate_ranges(self, spacing: float) -> NDArray:
        """The range (strip, gate) of each gate at slow time 0."""
        return np.add.outer(
            [strip.slant_range for strip in self.strips], (np.arange(GATES) - GATES // 2) * spacing
        )

    @cached_property
    def noise_levels(self) -> tuple[NDArray, NDArray]:
        """For each strip, in noise powers: the mean of `Peaks.power`, and what noise passes now and then."""
        terms = np.array([strip.blocks * len(self.model.geometry.receiver) for strip in self.strips])
        tried = GATES * sum(len(strip.velocities) * len(strip.curvatures) for strip in self.strips)
        return terms, gamma_threshold(terms, 1 / tried)

    def aperture(self, strip: Strip) -> tuple[NDArray, float]:
        """Each pulse's time from the middle of the strip's blocks, and half their duration."""
        count = strip.blocks * strip.block_length
        time = self.model.geometry.time
        return time - time[0] - (
            strip.first_slot + (count - 1) / 2
        ) * self.interval, count * self.interval / 2

    def screen(self, profiles: Profiles) -> Lines:
        """Sum power along every track, on a grid as coarse as the range resolution."""
        time, half = min(map(self.aperture, self.strips), key=lambda aperture: aperture[1])
        fastest = max(strip.velocities[-1] for strip in self.strips)
        lowest = min(strip.curvatures[0] for strip in self.strips)
        highest = max(strip.curvatures[-1] for strip in self.strips)
        cells = (fastest + max(-lowest, highest) * half) * 2 * half / profiles.resolution
        count = int(np.clip(1.5 * cells, 1, 2 * _MAX_BLOCKS))
        block_time = (2 * np.arange(count) + 1 - count) * half / count
        blocks = np.where(np.abs(time) < half, (time + half) / (2 * half) * count, -1).astype(np.int32)

        step = profiles.resolution / (2 * half)
        velocities = np.linspace(-fastest, fastest, 2 * int(np.ceil(1.5 * fastest / step)) + 1)
        edges = np.linspace(
            lowest, highest, int((highest - lowest) * half**2 / profiles.resolution / 1.5) + 2
        )
        curvatures = (edges[1:] + edges[:-1])[:, None, None] / 2
        walks = (curvatures * block_time**2 / 2 - velocities[:, None] * block_time).reshape(-1, count)
        shifts = np.rint(walks / profiles.spacing).astype(np.int32)
        firsts = np.rint(profiles.tracks([strip.history for strip in self.strips])).astype(np.int64)
        rows = np.tile(blocks, len(self.model.geometry.receiver))
        power, chosen = best_lines(
            profiles.samples,
            firsts - GATES // 2 + shifts.min(),
            rows,
            shifts - shifts.min(),
            profiles.periodic,
        )
        terms = max(1.0, profiles.live[rows >= 0].sum())
        level = gamma_threshold(terms, _FALSE_LINES / (power.size * len(shifts)))
        return Lines(power, velocities[chosen % len(velocities)], step, terms, level)

    def scan(
        self, index: int, profiles: Profiles, slowest: float = -np.inf, fastest: float = np.inf
    ) -> Peaks:
        """Try every hypothesis between these velocities in every gate of one strip."""
        strip = self.strips[index]
        first, last = np.searchsorted(strip.velocities, [slowest, fastest])
        strip = strip._replace(velocities=strip.velocities[max(0, first - 2) : last + 2])
        time, half = self.aperture(strip)
        # Taking out the middle curvature beforehand halves what a block must tolerate.
        middle = (strip.curvatures[0] + strip.curvatures[-1]) / 2
        reference = strip.history + middle * time**2 / 2
        positions = profiles.tracks(reference)[0]

        block_time = (2 * np.arange(strip.blocks) + 1 - strip.blocks) * half / strip.blocks
        velocity, curvature = strip.velocities[:, None], strip.curvatures[:, None] - middle
        growth = strip.jerk_per_velocity * block_time**2
        rates = velocity * (1 - growth / 2), -curvature * block_time
        walks = -velocity * block_time * (1 - growth / 6), curvature * block_time**2 / 2
        velocity_step = _velocity_step(profiles, strip.block_length * self.interval)
        bins = [(np.rint(rate / velocity_step) % (2 * strip.block_length)).astype(np.int32) for rate in rates]
        gates = [np.rint(walk / profiles.spacing).astype(np.int32) for walk in walks]
        before, after = -sum(each.min() for each in gates), sum(each.max() for each in gates)

        slots = self.slots - strip.first_slot
        spectra = block_spectra(
            profiles.samples,
            np.rint(positions).astype(np.int64) - GATES // 2 - before,
            phasor(profiles.wavenumber * profiles.spacing * positions),
            np.where(slots < strip.blocks * strip.block_length, slots, -1),
            (strip.blocks, strip.block_length, before + GATES + after),
            profiles.periodic,
        )
        power, first, second = best_tracks(spectra, (bins[0], bins[1]), (gates[0] + before, gates[1]))
        return Peaks(power / strip.block_length, strip.velocities[first], strip.curvatures[second])

    def sharpen(
        self, index: int, gate: int, velocity: float, curvature: float, profiles: Profiles
    ) -> NDArray:
        """The range history (row,) of one hypothesis, corrected until its phase is coherent."""
        strip = self.strips[index]
        time, half = self.aperture(strip)
        walk = -velocity * time * (1 - strip.jerk_per_velocity * time**2 / 6)
        history = strip.history + (gate - GATES // 2) * profiles.spacing + walk + curvature * time**2 / 2
        steps = (
            _REACH * _velocity_step(profiles, strip.block_length * self.interval) * half,
            _REACH * strip.curvature_step * half**2 / 2,
            strip.jerk_reach * half**3 / 6,
        )
        linear, square, cubic = (profiles.wavenumber * step for step in steps)
        signal = profiles.read(history)[0].reshape(history.shape)
        return (
            history - polynomial_phase(signal, time / half, (linear, square, cubic)) / profiles.wavenumber
        ).ravel()


def _velocity_step(profiles: Profiles, block_duration: float) -> float:
    return np.pi / (profiles.wavenumber * block_duration)


def _strip_ranges(profiles: Profiles, model: Movers) -> NDArray:
    """The range at slow time 0 of each strip's middle gate."""
    geometry = model.geometry
    centre, pulse = float(geometry.slant_range(geometry.centre)), np.abs(geometry.time).argmin()
    span = profiles.samples.shape[1] * profiles.spacing
    middle = profiles.origin[pulse] + span / 2 + centre - geometry.history(geometry.centre)[0, pulse]
    if profiles.periodic and abs(profiles.origin[pulse] + span / 2) < span / 2:
        middle = centre  # profiles without a reference range repeat, and say nothing of which period is meant
    count = -(-profiles.samples.shape[1] // GATES)
    return middle + (np.arange(count) - (count - 1) / 2) * GATES * profiles.spacing


def _strips(
    profiles: Profiles, model: Movers, limits: SearchLimits, offsets: NDArray, slots: int, interval: float
) -> tuple[Strip, ...]:
    speed, fastest = limits.max_along_track_velocity, limits.max_radial_velocity
    states = np.zeros((len(offsets), 5))
    states[:, ACROSS] = offsets
    ranges, _, still_curvatures = model.rates(states)[0].T
    corners = [
        [shift * GATES * profiles.spacing / 2, radial, along, 0][: model.size]
        for shift in (-1, 1)
        for radial in (-fastest, 0, fastest)
        for along in (-speed, min(speed, model.mirror_speed))
    ]
    extremes = np.array(corners) + offsets[:, None, None] * np.eye(model.size)[0]
    added_curvatures = (
        model.rates(model.states(extremes.reshape(len(offsets), -1)))[0][..., 2] - still_curvatures[:, None]
    )
    # Where the platform itself closes in, the extra curvature grows as a mover's does.
    closing = np.abs(model.rates(states + np.eye(5)[ALONG_VELOCITY] * model.mirror_speed)[0][:, 1])
    jerk_reaches = 3 * (fastest + closing) * np.abs(added_curvatures).max(axis=1) / ranges
    extra = limits.max_radial_acceleration if model.accelerating else 0.0
    histories = model.ranges(states)[0].reshape(len(offsets), -1, len(model.geometry.time))
    middle = abs(model.geometry.time[0] + slots * interval / 2)
    return tuple(
        Strip(
            state,
            history,
            slant_range,
            *_grid(profiles, fastest, span, slots, interval, middle),
            growth,
            reach,
        )
        for state, history, slant_range, span, growth, reach in zip(
            states,
            histories,
            ranges,
            zip(
                (added_curvatures.min(axis=1) - extra).tolist(),
                (added_curvatures.max(axis=1) + extra).tolist(),
                strict=True,
            ),
            3 * still_curvatures / ranges,
            jerk_reaches,
            strict=True,
        )
    )


def _grid(
    profiles: Profiles, fastest: float, span: tuple[float, float], slots: int, interval: float, middle: float
) -> tuple[int, int, int, NDArray, NDArray, float]:
    """The blocks and hypotheses of a `Strip`, for this span of curvature and mid-aperture time."""
    lowest, highest = span
    # In a block, the worst curvature may cost a quarter cycle, and the worst walk one cell.
    longest = math.sqrt(8 * np.pi / (profiles.wavenumber * (highest - lowest)))
    longest = min(longest, profiles.resolution / max(fastest, 1e-9))
    blocks = min(math.ceil(slots * interval / longest), slots)
    length = -(-slots // blocks)
    length = length if blocks == 1 else fft.next_fast_len(length)
    blocks = min(-(-slots // length), _MAX_BLOCKS)
    velocity_step = _velocity_step(profiles, length * interval)
    curvature_step = 2 * velocity_step / (blocks * length * interval)
    # At mid-aperture the target has had time to gain speed.
    steps = math.ceil((fastest + middle * max(-lowest, highest)) / velocity_step)
    count = math.ceil((highest - lowest) / curvature_step)
    if (2 * steps + 1) * count > _MAX_HYPOTHESES:
        raise InputError(
            f"the search would try {(2 * steps + 1) * count:.2g} motions in each range gate. Lower "
            "'max_radial_velocity', 'max_along_track_velocity' or 'max_radial_acceleration', or check "
            "the units of the echo."
        )
    return (
        length,
        blocks,
        max(0, (slots - blocks * length) // 2),
        np.arange(-steps, steps + 1) * velocity_step,
        (lowest + highest) / 2 + (np.arange(count) - (count - 1) / 2) * curvature_step,
        curvature_step,
    )
