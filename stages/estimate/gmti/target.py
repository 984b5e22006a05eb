"""A fitted ground target, and its row of the estimates with both errors."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sarflow.stages.detect.placement import Placement
from sarflow.stages.detect.strips import Finding
from sarflow.stages.estimate.budget import Sensitivity
from sarflow.stages.estimate.misfit import Misfit
from sarflow.stages.estimate.rows import MAY_BE_GROUND, UNCANCELLED, Row, add_flag, mark_doubts, withhold
from sarflow.stages.estimate.tolerances import Tolerances
from sarflow.stages.kernels.detection import DECISIVE, explained_at_rest
from sarflow.stages.model.clutter_spectrum import in_clutter_band
from sarflow.stages.model.likelihood import fit_history
from sarflow.stages.model.motion import ALONG, ALONG_VELOCITY, QUANTITIES, Movers, StillPoints
from sarflow.stages.model.profiles import Profiles

BY_GRATING_LOBE = (
    "the channels disagree with a target abreast: sparse baselines place it, unless they are unbalanced"
)
FROM_PLACE = ("radial_velocity", "cross_track_velocity", "x_position")
STILL_PHASE = 1e-5  # rad^2: a smaller departure from a still history is not held to be motion
WITHIN_CHANCE = 4.5  # log-likelihood of three standard errors
_SLOWEST_PASS = 0.1  # of the platform's speed; a target that keeps pace with it is never crossed
_RIVAL_ERRORS = 4.5  # a rival speed further off than this is not covered by the standard error


class Scatterers(NamedTuple):
    states: NDArray  # (point, 5)
    amplitudes: NDArray


@dataclass(frozen=True, kw_only=True)
class Target:
    """A point, or a rigid body as its anchor."""

    model: Movers
    parameters: NDArray
    errors: NDArray  # of QUANTITIES, in white noise of the power `noise`
    gains: NDArray  # (row,)
    energy: float
    noise: float
    resolution: float  # m
    misfit: Misfit
    ambiguous: bool = False  # another Doppler ambiguity fits as well
    rival_speeds: NDArray = field(default_factory=lambda: np.empty(0))  # along track, that fit nearly as well
    placement: Placement | None = None
    scatterers: Scatterers | None = None
    doubt: str = ""  # a flag from the fit

    @cached_property
    def state(self) -> NDArray:
        return self.model.states(self.parameters[None])[0, 0]

    @cached_property
    def history(self) -> NDArray:
        return self.model.ranges(self.state[None])[0][0]

    @cached_property
    def values(self) -> dict[str, float]:
        return dict(zip(QUANTITIES, self.model.quantities(self.state), strict=True))

    @property
    def snr(self) -> float:
        """Over the noise and clutter around it."""
        return self.energy / self.misfit.background

    @property
    def in_doppler_band(self) -> bool:
        """A radar's PRF covers the Doppler band of its beam, so a still point beyond that band is unlikely."""
        interval = np.diff((self.model.whole or self.model.geometry).time).min()
        return abs(self.values["radial_velocity"]) * self.model.wavenumber * interval <= np.pi

    @cached_property
    def at_rest(self) -> tuple[NDArray, NDArray, float]:
        """The still point with the nearest history: its offsets, its history, and the phase error left (rad^2)."""
        still = StillPoints(self.model.geometry, self.model.wavenumber, self.model.max_speed)
        negligible = max(WITHIN_CHANCE / self.snr, STILL_PHASE)
        place, error = fit_history(
            still, self.state[:2], self.history, still.wavenumber, self.gains**2, negligible
        )
        return place, still.ranges(still.states(place[None])[0])[0][0], error

    @property
    def is_exactly_still(self) -> bool:
        """Whether a still point on the track as it is recorded explains the history."""
        return explained_at_rest(self.at_rest[2] * self.snr, self.snr, STILL_PHASE)

    @property
    def slant_range(self) -> float:
        """At the slow time 0 of its own pulses."""
        return float(self.model.rates(self.state)[0][0])

    @property
    def crossing(self) -> float:
        """When the middle of the beam crosses it, in the whole echo's slow time."""
        speed = self.model.geometry.speed
        passing = max(speed - self.state[ALONG_VELOCITY], _SLOWEST_PASS * speed)
        return self.model.epoch + self.state[ALONG] / passing

    def finding(self, row: Row) -> Finding:
        """Its row, with what settles the seams of a search."""
        strongest, geometry = self.energy, self.model.geometry
        if self.scatterers:
            strongest = min(
                strongest, np.abs(self.scatterers.amplitudes).max() ** 2 * (self.gains @ self.gains)
            )
        pulses = len((self.model.whole or geometry).time)
        return Finding(self.slant_range, strongest, row, self.crossing, row["range_history"][:pulses])

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity.of(
            self.model, self.parameters, self.gains, self.energy / self.noise, self.resolution
        )

    @cached_property
    def standard_errors(self) -> NDArray:
        """For the local background, and widened by the misfit."""
        hidden = np.hstack(
            [
                self.sensitivity.by_phase @ self.misfit.phase_modes,
                self.sensitivity.by_amplitude @ self.misfit.amplitude_modes,
            ]
        )
        return np.sqrt(self.errors**2 * self.misfit.level / self.noise + (hidden**2).sum(axis=1))

    def row(self, tolerances: Tolerances, track_modes: NDArray, channel_phase: float = 0.0) -> Row:
        """Its values, with both errors. `track_modes` (pulse, mode) are what sway may have left in its range.

        `channel_phase` (rad rms) is what the channels may be unbalanced by.
        """
        cell = self.resolution if tolerances.range is None else tolerances.range
        filled = tolerances.model_copy(update={"offset": self._unknown_offset(tolerances), "range": cell})
        shares = self.sensitivity.shares(track_modes, filled)
        if channel_phase:
            shares["channel_phase"] = self.sensitivity.channel_share(channel_phase)
        systematic = np.linalg.norm(list(shares.values()), axis=0)
        points = self.state[None] if self.scatterers is None else self.scatterers.states
        whole, states = self.model.in_whole(np.vstack([self.state, points]))
        row: Row = dict(self.values)
        row.update(zip((f"{name}_std" for name in QUANTITIES), self.standard_errors, strict=True))
        row.update(zip((f"{name}_systematic" for name in QUANTITIES), systematic, strict=True))
        row.update(
            snr_db=10 * np.log10(self.energy / self.noise),
            misfit=self.misfit.excess,
            range_history=whole.ranges(states[:1])[0][0],
            shares=shares,
            still=False,
        )
        if self.scatterers:
            positions = whole.geometry.point(*states[1:, :2].T)
            row.update(
                scatterer_x=positions[:, 0],
                scatterer_y=positions[:, 1],
                scatterer_amplitude=np.abs(self.scatterers.amplitudes),
                scatterer_history=whole.ranges(states[1:])[0],
            )
        add_flag(row, self.doubt)
        add_flag(row, self.misfit.cause)
        if not self.model.accelerating:
            withhold(row, "radial_acceleration")
        return row

    def mark_doubts(self, row: Row) -> None:
        """Withhold from a mover's row what the data do not determine."""
        gaps = np.abs(self.rival_speeds - row["along_track_velocity"])
        rivalled = bool((gaps > _RIVAL_ERRORS * row["along_track_velocity_std"]).any())
        mark_doubts(
            row, self.model, accelerating=self.model.accelerating, ambiguous=self.ambiguous, rivalled=rivalled
        )
        if self.model.placed and self.placement and self.placement.sparse:
            add_flag(row, BY_GRATING_LOBE)
            if np.count_nonzero(self.placement.losses < DECISIVE) > 1:
                withhold(row, *FROM_PLACE)

    def _unknown_offset(self, tolerances: Tolerances) -> float:
        """The rms offset along track that the echo leaves open."""
        prior = self.model.offset_spread if tolerances.offset is None else tolerances.offset
        if self.model.placed:
            return prior if self.placement and self.placement.sparse else 0.0
        return self.placement.spread(prior) if self.placement and not self.misfit.cause else prior


def doubted_in_clutter(targets: list[Target], profiles: Profiles, *, stopped: bool) -> list[Target]:
    """With a flag on those that an estimator for one channel cannot vouch for. `stopped` says that ground abounds."""

    def doubt(target: Target) -> str:
        if profiles.passband and len(target.model.geometry.receiver) > 1:
            return UNCANCELLED
        return MAY_BE_GROUND if stopped and in_clutter_band(profiles, target.history[None])[0] else ""

    return [replace(each, doubt=each.doubt or doubt(each)) for each in targets]
