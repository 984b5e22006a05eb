"""Which peaks of the search are worth a fit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sarflow.stages.contract import IN_PLACE, Tasks
from sarflow.stages.estimate.candidate import Candidate, Hypothesis, fit_candidate
from sarflow.stages.estimate.parameters import SearchLimits
from sarflow.stages.estimate.search import Lines, Search
from sarflow.stages.kernels.track_search import GATES
from sarflow.stages.profiles import Profiles

Window = tuple[int, float, float]  # a strip, and the slowest and fastest velocity to try in it

SIDELOBE_MARGIN = 8.0  # in power: a peak this far above a stronger one's sidelobes is not one of them
_LEAST_SHARE = 0.6
_TRIES = 3  # peaks that are fitted in the quest for one point


class Outlook(NamedTuple):
    """What is known of a residual before it is searched."""

    noise: float
    floor: float  # the least energy of interest
    refused: NDArray  # (strip, gate): where a hypothesis came to nothing
    earlier: (
        NDArray | None
    )  # the last exhaustive search's peaks, inf before the first; None to screen instead


def unsearched(search: Search) -> NDArray:
    """Peaks (field of Peaks, strip, gate) that stand for a swath not yet searched."""
    return np.full((3, len(search.strips), GATES), np.inf)


def propose(
    residual: Profiles, shared: Profiles, search: Search, limits: SearchLimits, outlook: Outlook, tasks: Tasks
) -> tuple[NDArray, list[Hypothesis]]:
    """The search's peaks, and those that stand out, strongest first. Strips are searched as tasks."""
    noise, floor, refused, earlier = outlook
    mean, level = (each[:, None] * noise for each in search.noise_levels)
    level = np.maximum(level, floor / 2)
    if earlier is None:
        peaks = np.zeros((3, *refused.shape))
        lines = search.screen(residual)
        windows = _screened(lines, residual, search, limits, outlook)
        # A peak far too weak to have caused its line may be the ghost of one that the screening missed.
        level = np.maximum(level, mean + _LEAST_SHARE * (lines.noise_level - lines.noise_mean) * noise)
    else:
        # Subtraction only takes power away, so a strip that held nothing need not be searched again.
        peaks, stale = earlier.copy(), (~refused & (earlier[0] > level)).any(axis=1)
        windows = [(strip, -np.inf, np.inf) for strip in np.flatnonzero(stale).tolist()]
    for (strip, *_), found in zip(windows, tasks.map(_scan, windows, search, shared), strict=True):
        peaks[:, strip] = found
    excess = np.where(refused | (peaks[0] <= level), 0, peaks[0] - mean)
    picked = _distinct_peaks(excess, search, residual, limits)
    return peaks, [Hypothesis(strip, gate, *peaks[1:, strip, gate]) for strip, gate in picked]


def strongest_candidate(
    residual: Profiles,
    search: Search,
    limits: SearchLimits,
    floor: float,
    *,
    thorough: bool,
    crowded: bool = False,
) -> Candidate | None:
    """The strongest point above the threshold and `floor`. If thorough, a screening's miss is not final.

    With `crowded`, a point that stands above the noise, but not above what lies around it, is the last resort.
    """
    noise, refused, fallback = residual.noise_power, search.outside, None
    for earlier in (None, unsearched(search))[: (1 + thorough) * bool(residual.live.any())]:
        outlook = Outlook(noise, floor, refused, earlier)
        for hypothesis in propose(residual, residual, search, limits, outlook, IN_PLACE)[1][:_TRIES]:
            candidate = fit_candidate(hypothesis, search, residual, noise)
            if candidate.snr > search.detection_threshold and candidate.energy > floor:
                return candidate
            if (
                crowded
                and candidate.snr
                and candidate.energy > max(floor, noise * search.detection_threshold)
            ):
                fallback = fallback or candidate
    return fallback


def _screened(
    lines: Lines, residual: Profiles, search: Search, limits: SearchLimits, outlook: Outlook
) -> list[Window]:
    """The strips, with their spans of velocity, in which power alone shows a line."""
    noise, least, refused = outlook.noise, outlook.floor / 2, outlook.refused
    excess = lines.power - lines.noise_mean * noise
    excess[refused | (lines.power <= lines.noise_level * noise) | (excess < least)] = 0
    velocities: dict[int, list[float]] = {}
    for strip, gate in _distinct_peaks(excess, search, residual, limits):
        for nearby in {strip + (gate + side) // GATES for side in (-2, 2)} & set(range(len(excess))):
            velocities.setdefault(nearby, []).append(lines.velocity[strip, gate])
    reach = lines.velocity_error
    return [(strip, min(each) - reach, max(each) + reach) for strip, each in sorted(velocities.items())]


def _scan(window: Window, search: Search, residual: Profiles) -> NDArray:
    return np.array(search.scan(window[0], residual, *window[1:]))


def _distinct_peaks(
    excess: NDArray, search: Search, profiles: Profiles, limits: SearchLimits
) -> list[tuple[int, int]]:
    """The (strip, gate) of each peak that no stronger one can have caused, strongest first."""
    ranges, excess = search.gate_ranges(profiles.spacing), excess.copy()
    # A track that crosses a point's for one block gathers some of its power.
    crossing = limits.max_radial_velocity * np.ptp(search.model.geometry.time) + 3 * profiles.resolution
    picked = []
    while excess.max() > 0:
        strip, gate = np.unravel_index(excess.argmax(), excess.shape)
        picked.append((int(strip), int(gate)))
        distance = profiles.distance(ranges, ranges[strip, gate])
        sidelobes = SIDELOBE_MARGIN * excess[strip, gate] * profiles.sidelobe_level(distance)
        excess[(distance <= crossing) | (excess < sidelobes)] = 0
    return picked
