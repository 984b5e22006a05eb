"""CLEAN with joint refits: find points in the residual, refit those that interact, subtract, repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.contract import Tasks
from sarflow.stages.detect.candidates import (
    SIDELOBE_MARGIN,
    Candidate,
    SearchState,
    fit_candidate,
    propose,
    unsearched,
)
from sarflow.stages.detect.limits import CleanLimits
from sarflow.stages.detect.strips import RangeStrip
from sarflow.stages.detect.track_search import Search
from sarflow.stages.estimate.gmti.points import Points, interacting_groups
from sarflow.stages.estimate.greedy import Passes, run_passes, with_state
from sarflow.stages.model.clutter_spectrum import MOST_ON_GROUND, in_clutter_band
from sarflow.stages.model.likelihood import MAX_SNR, fit_history
from sarflow.stages.model.motion import Movers, StillPoints
from sarflow.stages.model.profiles import Profiles

LEFTOVER_SHARE = 0.25  # of a point's energy: the most that its subtraction is taken to leave
_LEFTOVER_CYCLES = (
    2.5  # over the aperture: an antenna pattern's paired echoes drift no further from their point
)
_FRUITLESS_PASSES = 2
_RIM_PASSES = 3  # in which the true targets on a strip's rim are found
_MOST_AT_REST = 24  # points, where no dense ground shows
_AT_REST_PHASE = 0.1  # rad^2: real scatterers at rest, pulled by their neighbours, depart by less
_MIN_OWN_SHARE = 0.05  # of a point's energy; with less, it and a neighbour merely cancel each other


@dataclass(frozen=True)
class Progress:
    """What the search last saw in the residual."""

    peaks: NDArray  # (field of Peaks, strip, gate)
    refused: NDArray  # (strip, gate): where a hypothesis came to nothing
    residual_energy: NDArray  # before the first pass, and after each
    fruitless: NDArray  # (): passes in a row that changed nothing
    exhaustive: NDArray  # (): the screening is over, and `peaks` covers all hypotheses


_DIMENSIONS = {
    "parameters": ("point", "parameter"),
    "envelope": ("point", "term"),
    "peaks": ("peak_field", "strip", "gate"),
    "refused": ("strip", "gate"),
    "residual_energy": ("clean_pass",),
    "fruitless": (),
    "exhaustive": (),
}


@dataclass(frozen=True)
class _State:
    points: Points
    progress: Progress
    residual: Profiles


def clean(
    dataset: xr.Dataset,
    profiles: Profiles,
    search: Search,
    strip: RangeStrip,
    limits: CleanLimits,
    tasks: Tasks,
    *,
    parents: Sequence[tuple[NDArray, float]] = (),
) -> tuple[Points, Profiles, NDArray]:
    """All points above the detection threshold, the residual, and its energy by pass.

    Each pass is kept as `pass-N`, and a rerun goes on from the last that was kept. `parents` holds the history and
    energy of each point that is already taken out of the profiles, and whose leftovers are no new points.
    """
    model = search.model
    # A target just beyond what a strip searches crosses its rim, and would feed pass after pass with ghosts.
    ranges = search.gate_ranges(profiles.spacing)
    crossing = limits.max_radial_velocity * np.ptp(model.geometry.time)
    rim = (ranges < strip.searched[0] + crossing) | (ranges > strip.searched[1] - crossing)
    fresh = Progress(
        peaks=unsearched(search),
        refused=search.outside,
        residual_energy=np.array([strip.energy(profiles)]),
        fruitless=np.array(0),
        exhaustive=np.array(limits.exhaustive),
    )

    def advance(state: _State) -> _State | None:
        points, progress = state.points, state.progress
        if len(points) >= limits.max_targets or not profiles.live.any():
            return None
        if is_clutter_limited(points, model, profiles, limits):
            return None
        if len(progress.residual_energy) > _RIM_PASSES:
            progress = replace(progress, refused=progress.refused | rim)
        advanced = None
        if progress.fruitless < _FRUITLESS_PASSES:
            advanced = _clean_pass(points, progress, state.residual, search, strip, limits, parents)
        if advanced is None and strip.last_resort and not (len(points) or progress.exhaustive):
            progress = replace(fresh, residual_energy=progress.residual_energy, exhaustive=np.array(True))
            advanced = _clean_pass(points, progress, state.residual, search, strip, limits, parents)
        if advanced is None:
            return None
        points, progress = advanced
        residual = state.residual if progress.fruitless else points.subtract_from(profiles, model)
        energy = np.append(progress.residual_energy, strip.energy(residual))
        return _State(points, replace(progress, residual_energy=energy), residual)

    def restore(_: _State, kept: xr.Dataset) -> _State:
        points = Points(*(kept[f"clean_{field.name}"].values for field in fields(Points)))
        progress = Progress(*(kept[f"clean_{field.name}"].values for field in fields(Progress)))
        return _State(points, progress, points.subtract_from(profiles, model))

    start = _State(Points.unsubtracted(np.empty((0, model.size)), np.empty(0)), fresh, profiles)
    last = run_passes(start, advance, Passes(tasks, partial(_pass_dataset, dataset), restore))
    return last.points, last.residual, last.progress.residual_energy


def is_clutter_limited(points: Points, model: Movers, profiles: Profiles, limits: CleanLimits) -> bool:
    """Whether so many of the points may be ground that weaker ones would be too."""
    most = limits.max_clutter_points or (MOST_ON_GROUND if profiles.passband else _MOST_AT_REST)
    if len(points) < most:
        return False
    histories, pattern = points.histories(model)
    if profiles.passband:
        return bool(np.count_nonzero(in_clutter_band(profiles, histories)) >= most)
    still = StillPoints(model.geometry, model.wavenumber, model.max_speed)
    places = model.states(points.parameters.reshape(1, -1))[0, :, :2]
    errors = [
        fit_history(still, place, history, model.wavenumber, gain**2)[1]
        for place, history, gain in zip(places, histories, pattern, strict=True)
    ]
    return bool(np.count_nonzero(np.array(errors) < _AT_REST_PHASE) >= most)


def noise_power(residual: Profiles, points: Points, strip: RangeStrip) -> float:
    return max(residual.noise_power, points.energy.max(initial=strip.strongest) / MAX_SNR)


def _clean_pass(
    points: Points,
    progress: Progress,
    residual: Profiles,
    search: Search,
    strip: RangeStrip,
    limits: CleanLimits,
    parents: Sequence[tuple[NDArray, float]],
) -> tuple[Points, Progress] | None:
    noise, floor = noise_power(residual, points, strip), 10 ** (-limits.dynamic_range_db / 10)
    refused, strongest = progress.refused.copy(), points.energy.max(initial=strip.strongest)
    earlier = progress.peaks if progress.exhaustive else None
    state = SearchState(noise, strongest * floor, refused, earlier)
    peaks, hypotheses = propose(residual, search, limits, state)
    hypotheses = hypotheses[: limits.max_targets - len(points)]
    if residual.passband:
        hypotheses = hypotheses[: limits.max_clutter_points or MOST_ON_GROUND]
    if not hypotheses:
        return None
    picked = [(each.strip, each.gate) for each in hypotheses]
    candidates = [fit_candidate(each, search, residual, noise) for each in hypotheses]
    strongest = max(strongest, *(each.energy for each in candidates))
    noise = max(noise, strongest / MAX_SNR)

    histories, fading, new = points.histories(search.model)[0], points.fading.copy(), {}
    histories = np.vstack([histories, *(history for history, _ in parents)])
    energies = np.append(points.energy, [energy for _, energy in parents])
    for place, candidate in zip(picked, candidates, strict=True):
        if candidate.snr > search.detection_threshold and candidate.energy > strongest * floor:
            parent = _parent(candidate, energies, histories, residual)
            if parent is None:
                new[place] = candidate
            elif parent < len(points):
                fading[parent] = True
    changed = np.append(fading & ~points.fading, np.ones(len(new), bool))
    points, kept = _refit(
        replace(points, fading=fading), list(new.values()), changed, search, residual, noise
    )
    fruitful = kept.any() or changed[: len(fading)].any()
    if not changed[: len(fading)].any():
        for row, gate in set(picked) - {place for place, stays in zip(new, kept, strict=True) if stays}:
            refused[row, max(0, gate - 1) : gate + 2] = True
    fruitless = np.array(0) if fruitful else progress.fruitless + 1
    return points, replace(progress, peaks=peaks, refused=refused, fruitless=fruitless)


def _parent(candidate: Candidate, energies: NDArray, histories: NDArray, profiles: Profiles) -> int | None:
    """The stronger point of which the candidate is only what the model missed, if there is one.

    An antenna pattern or a range window that the model lacks leaves echoes under a point's own sidelobes,
    with its own phase history.
    """
    gaps = histories - candidate.history
    alike = np.ptp(gaps, axis=1) * profiles.wavenumber < _LEFTOVER_CYCLES * 2 * np.pi
    level = np.minimum(LEFTOVER_SHARE, SIDELOBE_MARGIN * profiles.sidelobe_level(np.abs(gaps).min(axis=1)))
    parents = np.flatnonzero(alike & (candidate.energy < level * energies))
    return int(parents[energies[parents].argmax()]) if len(parents) else None


def _refit(
    points: Points, new: list[Candidate], changed: NDArray, search: Search, residual: Profiles, noise: float
) -> tuple[Points, NDArray]:
    """Add the candidates and refit each group in which something changed. Also says which candidates stayed."""
    stayed = np.ones(len(new), bool)
    if not changed.any():
        return points, stayed
    known, parameters = len(points), np.reshape([each.parameters for each in new], (-1, search.model.size))
    points = Points.join(
        [points, Points.unsubtracted(parameters, np.array([each.ambiguous for each in new]))]
    )
    groups = interacting_groups(points.histories(search.model)[0], residual)
    touched = [group for group in groups if changed[group].any()]
    parts = [points[group] for group in groups if not changed[group].any()]
    for group in touched:
        refitted = _refit_group(points[group], search, residual, noise)
        parts.append(points[group[group < known]] if refitted is None else refitted)
        stayed[group[group >= known] - known] = refitted is not None
    return Points.join(parts), stayed


def _refit_group(group: Points, search: Search, residual: Profiles, noise: float) -> Points | None:
    """The group refitted, less any point that it no longer needs; None if two of its points merged."""
    refitted, result = group.refit(search.model, residual, noise)
    if (result.own_energy < _MIN_OWN_SHARE * result.energy).any():
        return None
    needed = result.own_energy > noise * search.detection_threshold / 2
    return refitted[needed] if needed.any() else None


def _pass_dataset(profiles: xr.Dataset, state: _State) -> xr.Dataset:
    """The residual as range profiles, with all that is needed to go on from it."""
    variables = {
        field.name: (_DIMENSIONS.get(field.name, ("point",)), getattr(part, field.name))
        for part in (state.points, state.progress)
        for field in fields(part)
    }
    return with_state(state.residual.to_dataset(profiles), variables)
