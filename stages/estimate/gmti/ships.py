"""The `refined` estimate of rigid bodies: one velocity for all of a body's scatterers."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from pydantic import Field

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.detect.candidates import strongest_candidate
from sarflow.stages.detect.strips import Findings, RangeStrip, search_in_strips
from sarflow.stages.detect.track_search import Search
from sarflow.stages.estimate.budget import dominant_causes
from sarflow.stages.estimate.gmti.bodies import Fleet
from sarflow.stages.estimate.gmti.calibration import calibrated, drift_note
from sarflow.stages.estimate.gmti.finder import BodyFinder, BodyLimits, describe_bodies, strip_model
from sarflow.stages.estimate.gmti.target import Target, doubted_in_clutter
from sarflow.stages.estimate.rows import STEADY_VARIABLES, scatterer_variables, stopped_by_count
from sarflow.stages.estimates import estimates_dataset
from sarflow.stages.labels import note
from sarflow.stages.model.clutter_spectrum import MOST_ON_GROUND, ClutterSpectrum, clutter_note
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.model.profiles import Profiles
from sarflow.stages.quantities import Decibels, Metres

MAY_BE_PART = "other bodies lie within 'max_length' of it: they may be parts of one ship that rocks"


class ShipParameters(BodyLimits):
    max_length: Metres = Field(300.0, gt=0, le=1e5)
    """Longest body (m). Points within it that focus at one speed are one target."""
    max_scatterers: int = Field(100, ge=1, le=2000)
    """Most points to fit, over all bodies."""
    dynamic_range_db: Decibels = Field(25.0, gt=0, le=200)
    """Points this far below the strongest are not sought (dB)."""


@stage(lazy=True)
def fit_ships(profiles: xr.Dataset, parameters: ShipParameters, tasks: Tasks = IN_PLACE) -> xr.Dataset:
    """Find rigid bodies of point scatterers, and fit each one's constant velocity by maximum likelihood.

    A scatterer is at p + v t on the ground and gives A h(range - R(t)) exp(-j 4 pi R(t) / wavelength), with R
    the exact half path. Neither the bodies nor their points are counted beforehand. The mean of a body's
    points is placed along track if an antenna pattern or a second channel shows where it is, and is else taken to
    be abreast of `scene_centre` at t = 0. Errors and `misfit` are as in `fit_movers`.
    A wide swath is cut into strips of range, each a task that reads its own gates.

    Returns `estimates` on `target` (m, m/s; cross-track is positive toward the receiver's track), and on
    `scatterer` each point's `scatterer_x`, `scatterer_y` (m), `scatterer_amplitude` and `scatterer_target`.
    """
    found, summaries = search_in_strips(
        _search_strip, profiles, parameters, tasks, extent=parameters.max_length, along_track=True
    )
    counts, drifts, ratios = zip(*summaries, strict=True)
    rows = [each.detail for each in found[: parameters.max_targets]]
    estimates = estimates_dataset(profiles, rows, STEADY_VARIABLES, scatterer_variables(profiles, rows))
    note(estimates, *stopped_by_count(len(rows), parameters.max_targets, "bodies"))
    if max(counts) >= parameters.max_scatterers > 1:
        note(estimates, f"The fit stopped at {max(counts)} points. Raise 'max_scatterers' to go on.")
    return note(estimates, *clutter_note(profiles, max(ratios)), *drift_note(drifts), *dominant_causes(rows))


def _search_strip(profiles: xr.Dataset, strip: RangeStrip, parameters: ShipParameters, _: Tasks) -> Findings:
    """The strip's bodies. Its summary is the count of their points, the track's drift and the clutter."""
    data = Profiles.of(profiles)
    clutter = ClutterSpectrum.of(profiles)
    find = partial(_find_bodies, clutter.whitened(data), strip, parameters)
    scene = calibrated(find, Geometry.of(profiles), parameters.tolerance)
    found = [target.finding(row) for target, row in zip(scene.targets, scene.body_rows(), strict=True)]
    count = sum(len(each.detail["scatterer_x"]) for each in found)
    return Findings(found, (count, scene.calibration.drift, clutter.ratio))


def _find_bodies(
    profiles: Profiles, strip: RangeStrip, limits: ShipParameters, geometry: Geometry
) -> list[Target]:
    model = strip_model(profiles, geometry, strip, limits, accelerating=False)
    search = Search.plan(profiles, model, limits, strip)
    finder = BodyFinder(profiles=profiles, search=search, limits=limits, strip=strip, residual=profiles)
    fleet, doubted = finder.empty, []
    most = limits.max_targets
    if profiles.passband:
        most = min(most, limits.max_clutter_points or MOST_ON_GROUND)
    while len(fleet) < most and len(fleet.states) < limits.max_scatterers:
        thorough = limits.exhaustive or (strip.last_resort and not len(fleet))
        seed = strongest_candidate(
            finder.residual, search, limits, finder.floor(fleet), thorough=thorough, crowded=True
        )
        if seed is None:
            break
        grown = finder.absorb(finder.start_body(fleet, model.states(seed.parameters[None])[0]))
        if grown.score < fleet.score + finder.least(fleet):
            break
        if seed.snr <= search.detection_threshold and not finder.clears(grown, seed):
            break
        fleet, finder.residual = grown, finder.residual_of(grown)
        if seed.ambiguous:
            doubted.append(seed.history)
    if not len(fleet):
        return []
    fleet = finder.centred(fleet)
    histories = model.ranges(fleet.model.means @ fleet.states)[0]
    ambiguous = {int(np.abs(histories - history).mean(axis=1).argmin()) for history in doubted}
    bodies = describe_bodies(fleet, finder.residual_of(fleet), finder.noise(fleet), ambiguous)
    bodies = doubted_in_clutter(bodies, profiles, stopped=most < limits.max_targets and len(fleet) >= most)
    return [
        replace(body, doubt=MAY_BE_PART) if _may_be_part(index, bodies, fleet, finder) else body
        for index, body in enumerate(bodies)
    ]


def _may_be_part(body: int, bodies: list[Target], fleet: Fleet, finder: BodyFinder) -> bool:
    """Whether it lies in a crowd of bodies, or beside one that fits badly, as the parts of a rocking ship do."""
    near = [
        other
        for index, other in enumerate(bodies)
        if index != body and finder.within_reach(fleet, body, index)
    ]
    return len(near) > 1 or any(other.misfit.cause for other in near)
