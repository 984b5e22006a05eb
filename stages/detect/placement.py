"""Where along track a mover is, from the antenna's pattern and the phase between channels.

On one channel, an offset x passes for a radial velocity of speed x / range. The pattern tells the two apart by
when the target is brightest, and along-track interferometry (ATI) by the direction that its echo comes from.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sarflow.stages.kernels.detection import DECISIVE
from sarflow.stages.kernels.signal import power
from sarflow.stages.model.motion import ALONG, Movers
from sarflow.stages.model.profiles import Profiles

_BLOCKS = 16  # of pulses: the pattern and the phase between channels change slowly
_STEPS_PER_LOBE = 6
_MOST_STEPS = 1000  # on each side
_GRATING_SHARE = 0.8  # of the best lobe's energy
_WEAK_SHARE = 0.5  # of the offset that is assumed anyway: a larger error is not worth a fit
_SPEEDS = 6
_NEGLIGIBLE_PHASE = 0.5  # rad rms


class Placement(NamedTuple):
    """The peaks of the likelihood along track."""

    parameters: NDArray  # of the placed model, at the likeliest peak
    offsets: NDArray  # m, likeliest first
    errors: NDArray  # m, standard error at each
    losses: NDArray  # log-likelihood that each loses to the highest
    sparse: bool  # the baselines have grating lobes, so a phase error between channels can pass for a place
    abreast: bool  # the echo gives no reason to leave the offset 0
    allows_abreast: bool = True  # the offset 0 is not ruled out

    def spread(self, prior: float) -> float:
        """The rms offset (m) that the echo leaves possible, if one of `prior` rms was expected."""
        variances = self.errors**2 + prior**2
        logs = -self.losses + np.log(self.errors**2 / variances) / 2 - self.offsets**2 / (2 * variances)
        weights, trust = np.exp(logs - logs.max()), prior**2 / variances
        return float(
            np.sqrt(np.average((trust * self.offsets) ** 2 + trust * self.errors**2, weights=weights))
        )


def locate(
    model: Movers,
    profiles: Profiles,
    state: NDArray,
    noise: float,
    restored: tuple[NDArray, NDArray] | None = None,
    *,
    counts: NDArray | None = None,
    fitted: bool = True,
    least_gain: float = 0.0,
) -> Placement:
    """Scan the places of a placed model's point that keep the range history of this state (5,).

    `restored` holds points to add to the profiles first. If each row is a sum of pulses, `counts` says of how many.
    A state that is not yet `fitted` may have the wrong speed along track. Places that the antenna never
    lights with `least_gain` are passed over.
    """
    channels, pulses = model.geometry.receiver.shape[:2]
    history = model.ranges(state[None])[0]
    firsts = np.arange(0, pulses, max(1, pulses // _BLOCKS))
    [gains] = profiles.gains(history)
    sums, sizes = (
        np.add.reduceat(each.reshape(channels, pulses), firsts, axis=1).ravel()
        for each in (
            profiles.read(history, restored)[0] * gains,
            gains**2 if counts is None else counts,
        )
    )
    middles = (firsts + np.append(firsts[1:], pulses) - 1) // 2
    thinned = replace(model, geometry=model.geometry.at_pulses(middles))
    span, lobe = model.place_span
    steps = int(min(_STEPS_PER_LOBE * span / lobe, _MOST_STEPS)) + 1
    tried = np.linspace(-span, span, 2 * steps + 1)

    def scan(start: NDArray) -> tuple[NDArray, Callable[[NDArray], NDArray], NDArray]:
        steering = _steering(thinned, start, history.reshape(channels, pulses)[:, middles], span)

        def explained(offsets: NDArray) -> NDArray:
            weights = steering(offsets)
            scores = power(weights.conj() @ sums) / np.maximum(power(weights) @ sizes, 1e-300) / noise
            return np.where(np.abs(weights).max(axis=1) >= least_gain, scores, 0)

        return np.pad(explained(tried), 1), explained, start

    starts = model.parameters(state[None])[None] if fitted else _other_speeds(thinned, state)
    scores, explained, start = max(map(scan, starts), key=lambda each: each[0].max())
    peaks = (scores[1:-1] >= scores[:-2]) & (scores[1:-1] >= scores[2:])
    offsets = tried[peaks & (scores[1:-1] >= _GRATING_SHARE * scores.max())]
    offsets, heights, curvatures = _refined(explained, offsets, span / steps)
    errors = np.minimum(1 / np.sqrt(np.maximum(curvatures, 1e-300)), span)
    losses = heights.max() - heights
    # Of lobes that fit alike, the one nearest to the middle of the beam comes first.
    order = np.argsort(losses + (offsets / span) ** 2 * DECISIVE)
    sparse = channels > 1 and np.ptp(offsets) > lobe / 2
    weak = errors[order[0]] > _WEAK_SHARE * model.offset_spread
    allowed = bool(heights.max() - explained(np.zeros(1))[0] < DECISIVE)
    parameters = model.moved_along(start, offsets[order[:1]].clip(-span, span))[0]
    return Placement(
        parameters,
        offsets[order],
        errors[order],
        losses[order],
        sparse,
        (sparse or weak) and allowed,
        allowed,
    )


def _other_speeds(model: Movers, state: NDArray) -> NDArray:
    """Parameters (start, parameter). The pattern needs a speed, which an accelerating point's phase leaves open."""
    starts = model.parameters(state[None])[None]
    if not model.accelerating or model.geometry.antenna_length is None:
        return starts
    starts = np.tile(starts, (1 + _SPEEDS, 1))
    starts[1:, 2] = np.linspace(-model.max_speed, min(model.max_speed, model.mirror_speed / 2), _SPEEDS)
    histories = model.ranges(model.states(starts)[:, 0])[0]
    return starts[model.wavenumber * np.std(histories - histories[0], axis=1) < _NEGLIGIBLE_PHASE]


def _steering(model: Movers, start: NDArray, history: NDArray, span: float) -> Callable[[NDArray], NDArray]:
    """From offsets along track to a unit point's values (offset, row), when they are read along `history`."""
    nodes = np.array([-span, 0, span])
    states = model.states(model.moved_along(start, nodes))[:, 0]
    ranges = model.ranges(states)[0].reshape(3, *history.shape) - history
    # Only the differences between channels count, and they are nearly straight in the offset.
    known = np.hstack([(ranges - ranges[:, :1]).reshape(3, -1), states])
    terms = np.linalg.solve(np.vander(nodes / span, 3), known)

    def values(offsets: NDArray) -> NDArray:
        differences, moved = np.split(np.vander(offsets / span, 3) @ terms, [history.size], axis=1)
        moved[:, ALONG] = offsets
        return np.exp(-1j * model.wavenumber * differences) * model.pattern(moved)

    return values


def _refined(
    function: Callable[[NDArray], NDArray], places: NDArray, step: float
) -> tuple[NDArray, NDArray, NDArray]:
    """The peaks near these places, their heights, and minus their second derivatives, by parabolas."""
    for width in (step / 2, step / 16):
        before, middle, after = function((places + width * np.array([[-1], [0], [1]])).ravel()).reshape(3, -1)
        curvatures, slopes = (2 * middle - before - after) / width**2, (after - before) / (2 * width)
        moves = np.clip(slopes / np.maximum(curvatures, 1e-300), -step / 2, step / 2)
        places = places + moves
    return places, middle + moves * (slopes - curvatures * moves / 2), curvatures
