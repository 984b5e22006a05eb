"""Range compression of chirp echoes and of frequency samples."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

_BLOCK_SAMPLES = 2**16  # a block of pulses stays in the cache from its FFT to its inverse


def chirp_spectrum(frequency: NDArray, chirp_rate: float, duration: float) -> NDArray[np.complex128]:
    """Fourier transform of exp(j pi chirp_rate t^2) over |t| <= duration / 2, by Fresnel integrals."""
    rate = abs(chirp_rate)
    scale = np.sqrt(2 * rate)
    sine_end, cosine_end = special.fresnel(scale * (duration / 2 - frequency / rate))
    sine_start, cosine_start = special.fresnel(scale * (-duration / 2 - frequency / rate))
    integral = (cosine_end - cosine_start) + 1j * (sine_end - sine_start)
    spectrum = np.exp(-1j * np.pi * frequency**2 / rate) * integral / scale
    return spectrum if chirp_rate > 0 else spectrum.conj()


@lru_cache(maxsize=8)
def matched_filter(
    samples: int, sample_rate: float, chirp_rate: float, duration: float
) -> tuple[NDArray[np.complex64], NDArray[np.float64]]:
    """The filter, in FFT order and long enough that nothing wraps, and the spectrum of a point after it.

    It is the continuous chirp's spectrum, which aliases less than a sampled replica's. It keeps the band and
    its Fresnel skirts, over 99 % of the energy, and gives a point of amplitude 1 a peak of 1.
    """
    length = fft.next_fast_len(samples + int(np.ceil(duration * sample_rate / 2)), real=True)
    frequency = fft.fftfreq(length, 1 / sample_rate)
    spectrum = chirp_spectrum(frequency, chirp_rate, duration) * sample_rate
    spectrum[np.abs(frequency) > abs(chirp_rate) * duration / 2 + 1.3 * np.sqrt(abs(chirp_rate))] = 0
    response = np.abs(spectrum) ** 2
    return (spectrum.conj() / response.mean()).astype(np.complex64), response / response.mean()


def apply_filter(pulses: NDArray[np.complex64], transfer: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """Filter each row of (pulse, sample), zero-padded to the filter's length, and keep its own samples."""
    count, samples = pulses.shape
    result = np.empty((count, samples), np.complex64)
    step = 16 * max(1, _BLOCK_SAMPLES // (16 * len(transfer)))  # the FFT takes rows in SIMD groups
    buffer = np.empty((min(step, count), len(transfer)), np.complex64)
    for first in range(0, count, step):
        block = buffer[: min(step, count - first)]
        block[:, :samples] = pulses[first : first + step]
        block[:, samples:] = 0
        spectrum = fft.fft(block, overwrite_x=True)
        spectrum *= transfer
        result[first : first + step] = fft.ifft(spectrum, overwrite_x=True)[:, :samples]
    return result


def profiles_from_spectra(spectra: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """Centred inverse FFT along the last axis: sample n // 2 is the carrier going in, range 0 coming out."""
    return fft.fftshift(fft.ifft(fft.ifftshift(spectra, axes=-1), overwrite_x=True), axes=-1)


def spectra_from_profiles(profiles: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """The inverse of `profiles_from_spectra`."""
    return fft.fftshift(fft.fft(fft.ifftshift(profiles, axes=-1), overwrite_x=True), axes=-1)
