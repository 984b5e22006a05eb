"""The error of the speed that sharpens a chip most, and the test of the phase that it leaves."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.signal import power

LARGE_MISFIT = 2.5  # standard deviations; chi-squared passes it once in 100 times
METHOD_PHASE = 0.003  # rad rms, of each order, that the processor itself may leave on a steady point
_ORDERS = (3, 4, 5)  # of the phase over Doppler that no speed explains
# A smooth disturbance falls off with the order. For simulated vehicles within a resolution cell, and for fading
# as slow as the aperture, the quadratic phase is about this many times the rms of those orders.
_QUADRATIC_GAIN = 3.0
_BAND_EDGE = 0.03  # of the greatest weight
_LEAST_VARIANCE = 1e-100  # a made-up image may have no background at all
_ROWS_PER_CELL = 4  # upsampled rows that one scatterer's main lobe fills


@dataclass(frozen=True)
class Focus:
    """How well a speed focuses a chip."""

    weights: NDArray  # (Doppler): what each bin adds to the sharpness; they sum to 1
    phase_per_speed: float  # rad rms of defocus for 1 m/s
    clutter_phase: float  # rad rms of any one order that the background causes
    excess_phase: float  # rad rms of quadratic phase that the misfit stands for, or 0 if that is small
    misfit: float

    @property
    def phase_error(self) -> float:
        return float(np.hypot(self.clutter_phase, self.excess_phase))


class _Sharpness:
    """The sum of |image|^4 of a focused spectrum (range, Doppler), and its answer to a phase over Doppler."""

    def __init__(self, spectrum: NDArray) -> None:
        self.spectrum = spectrum
        self.bins = spectrum.shape[1]
        self.image = self._image(1.0)
        self.levels = power(self.image)
        self.gradient = self._spectrum(4 * self.levels * self.image)

    def _image(self, factor: NDArray | float) -> NDArray:
        return fft.ifft(self.spectrum * factor, 2 * self.bins)

    def _spectrum(self, image: NDArray) -> NDArray:
        return fft.fft(image, norm="forward")[:, : self.bins]

    def weights(self) -> NDArray:
        """What each Doppler bin adds, over the target's band; they sum to 1."""
        return _main_band((self.gradient.conj() * self.spectrum).real.sum(axis=0))

    def slopes(self, phase: NDArray) -> NDArray:
        """Each row's share of the derivative by the size of `phase`."""
        return (self.gradient * self.spectrum.conj()).imag @ phase

    def answer(self, phase: NDArray) -> NDArray:
        """A small change of the spectrum changes that derivative by Re sum conj(answer) change."""
        change = self._image(1j * phase)
        rise = (self.image.conj() * change).real
        return self._spectrum(8 * rise * self.image + 4 * self.levels * change) - 1j * phase * self.gradient

    def curvature(self, phase: NDArray, answer: NDArray) -> float:
        """The size of the second derivative."""
        return abs(float(np.vdot(answer, 1j * phase * self.spectrum).real))


def shows_focus(spectrum: NDArray) -> bool:
    """Whether the target's band has more bins than `judge_focus` has terms."""
    return int(np.count_nonzero(_Sharpness(spectrum).weights())) > max(_ORDERS) + 1


def speed_error(spectrum: NDArray, phase_slope: NDArray) -> float:
    """The standard error (m/s) from clutter, and from the disagreement between range cells.

    `spectrum` (range, Doppler) is focused, and `phase_slope` is each Doppler bin's phase by the speed.
    """
    levels = power(spectrum)
    defocus = _less_its_line(phase_slope, levels.sum(axis=0))
    sharpness = _Sharpness(spectrum)
    answer = sharpness.answer(defocus)
    clutter = ndimage.uniform_filter1d(noise_floor(levels, axis=0), max(3, len(defocus) // 16))
    by_cell = np.add.reduceat(sharpness.slopes(defocus), np.arange(0, len(spectrum), _ROWS_PER_CELL))
    # Only the real part counts, which halves the variance; upsampled rows share their clutter, which doubles it.
    variance = (power(answer) * clutter).sum() + (by_cell**2).sum()
    return float(np.sqrt(variance) / sharpness.curvature(defocus, answer))


def judge_focus(spectrum: NDArray, phase_slope: NDArray, recorded: NDArray) -> Focus:
    """Test whether cubic, quartic or quintic phase would sharpen a focused chip by more than chance.

    Unresolved scatterers, fading and uneven motion disturb these orders along with the quadratic one,
    which passes for speed. So their excess over the background measures the error that the speed has gained.
    `recorded` marks the chip's pixels that lie inside the image.
    """
    sharpness = _Sharpness(spectrum)
    weights = sharpness.weights()
    defocus = _less_its_line(phase_slope, weights)
    phase_per_speed = np.sqrt(weights @ defocus**2)

    defocus /= phase_per_speed
    answer = sharpness.answer(defocus)
    curvature = sharpness.curvature(defocus, answer)
    clutter_variance = _background_variance(spectrum, answer, recorded) / curvature**2

    ratios = []
    for phase in _orthonormal_polynomials(weights, max(_ORDERS)).T[list(_ORDERS)]:
        background = _background_variance(spectrum, sharpness.answer(phase), recorded)
        left = _variance_over_rows(sharpness.slopes(phase))
        ratios.append(left / (background * (1 + METHOD_PHASE**2 / clutter_variance)))
    # Fisher's normal approximation of chi-squared.
    misfit = np.sqrt(2 * np.sum(ratios)) - np.sqrt(2 * len(ratios) - 1)
    excess = 0.0
    if misfit > LARGE_MISFIT:
        excess = _QUADRATIC_GAIN**2 * (np.mean(ratios) - 1) * (clutter_variance + METHOD_PHASE**2)
    return Focus(
        weights=weights,
        phase_per_speed=float(phase_per_speed),
        clutter_phase=float(np.sqrt(clutter_variance)),
        excess_phase=float(np.sqrt(excess)),
        misfit=float(misfit),
    )


def _main_band(weights: NDArray) -> NDArray:
    """Weights that sum to 1, without the noise beside the target's band, which high orders would magnify."""
    weights = np.maximum(weights, 0)
    smooth = ndimage.uniform_filter1d(weights, max(3, len(weights) // 32), mode="constant")
    inside = np.flatnonzero(smooth > _BAND_EDGE * smooth.max())
    band = np.zeros(len(weights))
    band[inside[0] : inside[-1] + 1] = weights[inside[0] : inside[-1] + 1]
    return band / band.sum()


def _less_its_line(phase: NDArray, weights: NDArray) -> NDArray:
    """A linear phase only shifts the image."""
    line = _orthonormal_polynomials(weights / weights.sum(), 1)
    return phase - line @ (line.T @ (phase * weights / weights.sum()))


def _orthonormal_polynomials(weights: NDArray, degree: int) -> NDArray:
    """(bin, order): each has an rms of 1 under the weights, which sum to 1."""
    bins = np.linspace(-1, 1, len(weights))
    powers = np.polynomial.polynomial.polyvander(bins - weights @ bins, degree)
    triangle = np.linalg.qr(np.sqrt(weights)[:, None] * powers, mode="r")
    return powers @ np.linalg.pinv(triangle)


def _background_variance(spectrum: NDArray, answer: NDArray, recorded: NDArray) -> float:
    """The variance of Re sum conj(answer) clutter, from the same sum with the target moved all over the chip."""
    correlation = fft.ifft(fft.fft(answer, axis=0).conj() * fft.fft(spectrum, axis=0), axis=0)[::2]
    moved = fft.fftshift(fft.ifft(correlation, norm="forward"))
    return max(float(noise_floor(power(moved[recorded]))) / 2, _LEAST_VARIANCE)


def _variance_over_rows(slopes: NDArray) -> float:
    """Of their sum, if only rows within a range cell or two of each other are correlated (Bartlett's window)."""
    width = 2 * _ROWS_PER_CELL
    return float((np.convolve(slopes, np.ones(width)) ** 2).sum() / width)
