"""The error budget: how an error in a target's echo moves each of its estimates, to first order."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sarflow.stages.estimate.tolerances import Tolerances
from sarflow.stages.kernels.gauss_newton import damped_inverse
from sarflow.stages.model.likelihood import differentiate
from sarflow.stages.model.motion import ACROSS, ACROSS_ACCELERATION, ALONG, ALONG_VELOCITY, QUANTITIES, Movers

_CAUSES = {
    "track": "sway that the track omits",
    "acceleration": "braking or turning that the model omits",
    "offset": "the unknown place along track",
    "range": "an error in the reference range",
    "channel_phase": "the channels' unknown phases",
}
_EXPLAINED = ("along_track_velocity", "radial_velocity")


@dataclass(frozen=True)
class Sensitivity:
    """The fit of one point, linearised. A body counts as a point at its anchor."""

    model: Movers
    state: NDArray
    by_range: NDArray  # (quantity, row): the change for each metre of range
    by_phase: NDArray  # (quantity, row): for each radian
    by_amplitude: NDArray  # (quantity, row): for a relative change
    by_parameter: NDArray  # (quantity, parameter)
    range_slopes: NDArray  # (row, state)
    true_slopes: NDArray  # (quantity, state)
    sight: NDArray  # along and across

    @classmethod
    def of(
        cls, model: Movers, parameters: NDArray, gains: NDArray, snr: float, resolution: float
    ) -> "Sensitivity":
        parameters = model.off_the_mirror(parameters)
        states, chain = differentiate(model.states, parameters)
        range_slopes = model.ranges(states)[1][0]
        true_slopes = differentiate(model.quantities, states[0])[1]
        gains = gains / max(np.linalg.norm(gains), 1e-300)
        weights, slopes = gains**2, range_slopes @ chain[0]

        # The complex amplitude takes up the mean phase, which leaves the mean range to the envelope.
        phase = model.wavenumber * (slopes - weights @ slopes)
        envelope = np.pi / (np.sqrt(3) * resolution) * slopes
        amplitude = np.zeros(slopes.shape)
        if changes := model.pattern_slopes(states):
            scale = (gains != 0) / np.linalg.norm(model.pattern(states) * (gains != 0))
            for state, change in changes.items():
                amplitude += np.outer(change[0] * scale, chain[0, state])
            amplitude = amplitude - np.outer(gains, gains @ amplitude)
        normal = (phase.T * weights) @ phase + (envelope.T * weights) @ envelope + amplitude.T @ amplitude
        by_parameter = true_slopes @ chain[0]
        answer = by_parameter @ damped_inverse(normal, 10 * model.box(parameters).scale, 1 / snr)
        by_phase = answer @ phase.T * weights
        return cls(
            model=model,
            state=states[0],
            by_range=model.wavenumber * by_phase
            + np.pi / (np.sqrt(3) * resolution) * answer @ envelope.T * weights,
            by_phase=by_phase,
            by_amplitude=answer @ amplitude.T * gains,
            by_parameter=by_parameter,
            range_slopes=range_slopes,
            true_slopes=true_slopes,
            sight=model.rates(states[0])[1],
        )

    def shares(self, track_modes: NDArray, tolerances: Tolerances) -> dict[str, NDArray]:
        """Each tolerance's share of the systematic error of QUANTITIES.

        `track_modes` (pulse, mode) are the errors in range that sway may cause. No tolerance may be None.
        """
        assert tolerances.offset is not None and tolerances.range is not None
        by_pulse = self.by_range.reshape(len(QUANTITIES), -1, len(track_modes)).sum(axis=1)
        time = np.tile(self.model.geometry.time, len(self.model.geometry.receiver))
        # What the fit makes of an acceleration on each axis, less what that changes in truth.
        direct = (self.true_slopes[:, ACROSS_ACCELERATION] - self._carried_back(ACROSS)) / self.sight[ACROSS]
        accelerations = [
            self.by_range @ (self.range_slopes[:, axis] * time**2 / 2)
            - direct * self.sight[axis]
            - self._carried_back(axis)
            for axis in ([ALONG] if self.model.accelerating else [ALONG, ACROSS])
        ]
        if self.model.placed:
            offset = self.by_parameter[:, -1]
        else:
            offset = self.by_range @ self.range_slopes[:, ALONG] - self.true_slopes[:, ALONG]
        return {
            "track": np.linalg.norm(by_pulse @ track_modes, axis=1),
            "acceleration": tolerances.acceleration * np.linalg.norm(accelerations, axis=0),
            "offset": np.hypot(tolerances.offset * offset, self._second_order(tolerances.offset)),
            "range": tolerances.range * np.abs(self.by_range.sum(axis=1)),
        }

    def channel_share(self, phase: float) -> NDArray:
        """The systematic error of QUANTITIES, if each channel's phase is off by this much (rad rms)."""
        by_channel = self.by_phase.reshape(len(QUANTITIES), len(self.model.geometry.receiver), -1).sum(
            axis=-1
        )
        return phase * np.linalg.norm(by_channel, axis=1)

    def _carried_back(self, axis: int) -> NDArray:
        """What a unit acceleration on this axis changes between the whole echo's slow time 0 and the fit's."""
        epoch = self.model.epoch
        return -epoch * self.true_slopes[:, ALONG_VELOCITY + axis] - epoch**2 / 2 * self.true_slopes[:, axis]

    def _second_order(self, offset: float) -> NDArray:
        """The rms error that goes as the square of a Gaussian offset: a range is an arc on the ground."""
        if not offset or self.model.placed:
            return np.zeros(len(QUANTITIES))
        placed = replace(self.model, placed=True)
        moved = placed.moved_along(placed.parameters(self.state[None]), offset * np.array([-1.0, 0.0, 1.0]))
        behind, abreast, ahead = placed.quantities(placed.states(moved)[:, 0])
        return np.sqrt(3) * (behind - 2 * abreast + ahead) / 2


def dominant_causes(rows: list[dict]) -> list[str]:
    """A sentence on what the strongest mover's systematic errors mostly come from, and the keys that set it."""
    movers = [row for row in rows if not row["still"]]
    if not movers:
        return []
    row, clauses = max(movers, key=lambda each: each["snr_db"]), []
    for name in _EXPLAINED:
        if row[f"{name}_systematic"] > row[f"{name}_std"]:
            key = max(row["shares"], key=lambda each: row["shares"][each][QUANTITIES.index(name)])
            clauses.append(f"{name} is limited by {_CAUSES[key]} ('tolerance.{key}')")
    return [f"For the strongest mover, {', and '.join(clauses)}."] if clauses else []
