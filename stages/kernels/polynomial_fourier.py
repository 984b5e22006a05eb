"""The third-order polynomial Fourier transform, and the search for its peak.

X(a) = sum over t of signal(t) exp(-j pi (a[0] t + a[1] t^2 + a[2] t^3)), with evenly spaced t.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.kernels.signal import phasor, power

_BLOCK_SAMPLES = 2**16
_STARTS = 4  # coarse peaks that are followed up
_COARSE_SHARE = 0.55  # of a peak's power, the least that the coarse bank sees
_CELLS_TRIED = 12
_ROWS_RANKED = 256  # values of the cubic coefficient on each side of the peak
_ITERATIONS = 12


@dataclass(frozen=True)
class Grid:
    """The multiples of `step` that cover `low` to `high`."""

    low: float
    high: float
    step: float

    @property
    def ends(self) -> tuple[float, float]:
        """The first and last multiple, in steps."""
        return np.floor(self.low / self.step + 1e-9), np.ceil(self.high / self.step - 1e-9)

    def around(self, values: NDArray, reach: int) -> NDArray:
        """The grid points up to `reach` steps from each value, on a new last axis. The ends repeat."""
        nearest = np.clip(np.rint(np.asarray(values) / self.step), *self.ends)
        return np.clip(nearest[..., None] + np.arange(-reach, reach + 1), *self.ends) * self.step


def polynomial_fourier(signal: NDArray, time: NDArray, coefficients: NDArray) -> NDArray:
    """X at `coefficients` (..., 3)."""
    return np.exp(-1j * (coefficients @ _phase_terms(time))) @ signal


def coarse_axes(time: NDArray, quadratic: Grid, cubic: Grid) -> tuple[NDArray, NDArray]:
    """The quadratic and cubic coefficients of the coarse bank, about the middle of `time`.

    Half a step of either leaves a phase error of about 0.3 rad rms.
    """
    middle, half = (time[0] + time[-1]) / 2, (time[-1] - time[0]) / 2
    carried = 3 * middle * np.array([cubic.low, cubic.high])
    return (
        _cell_centres(quadratic.low + carried.min(), quadratic.high + carried.max(), 0.7 / half**2),
        _cell_centres(cubic.low, cubic.high, 1.2 / half**3),
    )


def grid_peak(signal: NDArray, time: NDArray, quadratic: Grid, cubic: Grid) -> NDArray:
    """The coefficients at which |X| is largest, with a[1] and a[2] on their grids and a[0] free.

    A coarse bank of FFTs finds the main lobe, Newton's method its top, and the curvature there the few
    cells that can hold the grid's maximum. The frequency in the middle of `time` is within half the
    sample rate of 0.
    """
    signal = signal / (np.abs(signal).max() or 1)
    terms = _phase_terms(time)
    peaks = [
        _best_cell(signal, terms, _climb(signal, terms, start), quadratic, cubic)
        for start in _coarse_peaks(signal, time, *coarse_axes(time, quadratic, cubic))
    ]
    return max(peaks, key=lambda peak: peak[1])[0]


def coefficient_covariance(time: NDArray, snr: float) -> NDArray:
    """The Cramer-Rao bound (3, 3) on the coefficients of a steady signal with this integrated SNR."""
    return np.linalg.inv(np.cov(_phase_terms(time), bias=True)) / (2 * snr)


def _phase_terms(time: NDArray) -> NDArray:
    return np.pi * np.array([time, time**2, time**3])


def _cell_centres(low: float, high: float, widest: float) -> NDArray:
    count = max(1, int(np.ceil((high - low) / widest)))
    return low + (np.arange(count) + 0.5) * (high - low) / count


def _coarse_peaks(signal: NDArray, time: NDArray, quadratics: NDArray, cubics: NDArray) -> list[NDArray]:
    middle = (time[0] + time[-1]) / 2
    centred, length = time - middle, fft.next_fast_len(2 * len(time))
    uncurled = signal.astype(np.complex64) * phasor(-np.pi * np.outer(cubics, centred**3))
    heights = np.empty((len(quadratics), len(cubics)))
    bins = np.empty(heights.shape, int)
    block = max(1, _BLOCK_SAMPLES // length)
    for first in range(0, len(quadratics), block):
        rows = slice(first, first + block)
        dechirps = phasor(-np.pi * np.outer(quadratics[rows], centred**2))
        for column, each in enumerate(uncurled):
            spectra = np.abs(fft.fft(dechirps * each, length))
            heights[rows, column], bins[rows, column] = spectra.max(axis=1) ** 2, spectra.argmax(axis=1)
    linears = 2 * fft.fftfreq(length, (time[-1] - time[0]) / (len(time) - 1))
    # Rows are t, t^2 and t^3 about the middle, as polynomials in time, less their constants.
    to_origin = np.array([[1, 0, 0], [-2 * middle, 1, 0], [3 * middle**2, -3 * middle, 1]])
    starts: list[NDArray] = []
    least = _COARSE_SHARE * heights.max()
    while len(starts) < _STARTS and heights.max() >= least:
        row, cell = map(int, np.unravel_index(heights.argmax(), heights.shape))
        starts.append(np.array([linears[bins[row, cell]], quadratics[row], cubics[cell]]) @ to_origin)
        heights[max(row - 1, 0) : row + 2, max(cell - 1, 0) : cell + 2] = -1
    return starts


def _local_shape(signal: NDArray, terms: NDArray, point: NDArray) -> tuple[NDArray, NDArray]:
    """Newton's step to the top of log |X|, and its curvature: that of a steady signal where not concave."""
    weights = signal * np.exp(-1j * (point @ terms))
    weights /= weights.sum() or 1
    mean = terms @ weights
    curvature = ((terms * weights) @ terms.T - np.outer(mean, mean)).real
    if np.linalg.eigvalsh(curvature)[0] <= 0:
        curvature = np.cov(terms, bias=True)
    return np.linalg.solve(curvature, mean.imag), curvature


def _climb(signal: NDArray, terms: NDArray, point: NDArray) -> NDArray:
    for _ in range(_ITERATIONS):
        step, _ = _local_shape(signal, terms, point)
        change = (step @ terms).std()
        point = point + step / max(1, 2 * change)  # at most half a radian rms, to stay on the lobe
        if change < 1e-4:
            break
    return point


def _best_cell(
    signal: NDArray, terms: NDArray, point: NDArray, quadratic: Grid, cubic: Grid
) -> tuple[NDArray, float]:
    height = -1.0
    for _ in range(_ITERATIONS):
        step, curvature = _local_shape(signal, terms, point)
        cells = _likely_cells(point + step, curvature, quadratic, cubic)
        heights = _tune_linear(signal, terms, cells)
        if heights.max() <= height * (1 + 1e-12):
            break
        point, height = cells[heights.argmax()], float(heights.max())
    return point, height


def _likely_cells(top: NDArray, curvature: NDArray, quadratic: Grid, cubic: Grid) -> NDArray:
    """The cells (cell, 3) that lose least on the paraboloid with this top and curvature."""
    follow = -curvature[0, 1:] / curvature[0, 0]  # how the best a[0] moves with the other two
    reduced = curvature[1:, 1:] + np.outer(curvature[1:, 0], follow)
    cubics = np.unique(cubic.around(top[2], _ROWS_RANKED))
    quadratics = quadratic.around(top[1] - reduced[0, 1] / reduced[0, 0] * (cubics - top[2]), 1)
    cells = np.column_stack([quadratics.ravel(), np.repeat(cubics, 3)])
    cells = np.unique(cells.view(complex)).view(float).reshape(-1, 2)
    offsets = cells - top[1:]
    best = np.argsort(((offsets @ reduced) * offsets).sum(axis=1))[:_CELLS_TRIED]
    return np.column_stack([top[0] + offsets[best] @ follow, cells[best]])


def _tune_linear(signal: NDArray, terms: NDArray, cells: NDArray) -> NDArray:
    """Move each cell's a[0] to its peak, in place, and return |X|^2 there."""
    linear = terms[0] - terms[0].mean()
    moments, reach = np.array([linear**0, linear, linear**2]).T, 0.5 / linear.std()
    for _ in range(2):
        total, first, second = ((signal * np.exp(-1j * (cells @ terms))) @ moments).T
        slope, bend = (first * total.conj()).imag, (second * total.conj()).real - power(first)
        cells[:, 0] += np.clip(slope / np.where(bend > 0, bend, np.inf), -reach, reach)
    return power(np.exp(-1j * (cells @ terms)) @ signal)
