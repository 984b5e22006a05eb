"""The one maximum-likelihood fit, and the one Cramer-Rao bound (CRB), for any geometry and motion model.

In white noise the likelihood grows with the energy that points on given range histories explain. Their
complex amplitudes enter linearly and are eliminated. The normal matrix that is left steers Gauss-Newton,
and, scaled by the noise, is the Fisher information.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sarflow.stages.kernels.gauss_newton import Box, climb, damped_inverse
from sarflow.stages.model.profiles import Profiles, regular_inverse

_IMAGINARY_STEP = 1e-30
MAX_SNR = 1e8  # interpolation limits the model, so no echo is taken to be cleaner than this


class MotionModel(Protocol):
    """How a vector of parameters moves some points. `states` must accept complex values, for derivatives."""

    def box(self, parameters: NDArray) -> Box:
        """Limits and scales for a vector like this one."""

    def states(self, parameters: NDArray) -> NDArray:
        """(n, parameter) to (n, point, state)."""

    def ranges(self, states: NDArray) -> tuple[NDArray, NDArray]:
        """(point, state) to exact ranges (point, row) and their Jacobian (point, row, state)."""

    def pattern(self, states: NDArray) -> ArrayLike:
        """The antenna's gain (point, row), or 1."""

    def pattern_slopes(self, states: NDArray) -> dict[int, NDArray]:
        """The gain's derivatives (point, row) by the column of the state, if the fit is to learn from them."""


def differentiate(function: Callable[[NDArray], NDArray], parameters: NDArray) -> tuple[NDArray, NDArray]:
    """The value of a batched function and its derivatives (..., parameter), exact by the complex step."""
    values = function(parameters + 1j * _IMAGINARY_STEP * np.eye(len(parameters)))
    return np.ascontiguousarray(values[0].real), np.moveaxis(values.imag, 0, -1) / _IMAGINARY_STEP


@dataclass(frozen=True)
class Fit:
    """Points with given parameters, and how well they explain the profiles."""

    parameters: NDArray
    histories: NDArray  # (point, row), m
    gains: NDArray  # (point, row)
    amplitudes: NDArray  # (point,)
    own_energy: NDArray  # (point,): the energy that each explains and the others could not
    score: float  # the energy that all explain
    gradient: NDArray
    normal: NDArray

    @classmethod
    def of_no_points(cls, parameters: NDArray) -> "Fit":
        """Where a search that adds points starts."""
        rows, points, count = np.empty((0, 0)), np.empty(0), len(parameters)
        slopes = {"gradient": np.zeros(count), "normal": np.zeros((count, count))}
        return cls(parameters, rows, rows, amplitudes=points, own_energy=points, score=0.0, **slopes)

    @property
    def energy(self) -> NDArray:
        """Each point's energy; over the noise power, it is the integrated SNR."""
        return np.abs(self.amplitudes) ** 2 * (self.gains**2).sum(axis=1)


def evaluate(
    profiles: Profiles,
    model: MotionModel,
    parameters: NDArray,
    pattern: ArrayLike | None = None,
    amplitudes: NDArray | None = None,
    restored: tuple[NDArray, NDArray] | None = None,
    envelope: ArrayLike = 1.0,
) -> Fit:
    """The likelihood and its derivatives at `parameters`, with the best amplitudes unless they are given.

    `restored` holds the histories and weights (point, row) of points to add to the profiles first. A given
    `pattern` is held fixed in the place of the model's own. `envelope` multiplies either.
    """
    states, chain = differentiate(model.states, parameters)
    histories, jacobian = model.ranges(states)
    jacobian = jacobian * (
        chain.any(axis=(0, 2)) / profiles.spacing
    )  # 0 for a state that the model holds fixed
    changes = model.pattern_slopes(states) if pattern is None else {}
    pattern = model.pattern(states) if pattern is None else pattern
    gains = profiles.gains(histories, np.multiply(pattern, envelope))
    values, slopes = profiles.read(histories, restored)
    derived_matches = ((gains * slopes)[:, None] @ jacobian).ravel()
    changes = {state: profiles.gains(histories, each * envelope) for state, each in changes.items()}
    for state, change in changes.items():
        derived_matches[state :: states.shape[1]] += (change * values).sum(axis=1)
    gram, mixed, derived = profiles.overlaps(histories, gains, jacobian, changes)
    inverse = regular_inverse(gram)
    matches = (gains * values).sum(axis=1)
    if amplitudes is None:
        amplitudes = inverse @ matches
    mixed, chain = mixed.reshape(states.size, -1), chain.reshape(states.size, -1)
    by_state = np.repeat(amplitudes, states.shape[1])
    residual = derived_matches - mixed @ amplitudes
    projected = derived.reshape(states.size, -1) - mixed @ inverse @ mixed.conj().T
    return Fit(
        parameters,
        histories,
        gains,
        amplitudes,
        np.abs(amplitudes) ** 2 / inverse.diagonal().real,
        float(np.vdot(matches, amplitudes).real),
        (by_state.conj() * residual).real @ chain,
        chain.T @ (np.outer(by_state.conj(), by_state) * projected).real @ chain,
    )


def fit(
    profiles: Profiles,
    model: MotionModel,
    start: NDArray,
    noise: float,
    envelope: ArrayLike = 1.0,
    restored: tuple[NDArray, NDArray] | None = None,
) -> Fit:
    """The peak of the likelihood nearest to `start`, for amplitudes that go as the pattern times `envelope`.

    Unless the model learns from the pattern, the pattern stays as it is at the start.
    """
    states = model.states(start[None])[0]
    pattern = None if model.pattern_slopes(states) else model.pattern(states)
    likelihood = partial(evaluate, profiles, model, pattern=pattern, restored=restored, envelope=envelope)
    return climb(likelihood, start, model.box(start), noise)[1]


def standard_errors(
    result: Fit, model: MotionModel, noise: float, quantities: Callable[[NDArray], NDArray]
) -> tuple[NDArray, NDArray]:
    """Values of `quantities`, a batched function of the parameters, and their standard errors.

    Evaluated at the true parameters and amplitudes, these are the roots of the Cramer-Rao bound. A quantity
    that the data do not determine gets an error near the model's scale for it.
    """
    covariance = damped_inverse(result.normal, 10 * model.box(result.parameters).scale, noise) * noise / 2
    values, slopes = differentiate(quantities, result.parameters)
    return values, np.sqrt(np.abs(((slopes @ covariance) * slopes).sum(axis=-1)))


class PhaseFit(NamedTuple):
    score: float  # minus the mean square phase error, rad^2
    gradient: NDArray
    normal: NDArray


def fit_history(
    model: MotionModel,
    start: NDArray,
    history: NDArray,
    wavenumber: float,
    weights: NDArray,
    tolerance: float = 0.01,
) -> tuple[NDArray, float]:
    """The parameters whose ranges come nearest to `history` ((point,) row), and the phase error left (rad^2).

    No data are read. Errors below `tolerance` (rad^2) count as noise.
    """
    weights = np.broadcast_to(weights * wavenumber**2 / weights.sum(), history.shape).ravel()

    def misfit(parameters: NDArray) -> PhaseFit:
        states, chain = differentiate(model.states, parameters)
        ranges, jacobian = model.ranges(states)
        slopes, error = (jacobian @ chain).reshape(-1, len(parameters)), (history - ranges).ravel()
        return PhaseFit(-float(weights @ error**2), (weights * error) @ slopes, (slopes.T * weights) @ slopes)

    parameters, result = climb(misfit, start, model.box(start), tolerance)
    return parameters, -result.score
