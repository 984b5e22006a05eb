"""The Wigner-Ville distribution with a Gaussian lag window, and its Radon transform.

W(n, f) = sum over m of window(m) s(n + m) conj(s(n - m)) exp(-j 4 pi f m), with f in cycles a sample. It
repeats every half cycle. The window is given for m = 0, 1, ... and is even.
"""

import numpy as np
from numba import njit
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.kernels.constants import JIT

WINDOW_REACH = 3.5  # standard deviations
_BLOCK_SAMPLES = 2**16
_GOLDEN_SECTION = (np.sqrt(5) - 1) / 2
_ITERATIONS = 12


def lag_window(deviation: float, count: int) -> NDArray:
    """The window for `count` samples. `deviation` is that of the whole lag 2 m, in samples."""
    lags = 2 * np.arange(min(int(WINDOW_REACH * deviation / 2), (count - 1) // 2) + 1)
    return np.exp(-0.5 * (lags / deviation) ** 2)


def spread_instants(count: int, most: int) -> NDArray:
    """At most `most` of `count` samples, one from each equal stretch.

    On an even hop, the cross term of two lines a multiple of the hop rate apart would stop oscillating.
    """
    if count <= most:
        return np.arange(count)
    stretches = np.arange(most)
    return ((stretches + stretches**2 * _GOLDEN_SECTION % 1) * count / most).astype(int)


def wigner_ville(signal: NDArray, window: NDArray, instants: NDArray, bins: int) -> NDArray[np.float32]:
    """W on (instant, bin), where bin k is f = k / (2 bins). `bins` is at least twice the window's length."""
    lags, weights = len(window), window.astype(np.float32)
    around = sliding_window_view(np.pad(signal.astype(np.complex64), lags - 1), 2 * lags - 1)
    plane, block = np.empty((len(instants), bins), np.float32), max(1, _BLOCK_SAMPLES // bins)
    for first in range(0, len(instants), block):
        rows = around[instants[first : first + block]]
        products = rows[:, lags - 1 :] * rows[:, lags - 1 :: -1].conj() * weights
        plane[first : first + block] = fft.hfft(products, bins)
    return plane


@njit(**JIT)
def radon(plane: NDArray, times: NDArray, slopes: NDArray) -> NDArray:
    """The sum of `plane` (row, bin) along bin = intercept + slope times[row], on (slope, intercept).

    Bins wrap around, and are interpolated linearly.
    """
    bins = plane.shape[1]
    sums = np.zeros((len(slopes), bins), np.float32)
    twice = np.empty(2 * bins, np.float32)
    for row in range(len(times)):
        for index in range(bins):
            twice[index] = twice[index + bins] = plane[row, index]
        for line in range(len(slopes)):
            shift = slopes[line] * times[row]
            whole = int(np.floor(shift))
            late, early = np.float32(shift - whole), np.float32(1 - shift + whole)
            target, before, after = sums[line], twice[whole % bins :], twice[whole % bins + 1 :]
            for index in range(bins):
                target[index] += early * before[index] + late * after[index]
    return sums


@njit(**JIT)
def local_peaks(plane: NDArray, least: float) -> NDArray:
    """The (row, bin) of each value above `least` that no neighbour passes. Bins wrap; the end rows are left out."""
    rows, bins = plane.shape
    peaks = []
    for row in range(1, rows - 1):
        for index in range(bins):
            highest = plane[row, index] > least
            for other in range(9 if highest else 0):
                highest &= plane[row, index] >= plane[row + other // 3 - 1, (index + other % 3 - 1) % bins]
            if highest:
                peaks.append(row * bins + index)
    flat = np.array(peaks, np.int64)
    return np.stack((flat // bins, flat % bins), axis=1)


def radon_peak(signal: NDArray, window: NDArray) -> tuple[float, float, float]:
    """The top of the Radon transform nearest to the line f = 0, off any grid: frequency, slope and height.

    The line is f = frequency + slope (n - middle), over every instant. The sum of W along it equals the
    power spectrum of the dechirped signal, weighted by the window's transform, so W itself is not needed.
    """
    count = len(signal)
    length = fft.next_fast_len(count + 2 * len(window))
    lags = np.zeros(length)
    lags[: 2 * len(window) : 2] = window
    weights = (2 * fft.fft(lags).real - window[0]) / length
    # In units of the signal's length, a step of either coefficient means about the same phase.
    place = (np.arange(count) - (count - 1) / 2) / count
    terms = np.array([2 * np.pi * place, np.pi * place**2])
    factors = np.array([place**0, *(-1j * terms), -(terms[0] ** 2), -terms[0] * terms[1], -(terms[1] ** 2)])
    best, height, step = np.zeros(2), -np.inf, np.zeros(2)
    for _ in range(_ITERATIONS):
        spectra = fft.fft(factors * (signal * np.exp(-1j * ((best + step) @ terms))), length)
        products = ((spectra[:3].conj() * weights) @ spectra.T).real
        if products[0, 0] < height:
            step = step / 2
            continue
        best, height = best + step, products[0, 0]
        bends, axes = np.linalg.eigh(products[1:, 1:3] + products[0, [[3, 4], [4, 5]]])
        step = axes @ (products[0, 1:3] @ axes / (np.abs(bends) + 1e-9 * abs(height) + 1e-300))
        change = (step @ terms).std()
        step /= max(1, 2 * change)  # at most half a radian rms, to stay on the lobe
        if change < 1e-2:
            best = best + step
            break
    return best[0] / count, best[1] / count**2, float(height)
