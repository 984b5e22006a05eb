"""Autofocus of a chip, for phase errors that smear it over its whole width.

A spectrum is (row, rising frequency) and holds exp(+j error). The frequency u runs from -1 to 1.
"""

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.kernels.autofocus import least_entropy, repeated_phase_gradient
from sarflow.stages.kernels.operators import Fourier
from sarflow.stages.kernels.quality import entropy
from sarflow.stages.kernels.signal import phasor, power

MOST_PIXELS = 2**17  # of a larger chip, only the strongest rows are used
_SCANNED_ORDERS = (3, 2, 4, 3, 2)  # in turn: each moves the best value of the others
_SCAN_STEP = 0.5  # rad rms
_MOST_SCAN_STEPS = 40  # to each side
_SCANNED_ROWS = 16
_FITTED_ORDERS = (3, 5, 8, 16)
_OVERSAMPLING = 2  # so that the entropy hardly depends on where a point falls between pixels
# What one more term must lower the entropy by: for a few unresolved scatterers, and for each pixel of speckle.
_TERM_COST = 0.002
_SPECKLE_COST = 8.0


def frequencies(count: int) -> NDArray:
    return 2 * fft.fftshift(fft.fftfreq(count))


def chip_phase(spectrum: NDArray) -> NDArray:
    """The error of least entropy, with as few terms as serve. It is 0 if none gains more than chance would.

    Its constant and its slope in the middle of the band are 0, so that the chip stays where it is.
    """
    count = spectrum.shape[1]
    spectrum = (spectrum / (np.abs(spectrum).max() or 1)).astype(np.complex64)
    spectrum = spectrum[np.argsort(-power(spectrum).sum(axis=1))[: max(_SCANNED_ROWS, MOST_PIXELS // count)]]
    imager = Fourier(count, fft.next_fast_len(_OVERSAMPLING * count), inverse=True)
    term_cost = _TERM_COST + _SPECKLE_COST / spectrum.size

    def cost(phase: NDArray, terms: int) -> float:
        return entropy(imager.forward(spectrum * phasor(-phase))) + terms * term_cost

    best = np.zeros(count)
    least = cost(best, 0)
    if not np.isfinite(least):
        return best
    weights = power(spectrum).sum(axis=0, dtype=float)
    phase = _scanned(spectrum, imager, weights / weights.sum())
    trials = []
    for order in _FITTED_ORDERS:
        phase = least_entropy(spectrum, imager, order, phase)
        trials.append((phase, order - 1))
    # Gradient autofocus follows what no low order does, such as vibration.
    start = repeated_phase_gradient(spectrum, imager, weighted=False)
    trials += [(least_entropy(spectrum, imager, None, each), count // 2) for each in (phase, start)]
    for phase, terms in trials:
        if (trial_cost := cost(phase, terms)) < least:
            best = phase
            least = trial_cost
    return best - polynomial.polyval(frequencies(count), fitted_terms(best, weights, 3)[:2])


def fitted_terms(phase: NDArray, weights: NDArray, order: int) -> NDArray:
    """The coefficients of 1, u, u^2 and so on that fit a phase best where the weights lie."""
    powers = polynomial.polyvander(frequencies(len(phase)), order)
    root = np.sqrt(weights)
    return np.linalg.lstsq(powers * root[:, None], phase * root)[0]


def _scanned(spectrum: NDArray, imager: Fourier, weights: NDArray) -> NDArray:
    """A start for the descent, from a coarse search of one order at a time. Rows are strongest first."""
    count = spectrum.shape[1]
    rows = spectrum[:_SCANNED_ROWS]
    powers = polynomial.polyvander(frequencies(count), max(_SCANNED_ORDERS))
    shapes = powers @ np.linalg.pinv(np.linalg.qr(np.sqrt(weights)[:, None] * powers, mode="r"))
    steps = min(count // 4, _MOST_SCAN_STEPS)
    sizes = _SCAN_STEP * np.arange(-steps, steps + 1)
    phase = np.zeros(count)
    for order in (each for each in _SCANNED_ORDERS if each < count):
        trials = phase + np.outer(sizes, shapes[:, order])
        phase = min(trials, key=lambda trial: entropy(imager.forward(rows * phasor(-trial))))
    return phase
