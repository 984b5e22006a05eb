"""The `refined` estimate of movers in ground clutter: maximum likelihood on whitened data."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from sarflow.stages.clutter.balance import LEFT_UNBALANCED
from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.detect.cfar import Detection, Detector
from sarflow.stages.detect.limits import GmtiLimits
from sarflow.stages.detect.strips import Findings, RangeStrip, search_in_strips
from sarflow.stages.errors import InputError
from sarflow.stages.estimate.budget import dominant_causes
from sarflow.stages.estimate.gmti.clutter_scene import ClutterFit, ClutterScene
from sarflow.stages.estimate.rows import (
    STEADY_VARIABLES,
    scatterer_variables,
    stopped_by_clutter,
    stopped_by_count,
)
from sarflow.stages.estimates import estimates_dataset
from sarflow.stages.labels import note
from sarflow.stages.model.clutter import Canceller, Training
from sarflow.stages.model.motion import ALONG
from sarflow.stages.model.profiles import Profiles

_NEEDED = ("x_position", "y_position", "along_track_velocity", "cross_track_velocity")
_USUAL_THRESHOLD_DB = 14.0  # for detections that state none
_ROUGH_GROUND = (
    "The ground is rough, and only its brightest points are listed. "
    "A mover with next to no radial velocity is found only if it outshines them."
)


@stage(lazy=True)
def fit_in_clutter(
    profiles: xr.Dataset,
    cancelled: xr.Dataset,
    detections: xr.Dataset,
    parameters: ClutterFit,
    tasks: Tasks = IN_PLACE,
) -> xr.Dataset:
    """Fit each detection's place and constant velocity by maximum likelihood in clutter.

    The fit is that of `fit_movers`, on the balanced `profiles`, and maximises |s^H R^-1 x|^2 / (s^H R^-1 s).
    R^-1 is the filter that made `cancelled`, trained again once the movers are subtracted. Rival places along
    track and rival Doppler folds are fitted too. The spans and the threshold are those of the detector.
    A wide swath is cut into strips, and a long pass into segments; each is a task that reads its own gates.

    Returns `estimates` on `target` as `fit_movers` does (m, m/s; radial is positive toward the radar).
    `snr_db` is over clutter and noise. Bright ground is marked `still`.
    """
    if lacking := [name for name in _NEEDED if name not in detections.variables]:
        raise InputError(f"the detections have no '{lacking[0]}'. Give them {', '.join(_NEEDED)}.")
    spans = {key: value for key, value in detections.attrs.items() if key in GmtiLimits.model_fields}
    trained = cancelled.drop_vars(list(profiles.variables), errors="ignore").compute()
    search = partial(_fit_strip, _Given(trained, detections.compute(), parameters))
    found, stopped = search_in_strips(
        search, profiles, GmtiLimits(**spans), tasks, extent=parameters.max_length, along_track=True
    )
    movers = [each.detail for each in found if not each.detail["still"]]
    rows = movers[: parameters.max_targets] + [each.detail for each in found if each.detail["still"]]
    has_vehicle = any(len(row["scatterer_x"]) > 1 for row in rows)
    points = scatterer_variables(profiles, rows) if has_vehicle else None
    estimates = estimates_dataset(profiles, rows, STEADY_VARIABLES, points)
    note(estimates, *stopped_by_count(len(movers), parameters.max_targets, "movers"))
    if any(stopped):
        one_channel = profiles.sizes.get("channel", 1) == 1
        note(estimates, stopped_by_clutter(profiles, "max_clutter_points") if one_channel else _ROUGH_GROUND)
    return note(estimates, *dominant_causes(rows))


@dataclass(frozen=True)
class _Given:
    trained: xr.Dataset  # what the canceller added to the profiles
    detections: xr.Dataset
    parameters: ClutterFit


def _fit_strip(
    given: _Given, profiles: xr.Dataset, strip: RangeStrip, limits: GmtiLimits, _: Tasks
) -> Findings:
    """The strip's targets. Its summary says whether bright ground stopped the search."""
    detector = Detector.of(profiles, Canceller.of(given.trained), strip, limits)
    starts, gates = _starts(given.detections, detector), detector.bank.gates
    if not starts:
        return Findings([], False)
    if "clutter_covariance" in given.trained.variables:
        training = Training.stored_in(given.trained)
    else:
        training = gates.training(gates.spectra(gates.samples))
    threshold = 10 ** (float(given.detections.get("threshold_db", _USUAL_THRESHOLD_DB)) / 10)
    scene = ClutterScene(detector, given.parameters, Profiles.of(profiles), training, threshold)
    for number in range(1, given.parameters.passes + 1):
        if not scene.add(starts):
            break
        scene.retrain()
        starts = scene.detect() if number < given.parameters.passes else []
    rows = scene.rows(balanced=not profiles.attrs.get(LEFT_UNBALANCED))
    found = [each.target.finding(row) for each, row in zip(scene.found, rows, strict=True)]
    if not strip.segment:  # the strips meet at the whole echo's slow time 0
        found = [each._replace(slant_range=each.detail["slant_range"]) for each in found]
    return Findings(found, scene.stopped)


def _starts(detections: xr.Dataset, detector: Detector) -> list[Detection]:
    """The detections that lie in the detector's strip and segment, in its own slow time."""
    model = detector.bank.model
    geometry, whole = model.geometry, model.whole or model.geometry
    column = {name: np.atleast_1d(detections[name].values).astype(float) for name in _NEEDED}
    velocity = whole.vector(column["along_track_velocity"], column["cross_track_velocity"])[:, :2]
    position = np.column_stack([column["x_position"], column["y_position"]]) + velocity * model.epoch
    axes = np.column_stack([geometry.along, geometry.across])[:2]
    states = np.column_stack(
        [(position - geometry.centre[:2]) @ axes, velocity @ axes, np.zeros(len(position))]
    )
    at_rest = np.broadcast_to(detections.get("at_rest", False), len(states))
    ranges, (near, far) = model.rates(states)[0][:, 0], detector.strip.searched
    inside = (ranges >= near) & (ranges <= far)
    if detector.strip.segment:
        inside &= np.abs(states[:, ALONG]) < model.place_span[0]
    return [Detection(states[index], np.nan, bool(at_rest[index])) for index in np.flatnonzero(inside)]
