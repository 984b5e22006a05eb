"""The targets of one strip in clutter: fitting and subtracting them, and telling bright ground from movers."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.contract import Parameters
from sarflow.stages.detect.cfar import Detection, Detector
from sarflow.stages.estimate.gmti.calibration import BEAM_SPREADS, Calibration
from sarflow.stages.estimate.gmti.clean import LEFTOVER_SHARE
from sarflow.stages.estimate.gmti.finder import BodyLimits
from sarflow.stages.estimate.gmti.target import FROM_PLACE, Target
from sarflow.stages.estimate.gmti.vehicles import is_near
from sarflow.stages.estimate.gmti.vetting import Fitted, Vetting
from sarflow.stages.estimate.misfit import DISCORDANT
from sarflow.stages.estimate.rows import MAY_BE_GROUND, OUTSIDE_BEAM, STILL, Row, add_flag, withhold
from sarflow.stages.estimate.tolerances import ArrayTolerances
from sarflow.stages.kernels.detection import explained_at_rest
from sarflow.stages.kernels.signal import power
from sarflow.stages.model.clutter import Training
from sarflow.stages.model.clutter_gates import ClutterGates
from sarflow.stages.model.motion import ALONG, Movers
from sarflow.stages.model.profiles import Profiles
from sarflow.stages.model.whitened import WhitenedProfiles
from sarflow.stages.quantities import Decibels, Metres

BLIND_SPEED = "another place along track, at another radial velocity, fits as well"
NEARLY_CANCELLED = (
    "DPCA cancels nearly all of so slow a mover, and its errors may be too small; STAP keeps more"
)
UNBALANCED = "the channels disagree on another mover, so this one's place and radial velocity may be off"
_NULLED = 0.03  # of its energy: below this, the likelihood is far from quadratic
_RIVAL_ERRORS = 4.5  # a rival place further off than this is not covered by the standard error
_MODEL_ERROR = 1e-7  # of a target's energy
_GHOST_SHARE = 0.5  # of the threshold: a detection that has fallen below it was a stronger target's ghost
_BESIDE_CELLS = 10  # that the test for misfit reads on each side
_GROUND_LOSS = 0.7  # a direction in which the filter passes less holds ground above the noise
_QUIET_BAND = 10.0  # clutter this far over the weakest Doppler leaves noise alone there
_STEADY_GROUND = 0.02  # of its energy, by which a real scatterer at rest departs from a point
_ROUGH = 3  # bright still points, which Gaussian ground does not have
_PULLED_SHARE = 0.3  # of the energy of rough ground's brightest cells, that one still point explains at least
_PULLED_EVIDENCE = 40.0  # log-likelihood for motion, that such neighbours can fake
_OUTSHINES = 2.0  # times the brightest ground's SNR


class ClutterFit(Parameters):
    tolerance: ArrayTolerances = ArrayTolerances()
    """A table of `track`, `acceleration`, `offset`, `range` and `channel_phase`: what the echo cannot show."""
    max_targets: int = Field(100, ge=1, le=10_000)
    """Most movers to find."""
    max_clutter_points: int = Field(12, ge=1, le=10_000)
    """Most points of bright ground to fit in a strip. Weaker targets are then sought only where it is cancelled."""
    passes: int = Field(3, ge=1, le=100)
    """Most rounds of fitting. After each, the detector runs again on the residual; 1 fits the detections alone."""
    dynamic_range_db: Decibels = Field(35.0, gt=0, le=200)
    """Points this far below the strongest are not sought (dB): no model of a pulse is better than that."""
    max_length: Metres = Field(20.0, ge=0, le=1e5)
    """Longest vehicle (m). Points within it that share one velocity are one target; 0 keeps all apart."""
    max_scatterers: int = Field(12, ge=1, le=2000)
    """Most points to fit on one vehicle."""


class AtRest(NamedTuple):
    """The still point whose history is nearest to a target's."""

    snr: float
    offset: float  # m along track
    exposed: bool  # ground is seen in its direction


@dataclass(frozen=True)
class Found:
    fitted: Fitted
    target: Target
    at_rest: AtRest
    exposed: bool  # its own filter passes the ground

    @property
    def evidence(self) -> float:
        """The log-likelihood that the still point loses, against the local background."""
        return (1 - self.at_rest.snr / self.fitted.snr) * self.target.snr

    @property
    def is_explained_at_rest(self) -> bool:
        return explained_at_rest(self.evidence, self.target.snr, _STEADY_GROUND)

    @property
    def could_be_lit(self) -> bool:
        """Whether the still point with its history lies in the beam, or where ground is seen."""
        in_beam = abs(self.at_rest.offset) < BEAM_SPREADS * self.target.model.offset_spread
        return (in_beam and self.target.in_doppler_band) or self.at_rest.exposed

    @property
    def is_still(self) -> bool:
        return self.is_explained_at_rest and self.could_be_lit

    @property
    def is_like_ground(self) -> bool:
        """Whether neighbours at rest could have pulled a still point's fit this far."""
        share = self.at_rest.snr / self.fitted.snr
        weak = self.evidence < _PULLED_EVIDENCE and share > _PULLED_SHARE
        return self.could_be_lit and (weak or (bool(self.target.misfit.cause) and share > 1 - _PULLED_SHARE))


@dataclass
class ClutterScene:
    """One strip's targets, and the echo without them."""

    detector: Detector
    parameters: ClutterFit
    residual: Profiles
    training: Training
    threshold: float
    found: list[Found] = field(default_factory=list)
    stopped: bool = False  # a target that the ground could mimic was passed over
    _weights: dict[int, NDArray] = field(default_factory=dict)

    @property
    def model(self) -> Movers:
        return self.detector.bank.model

    @property
    def gates(self) -> ClutterGates:
        return self.detector.bank.gates

    @property
    def ground(self) -> list[Found]:
        """What is, or may well be, bright ground."""
        return [each for each in self.found if each.is_still or (each.exposed and each.target.misfit.cause)]

    def add(self, starts: list[Detection]) -> bool:
        """Fit and subtract each start that still stands out. Says whether any did."""
        known = len(self.found)
        for start in starts:
            if sum(not each.is_still for each in self.found) >= self.parameters.max_targets:
                break
            if found := self._vetted(start):
                histories, weights = found.fitted.points
                self.residual = self.residual.plus(histories, -weights)
                self.found.append(found)
        return len(self.found) > known

    def retrain(self) -> None:
        """Train without the movers, and fit them again. Bright ground stays in, so that the null is deep enough."""
        ground = self.residual
        for each in self.ground:
            ground = ground.plus(*each.fitted.points)
        # What the model leaves of a very bright target is no clutter, and must not be whitened as such.
        floor = max(power(each.fitted.points[1]).sum() for each in self.found) * _MODEL_ERROR
        trained = self.gates.training(self._spectra(ground), windowed=False)
        self.training = replace(
            trained, covariances=tuple(each.with_floor(floor) for each in trained.covariances)
        )
        self._weights.clear()
        for index, each in enumerate(self.found):
            if not each.is_still:
                alone = self.residual.plus(*each.fitted.points)
                self.found[index] = self._described(self._vetting(alone, each.fitted.state), each.fitted)
                histories, weights = self.found[index].fitted.points
                self.residual = alone.plus(histories, -weights)

    def detect(self) -> list[Detection]:
        """What stronger targets had hidden."""
        if self.stopped and len(self.gates.samples) == 1 and not self._has_quiet_band:
            return []
        spectra = self.gates.filtered(self._spectra(self.residual), self.training, times=2)
        return self.detector.detect(self.gates.from_spectra(spectra))[0]

    def rows(self, *, balanced: bool) -> list[Row]:
        """In the order of `found`."""
        geometry, tolerances, ground = self.model.geometry, self.parameters.tolerance, self.ground
        track_modes = Calibration(geometry, tolerances.track).track_modes(geometry.time)
        brightest = max(each.fitted.snr for each in ground) if len(ground) >= _ROUGH else 0.0
        # An imbalance is the radar's, so what one mover shows of it holds for the weaker ones too.
        unbalanced = any(each.target.misfit.cause == DISCORDANT and not each.exposed for each in self.found)
        channel_phase = 0.0 if balanced else tolerances.channel_phase
        rows = [each.target.row(tolerances, track_modes, channel_phase) for each in self.found]
        for each, row in zip(self.found, rows, strict=True):
            outshone = each.fitted.snr < _OUTSHINES * brightest
            if each.is_still or (outshone and each.is_like_ground):
                row["still"] = True
                add_flag(row, STILL)
                continue
            if unbalanced and each.target.misfit.cause != DISCORDANT:
                add_flag(row, UNBALANCED)
            if each.is_explained_at_rest:
                add_flag(row, OUTSIDE_BEAM)
            if outshone and each.exposed:
                add_flag(row, MAY_BE_GROUND)
            each.target.mark_doubts(row)
            gaps = np.abs(np.array(each.fitted.rival_places) - each.target.state[ALONG])
            if (gaps > _RIVAL_ERRORS * np.hypot(row["x_position_std"], row["y_position_std"])).any():
                withhold(row, *FROM_PLACE, reason=BLIND_SPEED)
        return rows

    def _vetted(self, start: Detection) -> Found | None:
        crowded = len(self.ground) >= self.parameters.max_clutter_points
        if crowded and start.at_rest:
            self.stopped = True
            return None
        strongest = max((each.fitted.snr for each in self.found), default=0.0)
        least = max(self.threshold, strongest * 10 ** (-self.parameters.dynamic_range_db / 10))
        vetting = self._vetting(self.residual, start.state)
        if vetting.snr(start.state[None])[0] < _GHOST_SHARE * least:
            return None
        if crowded and self._is_exposed(vetting, start.state):
            self.stopped = True
            return None
        fitted = vetting.nearest(start.state)
        if start.at_rest and fitted.snr >= least and (found := self._described(vetting, fitted)).is_still:
            return found
        fitted = vetting.best_rival(fitted)
        inside = self.detector.is_inside(np.array(self.gates.slant_range(fitted.points[0][0])))
        if fitted.snr < least or not inside or self._is_leftover(fitted, vetting):
            return None
        found = self._described(vetting, fitted)
        if found.is_still or (found.exposed and len(self.ground) >= _ROUGH) or not self.parameters.max_length:
            return found
        vehicle = vetting.vehicle(found.fitted, on_ground=found.exposed)
        return found if vehicle is found.fitted else self._described(vetting, vehicle)

    def _described(self, vetting: Vetting, fitted: Fitted) -> Found:
        fitted, target = vetting.refitted(fitted)
        if self.gates.canceller.method == "dpca" and vetting.loss(fitted.state) < _NULLED:
            target = replace(target, doubt=NEARLY_CANCELLED)
        snr, offset, loss = vetting.at_rest(target)
        at_rest = AtRest(snr, offset, exposed=loss < _GROUND_LOSS)
        return Found(fitted, target, at_rest, self._is_exposed(vetting, fitted.state))

    def _is_exposed(self, vetting: Vetting, state: NDArray) -> bool:
        """Whether bright ground would pass this point's filter. Several channels null all but its own direction."""
        if len(self.gates.samples) > 1:
            return vetting.ground_share(state) > _PULLED_SHARE and vetting.loss(state) < _GROUND_LOSS
        return vetting.loss(state) < _GROUND_LOSS or not self._has_quiet_band

    @property
    def _has_quiet_band(self) -> bool:
        return all(each.matrices.real.max() > _QUIET_BAND * each.noise for each in self.training.covariances)

    def _is_leftover(self, fitted: Fitted, vetting: Vetting) -> bool:
        """Whether it is only what the model of a stronger mover missed."""
        history = fitted.points[0][0]
        return any(
            fitted.snr < LEFTOVER_SHARE * each.fitted.snr
            and is_near(each.fitted.state, history, vetting.finder)
            for each in self.found
            if not each.is_still and (each.target.misfit.cause or len(each.fitted.body.states) > 1)
        )

    def _spectra(self, profiles: Profiles) -> NDArray:
        return self.gates.spectra(
            profiles.samples[:, :: profiles.oversampling].reshape(self.gates.samples.shape)
        )

    def _vetting(self, profiles: Profiles, state: NDArray) -> Vetting:
        gates, spans = self.gates, self.detector.bank.limits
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
