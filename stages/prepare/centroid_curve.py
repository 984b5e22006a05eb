"""How the Doppler centroid varies with range, from the phase between pulses in each range cell."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

_BLOCKS = 48
_LEAST_BLOCK_CELLS = 4
_COHERENT = 5.0  # standard deviations of noise by which a block's pulses must correlate
_SIDELOBE_MARGIN = 4.0  # over the power that the other cells' sidelobes give a cell
_MAIN_LOBE = 2  # resolution cells
_LEAST_GROUND = 0.3  # of the range; nearer to the nadir, the curve is held level
_LEAST_CHANGE = 0.05  # of the PRF over the swath: less costs nothing
_FREE_BLOCKS = 10  # that a curve of free shape needs: more than a few movers could fill
_FREE_GAIN = 2.0  # in misfit, that each free term must bring
_YAW_GAIN = 4.0  # likewise for a pure yaw, which two or three points may show
_SLOPE_STEPS = 8  # for each cycle over the swath
_ROUNDS = 8


class Cells(NamedTuple):
    """Sums over pulses, for each range cell."""

    ranges: NDArray  # m
    lagged: NDArray  # of each sample times the conjugate of the one before
    power: NDArray
    pulses: int
    pairs: int  # of neighbouring pulses
    resolution: float  # m


def ground_share(ranges: NDArray, height: float) -> NDArray:
    """Ground range over slant range. Under a yawed antenna, the centroid is proportional to it."""
    return np.sqrt(np.maximum(1 - (height / np.maximum(ranges, 1e-9)) ** 2, _LEAST_GROUND**2))


def centroid_curve(cells: Cells, height: float, yaw_cycles: float) -> Callable[[NDArray], NDArray] | None:
    """The centroid over range, in PRFs and to within a constant; None if the echo shows it to be constant.

    Every block of cells has one vote, however bright, so movers pull little. `yaw_cycles` is the centroid over
    `ground_share`, if the beam reaches the scene centre by yaw alone.
    """
    ranges, turns = _blocks(cells)
    if len(ranges) < 2:
        return None
    level = np.ptp(ground_share(ranges, height)) < 1e-6

    def shape(places: NDArray) -> NDArray:
        return places if level else ground_share(places, height)

    def misfit(curve: np.polynomial.Polynomial) -> float:
        return float(np.abs(_left(turns, curve(shape(ranges)))).mean())

    best = np.polynomial.Polynomial([0.0])
    yaw = np.polynomial.Polynomial([0, 0 if level else yaw_cycles])
    if _YAW_GAIN * misfit(yaw) < misfit(best):
        best = yaw
    # A point on the border of two blocks counts once.
    if 1 + (np.diff(ranges) > np.ptp(cells.ranges) / _BLOCKS / 2).sum() >= _FREE_BLOCKS:
        for degree in (1, 2):
            free = _fitted(shape(ranges), turns, degree)
            if _FREE_GAIN * misfit(free) < misfit(best):
                best = free
    if np.ptp(best(shape(ranges))) < _LEAST_CHANGE:
        return None
    return lambda places: best(shape(places))


def _blocks(cells: Cells) -> tuple[NDArray, NDArray]:
    """The range (m) and the unit phasor between pulses of each block that holds echoes of its own."""
    count = len(cells.ranges)
    step = np.ptp(cells.ranges) / (count - 1)
    lags = np.abs(fft.fftfreq(2 * count) * 2 * count) * step / cells.resolution
    envelope = np.where(lags > _MAIN_LOBE, 1 / (np.pi * np.maximum(lags, 1)) ** 2, 0)
    coherent = np.abs(cells.lagged)
    sidelobes = fft.irfft(fft.rfft(coherent, 2 * count) * fft.rfft(envelope))
    own = coherent > _SIDELOBE_MARGIN * np.abs(sidelobes[:count])
    coherence = np.where(own, cells.lagged / np.where(own, cells.power, 1), 0)
    starts = np.arange(0, count, max(_LEAST_BLOCK_CELLS, -(-count // _BLOCKS)))
    sums, weights, moments, used = (
        np.add.reduceat(each, starts)
        for each in (
            coherence,
            np.abs(coherence) ** 2,
            np.abs(coherence) ** 2 * cells.ranges,
            own.astype(int),
        )
    )
    lit = np.abs(sums) > _COHERENT * np.sqrt(used / cells.pulses)
    return moments[lit] / weights[lit], sums[lit] / np.abs(sums[lit])


def _left(turns: NDArray, cycles: NDArray) -> NDArray:
    """What a curve leaves of the blocks' centroids (PRFs), about the median."""
    rest = turns * np.exp(-2j * np.pi * cycles)
    left = np.angle(rest * np.conj(rest.sum())) / (2 * np.pi)
    return left - np.median(left)


def _fitted(places: NDArray, turns: NDArray, degree: int) -> np.polynomial.Polynomial:
    """The polynomial of least absolute misfit. A search for the slope takes the place of unwrapping."""
    slopes = np.linspace(-0.25, 0.25, _SLOPE_STEPS * len(places) // 2 + 1) * len(places) / np.ptp(places)
    cycles = places * slopes[np.abs(np.exp(-2j * np.pi * np.outer(slopes, places)) @ turns).argmax()]
    weights = np.ones(len(places))
    for _ in range(_ROUNDS):
        curve = np.polynomial.Polynomial.fit(places, cycles + _left(turns, cycles), degree, w=weights)
        cycles = curve(places)
        left = np.abs(_left(turns, cycles))
        weights = 1 / np.sqrt(left + np.median(left) + 1e-9)
    return curve
