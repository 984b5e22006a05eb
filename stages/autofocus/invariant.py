"""The four space-invariant methods, for any data whose rows an operator images."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.contract import Parameters
from sarflow.stages.kernels import autofocus
from sarflow.stages.kernels.operators import Operator

NOT_SHARPER = (
    "Autofocus did not make the image sharper (entropy {:.3f} to {:.3f}), so no correction is applied."
)


class Invariant(Parameters):
    algorithm: Literal["pga", "wpga", "entropy", "sparse"] = "wpga"
    """Phase gradient, weighted phase gradient, least entropy, or a soft threshold with phase updates."""
    iterations: int = Field(30, ge=1, le=10_000)
    """Of the sparse method."""
    order: int = Field(24, ge=2, le=200)
    """Of the Legendre series that the entropy method fits."""


def common_phase(data: NDArray, operator: Operator, parameters: Invariant) -> NDArray:
    """The phase error (pulse,) that `data` (row, pulse) hold."""
    data = unit_scaled(data)
    if not data.any():
        return np.zeros(data.shape[1])
    if parameters.algorithm == "sparse":
        return autofocus.sparse(data, operator, parameters.iterations)
    if parameters.algorithm == "entropy":
        # Low orders first: they hold most of an error, and have the fewest false minima.
        phase = None
        for order in sorted({min(4, parameters.order), parameters.order}):
            phase = autofocus.least_entropy(data, operator, order, phase, iterations=80)
        return np.asarray(phase)
    return autofocus.phase_gradient(data, operator, weighted=parameters.algorithm == "wpga")


def unit_scaled(data: NDArray) -> NDArray:
    """With the largest sample 1, so that fourth powers stay within single precision."""
    return np.ascontiguousarray(data / np.float32(np.abs(data).max(initial=0) or 1))
