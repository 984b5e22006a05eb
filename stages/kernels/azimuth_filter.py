"""Filters that give every target of a range cell the same chirp, so that one deramp focuses them all.

A history is multiplied by exp(-j before(t)), its spectrum by exp(+j spectral(f)), and the result by
exp(-j after(t)). Each is a polynomial, lowest power first, in seconds or hertz.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

TERMS = 7
_ITERATIONS = 12
_NEWTON_STEPS = 8
_NEAR_OFFSETS = 5  # about Doppler 0, through which the series is fitted
_TAYLOR_SHARE = 1e-3  # of those offsets
_SETTLED = 0.999  # of the last misfit
_RANK_TOLERANCE = 1e-7


class Filter(NamedTuple):
    before: NDArray
    spectral: NDArray
    after: NDArray
    placement: NDArray  # the image frequency as a polynomial in the target's Doppler offset


def closed_form(histories: NDArray, offsets: NDArray, time: NDArray) -> Filter:
    """The paper's filters, by series reversion. They cancel the quadratic phase's first two orders in Doppler.

    `histories` (offset, power) are phase polynomials of targets at these Doppler `offsets`, the middle one 0.
    """
    before = np.eye(TERMS)[1] * histories[len(offsets) // 2, 1]
    # The series are Taylor's, about Doppler 0. The histories change slowly with Doppler, but their reversion does
    # not once they hold a correction's cubic and quartic terms. So it is taken at offsets close to 0.
    nearest = np.argsort(np.abs(offsets))[:_NEAR_OFFSETS]
    by_offset = polynomial.polyfit(offsets[nearest], histories[nearest] - before, len(nearest) - 1)
    near = _TAYLOR_SHARE * offsets[nearest]
    series = []
    for history in polynomial.polyval(near, by_offset).T:
        quartic_history = history[:5]
        slope = polynomial.polyder(quartic_history)
        crossing = -history[1] / (2 * history[2])
        for _ in range(_NEWTON_STEPS):
            crossing -= polynomial.polyval(crossing, slope) / polynomial.polyval(
                crossing, polynomial.polyder(slope)
            )
        two, three, four = (
            polynomial.polyval(crossing, polynomial.polyder(quartic_history, n)) / factorial
            for n, factorial in ((2, 2), (3, 6), (4, 24))
        )
        series.append(
            [
                -2 * np.pi * crossing,
                -(np.pi**2) / two,
                np.pi**3 * three / two**3,
                np.pi**4 * (4 * two * four - 9 * three**2) / (4 * two**5),
            ]
        )
    first, second, third, fourth = polynomial.polyfit(near, np.array(series), 3).T
    cubic = 2 * second[0] * second[1] / (3 * first[1])
    bracket = (
        3 * first[1] ** 2 * third[1]
        - 2 * first[1] * second[0] * second[2]
        - first[1] * second[1] ** 2
        + 2 * first[2] * second[0] * second[1]
    )
    quartic = second[0] * bracket / (3 * first[1] ** 3)
    spectral = np.zeros(TERMS)
    after = np.zeros(TERMS)
    spectral[3:5] = cubic - third[0], quartic - fourth[0]
    after[2:4] = -(np.pi**2) / second[0], -(np.pi**3) * cubic / second[0] ** 3
    after[4] = (
        np.pi**4 * (first[1] ** 2 * quartic - second[0] * second[1] ** 2) / (first[1] ** 2 * second[0] ** 4)
    )
    return _placed(Filter(before, spectral, after, after), histories, offsets, time)


def fitted_form(histories: NDArray, offsets: NDArray, time: NDArray) -> Filter:
    """From the closed form, by Gauss-Newton: the filters that leave each target's phase nearest to a line."""
    best = current = closed_form(histories, offsets, time)
    least = np.inf
    for _ in range(_ITERATIONS):
        frequency, delayed, phase = trace(current, histories, time)
        # By stationary phase, a change in any filter adds its own value to the phase at a fixed new time.
        columns = [
            -np.broadcast_to(time**3, phase.shape),
            *(frequency**n for n in range(3, TERMS)),
            *(-(delayed**n) for n in range(2, TERMS)),
        ]
        lines = np.linalg.qr(np.stack([np.ones_like(delayed), delayed], axis=-1))[0]
        system = np.stack([*columns, -phase], axis=-1)
        system = (system - lines @ (lines.swapaxes(1, 2) @ system)).reshape(-1, len(columns) + 1)
        if (misfit := system[:, -1] @ system[:, -1]) < least:
            best = current
            if misfit > _SETTLED * least:
                break
            least = misfit
        scales = np.linalg.norm(system[:, :-1], axis=0)
        step = np.linalg.lstsq(system[:, :-1] / scales, system[:, -1], rcond=_RANK_TOLERANCE)[0] / scales
        current = current._replace(
            before=current.before + step[0] * np.eye(TERMS)[3],
            spectral=current.spectral + np.append(np.zeros(3), step[1 : TERMS - 2]),
            after=current.after + np.append(np.zeros(2), step[TERMS - 2 :]),
        )
    return _placed(best, histories, offsets, time)


def trace(design: Filter, histories: NDArray, time: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """By stationary phase, for each (offset, time): its frequency, the time it is moved to, and its phase there."""
    entering = (histories - design.before).T
    frequency = polynomial.polyval(time, polynomial.polyder(entering)) / (2 * np.pi)
    delay = -polynomial.polyval(frequency, polynomial.polyder(design.spectral)) / (2 * np.pi)
    phase = (
        polynomial.polyval(time, entering)
        + polynomial.polyval(frequency, design.spectral)
        + 2 * np.pi * frequency * delay
    )
    return frequency, time + delay, phase - polynomial.polyval(time + delay, design.after)


def _placed(design: Filter, histories: NDArray, offsets: NDArray, time: NDArray) -> Filter:
    _, delayed, phase = trace(design, histories, time)
    delayed = delayed - delayed.mean(axis=1, keepdims=True)
    frequencies = (delayed * phase).sum(axis=1) / (delayed**2).sum(axis=1) / (2 * np.pi)
    return design._replace(placement=polynomial.polyfit(offsets, frequencies, TERMS - 1))
