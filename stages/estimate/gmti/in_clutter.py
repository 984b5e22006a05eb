"""The `refined` estimate of movers in ground clutter: maximum likelihood on whitened data."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.detect.cfar import COLUMNS, Detection, Detector
from sarflow.stages.detect.limits import GmtiLimits
from sarflow.stages.detect.strips import Findings, RangeStrip, search_in_strips
from sarflow.stages.errors import InputError
from sarflow.stages.estimate.budget import dominant_causes
from sarflow.stages.estimate.gmti.calibration import BEAM_SPREADS, Calibration
from sarflow.stages.estimate.gmti.clean import LEFTOVER_SHARE
from sarflow.stages.estimate.gmti.finder import BodyLimits
from sarflow.stages.estimate.gmti.target import FROM_PLACE, Target
from sarflow.stages.estimate.gmti.vehicles import is_near
from sarflow.stages.estimate.gmti.vetting import Fitted, Vetting
from sarflow.stages.estimate.rows import (
    OUTSIDE_BEAM,
    STEADY_VARIABLES,
    STILL,
    Row,
    add_flag,
    scatterer_variables,
    withhold,
)
from sarflow.stages.estimate.tolerances import Budget
from sarflow.stages.estimates import STOPPED, estimates_dataset
from sarflow.stages.kernels.detection import explained_at_rest
from sarflow.stages.labels import note
from sarflow.stages.model.clutter import Canceller, Training
from sarflow.stages.model.motion import ALONG, Movers
from sarflow.stages.model.profiles import Profiles
from sarflow.stages.model.whitened import WhitenedProfiles
from sarflow.stages.quantities import Decibels, Metres

BLIND_SPEED = "another place along track, at another radial velocity, fits as well"
_RIVAL_ERRORS = 4.5  # a rival place further off than this is not covered by the standard error
_GHOST_SHARE = 0.5  # of the threshold: a detection that has fallen below it was a stronger target's ghost
_GROUND_LOSS = 0.5  # a direction in which the filter passes less holds ground above the noise
_STEADY_GROUND = 0.02  # of its energy, by which a real scatterer at rest departs from a point
_TILE_CELLS = 64


class ClutterFit(Budget):
    max_targets: int = Field(100, ge=1, le=10_000)
    """Most movers to find."""
    max_still: int = Field(16, ge=0, le=10_000)
    """Most still points to fit in each strip, brightest first."""
    passes: int = Field(3, ge=1, le=100)
    """Most rounds of fitting. After each, the detector runs again on the residual; 1 fits the detections alone."""
    dynamic_range_db: Decibels = Field(35.0, gt=0, le=200)
    """Points this far below the strongest are not sought (dB): no model of a pulse is better than that."""
    max_length: Metres = Field(20.0, ge=0, le=1e5)
    """Longest vehicle (m). Points within it that share one velocity are one target; 0 keeps all apart."""
    max_scatterers: int = Field(12, ge=1, le=2000)
    """Most points to fit on one vehicle."""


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
    if lacking := [name for name in COLUMNS[2:6] if name not in detections.variables]:
        raise InputError(f"the detections have no '{lacking[0]}'. Give them {', '.join(COLUMNS[2:6])}.")
    limits = GmtiLimits(
        **{key: detections.attrs[key] for key in GmtiLimits.model_fields if key in detections.attrs}
    )
    trained = cancelled.drop_vars(profiles.variables, errors="ignore").compute()
    search = partial(_fit_strip, _Given(trained, detections.compute(), parameters))
    found, crowded = search_in_strips(
        search, profiles, limits, tasks, extent=parameters.max_length, along_track=True
    )
    movers = [each.detail for each in found if not each.detail["still"]]
    rows = movers[: parameters.max_targets] + [each.detail for each in found if each.detail["still"]]
    vehicles = any(len(row["scatterer_x"]) > 1 for row in rows)
    estimates = estimates_dataset(
        profiles, rows, STEADY_VARIABLES, scatterer_variables(profiles, rows) if vehicles else None
    )
    if len(movers) >= parameters.max_targets > 1:
        note(
            estimates, f"{STOPPED} at {parameters.max_targets} movers. Raise 'max_targets' to look for more."
        )
    if any(crowded):
        note(estimates, *sorted({each for notes in crowded for each in notes}))
    return note(estimates, *dominant_causes(rows))


@dataclass(frozen=True)
class _Given:
    trained: xr.Dataset  # what the canceller added to the profiles
    detections: xr.Dataset
    parameters: ClutterFit


def _fit_strip(
    given: _Given, profiles: xr.Dataset, strip: RangeStrip, limits: GmtiLimits, _: Tasks
) -> Findings:
    """The strip's targets. Its summary is its notes."""
    detector = Detector.of(profiles, Canceller.of(given.trained), strip, limits)
    starts = _starts(given.detections, detector)
    if not starts:
        return Findings([], [])
    gates = detector.bank.gates
    if "clutter_covariance" in given.trained.variables:
        training = Training.stored_in(given.trained)
    else:
        training = gates.retrained(gates.spectra(gates.samples), _TILE_CELLS)
    scene = _Scene(detector, given.parameters, Profiles.of(profiles), training)
    scene.threshold = 10 ** (float(given.detections.get("threshold_db", 14.0)) / 10)
    for number in range(1, given.parameters.passes + 1):
        if not scene.add(starts):
            break
        scene.retrain()
        scene.refit()
        starts = scene.detect() if number < given.parameters.passes else []
    return Findings([each.target.finding(each.row) for each in scene.found], scene.notes)


def _starts(detections: xr.Dataset, detector: Detector) -> list[Detection]:
    """The detections that lie in the detector's strip and segment, in its own slow time."""
    model = detector.bank.model
    geometry, whole = model.geometry, model.whole or model.geometry
    column = {name: np.atleast_1d(detections[name].values).astype(float) for name in COLUMNS[2:6]}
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


@dataclass
class _Found:
    fitted: Fitted
    target: Target
    row: Row


@dataclass
class _Scene:
    """One strip's targets, and the echo without them."""

    detector: Detector
    parameters: ClutterFit
    residual: Profiles
    training: Training
    threshold: float = 0.0
    found: list[_Found] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _weights: dict[int, NDArray] = field(default_factory=dict)

    @property
    def model(self) -> Movers:
        return self.detector.bank.model

    def add(self, starts: list[Detection]) -> bool:
        """Fit and subtract each start that still stands out. Says whether any did."""
        known = len(self.found)
        for start in starts:
            still = sum(each.row["still"] for each in self.found)
            if len(self.found) - still >= self.parameters.max_targets:
                break
            if start.at_rest and still >= self.parameters.max_still:
                continue
            strongest = max((each.fitted.snr for each in self.found), default=0.0)
            least = max(self.threshold, strongest * 10 ** (-self.parameters.dynamic_range_db / 10))
            vetting = self._vetting(self.residual, start.state)
            if vetting.snr(start.state[None])[0] < _GHOST_SHARE * least:
                continue
            fitted = vetting.point(start.state)
            if fitted.snr < least or self._is_leftover(fitted, vetting):
                continue
            found = self._described(vetting, fitted)
            if not found.row["still"] and self.parameters.max_length:
                vehicle = vetting.vehicle(found.fitted)
                found = found if vehicle is found.fitted else self._described(vetting, vehicle)
            histories, weights = found.fitted.points
            self.residual = self.residual.plus(histories, -weights)
            self.found.append(found)
        return len(self.found) > known

    def retrain(self) -> None:
        """Without the movers. Bright ground stays in, so that the null is deep enough for it."""
        ground, gates = self.residual, self.detector.bank.gates
        for each in self.found:
            if each.row["still"]:
                ground = ground.plus(*each.fitted.points)
        self.training, self._weights = gates.retrained(gates.spectra(self._gates_of(ground)), _TILE_CELLS), {}

    def refit(self) -> None:
        for index, each in enumerate(self.found):
            alone = self.residual.plus(*each.fitted.points)
            self.found[index] = self._described(self._vetting(alone, each.fitted.state), each.fitted)
            histories, weights = self.found[index].fitted.points
            self.residual = alone.plus(histories, -weights)

    def detect(self) -> list[Detection]:
        gates = self.detector.bank.gates
        spectra = gates.filtered(gates.spectra(self._gates_of(self.residual)), self.training, times=2)
        return self.detector.detect(gates.from_spectra(spectra))[0]

    def _gates_of(self, profiles: Profiles) -> NDArray:
        return profiles.samples[:, :: profiles.oversampling].reshape(self.detector.bank.gates.samples.shape)

    def _vetting(self, profiles: Profiles, state: NDArray) -> Vetting:
        gates, spans = self.detector.bank.gates, self.detector.bank.limits
        history = self.model.ranges(state[None])[0][0]
        tile = int(self.training.tiles(np.array(gates.slant_range(history))))
        covariance = self.training.covariances[tile]
        if tile not in self._weights:
            self._weights[tile] = gates.canceller.weights(covariance, gates.frame.doppler)
        reach = self.parameters.max_length + _BESIDE_CELLS * profiles.resolution
        whitened = WhitenedProfiles.about(
            profiles, history, reach, gates, self._weights[tile], covariance.noise
        )
        shared = BodyLimits.model_fields.keys() & ClutterFit.model_fields.keys()
        limits = BodyLimits(
            max_radial_velocity=spans.max_radial_velocity,
            max_along_track_velocity=spans.max_along_track_velocity,
            **{key: getattr(self.parameters, key) for key in shared},
        )
        return Vetting(whitened, self.model, limits)

    def _is_leftover(self, fitted: Fitted, vetting: Vetting) -> bool:
        """Whether it is only what the model of a stronger mover missed."""
        history = fitted.points[0][0]
        return any(
            fitted.snr < LEFTOVER_SHARE * each.fitted.snr
            and is_near(each.fitted.state, history, vetting.finder)
            for each in self.found
            if not each.row["still"] and (each.target.misfit.cause or len(each.fitted.body.states) > 1)
        )

    def _described(self, vetting: Vetting, fitted: Fitted) -> _Found:
        fitted, target = vetting.refitted(fitted)
        geometry, tolerances = self.model.geometry, self.parameters.tolerance
        row = target.row(tolerances, Calibration(geometry, tolerances.track).track_modes(geometry.time))
        still_snr, offset, loss = vetting.at_rest(target)
        to_local = target.snr / fitted.snr
        at_rest = explained_at_rest((fitted.snr - still_snr) * to_local, target.snr, _STEADY_GROUND)
        in_beam = target.in_doppler_band and abs(offset) < BEAM_SPREADS * self.model.offset_spread
        row["debug"] = (fitted.snr, still_snr, offset, loss, to_local)
        if at_rest and (in_beam or loss < _GROUND_LOSS):
            row["still"] = True
            add_flag(row, STILL)
            return _Found(fitted, target, row)
        if at_rest:
            add_flag(row, OUTSIDE_BEAM)
        target.mark_doubts(row)
        gaps = np.abs(np.array(fitted.rival_places) - target.state[ALONG])
        if (gaps > _RIVAL_ERRORS * np.hypot(row["x_position_std"], row["y_position_std"])).any():
            withhold(row, *FROM_PLACE, reason=BLIND_SPEED)
        return _Found(fitted, target, row)


_BESIDE_CELLS = 3
