"""The papers' searches as competent plain NumPy, written without regard to sarflow's own kernels."""

import numpy as np
from scipy.interpolate import CubicSpline

LIGHT = 299_792_458.0


def polynomial_grid(signal, time):
    """The third-order LPFT on 2001 x 101 cells with an FFT of 1024, a row of cubic terms at a time."""
    squares, cubes = np.linspace(-200, 0, 2001), np.linspace(-5, 5, 101)
    by_cube = signal * np.exp(-1j * np.pi * np.outer(cubes, time**3))
    peaks = np.empty((len(squares), len(cubes)))
    for row, chirp in enumerate(np.exp(-1j * np.pi * np.outer(squares, time**2))):
        peaks[row] = np.abs(np.fft.fft(by_cube * chirp, 1024)).max(axis=1)
    row, column = np.unravel_index(peaks.argmax(), peaks.shape)
    return squares[row], cubes[column]


def wigner_radon(signal, time, bins=512, window=0.3):
    """The Gaussian-windowed distribution, and its sums along 701 slopes with linear interpolation."""
    count, prf = len(signal), 1 / (time[1] - time[0])
    lags = np.arange(-count // 2 + 1, count // 2)
    padded, middles = np.pad(signal, count), np.arange(count)[:, None] + count
    products = np.zeros((count, bins), complex)
    products[:, lags] = (
        padded[middles + lags] * padded[middles - lags].conj() * np.exp(-((2 * lags / prf / window) ** 2) / 2)
    )
    plane = np.fft.fft(products).real
    twice = np.lib.stride_tricks.sliding_window_view(np.hstack([plane, plane]), bins + 1, axis=1)
    slopes, rows = np.linspace(-40, -5, 701), np.arange(count)
    radon = np.empty((len(slopes), bins))
    for index, slope in enumerate(slopes):
        shifts = slope * time * 2 * bins / prf
        whole = np.floor(shifts).astype(int)
        lines, after = twice[rows, whole % bins], shifts - whole
        radon[index] = (1 - after) @ lines[:, :-1] + after @ lines[:, 1:]
    return slopes[radon.max(axis=1).argmax()]


def contrast_searches(samples, time, carrier, ranges):
    """231 ratios, each with a cubic spline of its own, then 301 rates."""
    profiles = np.fft.fftshift(np.fft.ifft(samples), axes=1)

    def contrast(signal):
        levels = np.abs(np.fft.fft(signal, 2 * len(time), axis=0)) ** 2
        return levels.std() / levels.mean()

    def resampled(ratio):
        even = np.linspace(0, time[-1] * (1 + ratio * time[-1] / 2), len(time))
        return even, CubicSpline(time, profiles)(2 * even / (1 + np.sqrt(1 + 2 * ratio * even)))

    ratio = max(np.linspace(-0.8, 1.5, 231), key=lambda ratio: contrast(resampled(ratio)[1]))
    even, signal = resampled(ratio)
    bend = 2 * np.pi * carrier / LIGHT * np.outer(even**2, ranges)
    return ratio, max(
        np.radians(np.linspace(0, 6, 301)), key=lambda rate: contrast(signal * np.exp(-1j * rate**2 * bend))
    )


def matched_filters(signals, time, transmitter, receivers, centre, carrier):
    """For each of 1001 speeds, the exact filter of each channel, and the peak of their summed output."""
    speeds, size = np.linspace(-50, 50, 1001), 2048
    spectra, peaks = np.fft.fft(signals, size), []
    for some in np.array_split(speeds, 40):
        offsets = centre[0] + np.outer(some, time)
        output = 0
        for spectrum, receiver in zip(spectra, receivers, strict=True):
            path = sum(
                np.sqrt((offsets - end[:, 0]) ** 2 + ((centre[1:] - end[:, 1:]) ** 2).sum(axis=1))
                for end in (transmitter, receiver)
            )
            output = output + spectrum * np.fft.fft(np.exp(-2j * np.pi * carrier / LIGHT * path), size).conj()
        peaks.append(np.abs(np.fft.ifft(output)).max(axis=1))
    return speeds[np.concatenate(peaks).argmax()]
