"""How far a platform strays from the straight line of a stripmap pass, and what that adds to each range."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from sarflow.stages.labels import label

_SINE_STEP = 1e-3  # of a finite difference
_STEEPEST = 0.98  # sine of the depression: a range that is too short to reach the ground looks this far down


@dataclass(frozen=True)
class Sway:
    """The track about its line. The ground is level with the scene centre."""

    offsets: NDArray  # (pulse, 3), m: along the line, level toward the scene, and upward square to both
    clearance: NDArray  # (pulse,): of the line over the ground (m)
    climb: float  # sine of the line's slope

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Sway":
        variables = dataset.variables
        return cls(variables["sway"].values, variables["clearance"].values, variables["climb"].values.item())

    def variables(self) -> dict[str, xr.Variable]:
        variables = {"sway": (("pulse", "sway_axis"), self.offsets), "clearance": ("pulse", self.clearance)}
        labelled = label(
            xr.Dataset(variables | {"climb": self.climb}),
            sway=("m", "track less its straight line: along it, toward the scene, and up"),
            clearance=("m", "height of that line over the ground"),
            climb=("1", "sine of that line's slope"),
        )
        return {str(name): each for name, each in labelled.variables.items()}

    def at_pulses(self, pulses: slice | NDArray) -> "Sway":
        return replace(self, offsets=self.offsets[pulses], clearance=self.clearance[pulses])

    def sight(self, ranges: NDArray, sines: ArrayLike) -> tuple[NDArray, NDArray]:
        """The level and upward parts (pulse, range) of the unit vector to the ground, at these sines of squint."""
        cosines = np.sqrt(1 - np.square(sines))
        downward = self.clearance[:, None] / np.maximum(ranges, 1e-9) + self.climb * np.asarray(sines)
        upward = -np.clip(downward / np.sqrt(1 - self.climb**2), -_STEEPEST * cosines, _STEEPEST * cosines)
        return np.sqrt(cosines**2 - upward**2), upward

    def extra_range(self, ranges: NDArray, sines: ArrayLike) -> NDArray:
        """How much farther (pulse, range; m) the ground lies from the track than from abreast of it on the line."""
        level, upward = self.sight(ranges, sines)
        sideways, heave = self.offsets[:, 1:2], self.offsets[:, 2:]
        change = sideways**2 + heave**2 - 2 * ranges * (sideways * level + heave * upward)
        return np.sqrt(np.abs(ranges**2 + change)) - np.abs(ranges)

    def across_the_beam(self, ranges: NDArray, sines: NDArray) -> tuple[NDArray, NDArray]:
        """The linear and quadratic coefficients (m) of `extra_range` in the sine's offset from these."""
        behind, middle, ahead = (self.extra_range(ranges, sines + side * _SINE_STEP) for side in (-1, 0, 1))
        return (ahead - behind) / (2 * _SINE_STEP), (ahead - 2 * middle + behind) / (2 * _SINE_STEP**2)
