"""The beat samples of an FMCW radar, made into those of a radar that stands still and has no video phase."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.point_response import interpolator, read_tracks
from sarflow.stages.kernels.signal import phasor

MARGIN = interpolator().shape[-1] // 2 + 1  # pulses on each side that `stop_and_go` draws on


def beat_filter(count: int, step: float, chirp_rate: float, *, real: bool, one_sided: bool) -> NDArray:
    """The weight of each delay, in FFT order, for `count` samples that are `step` (Hz, signed) apart.

    An echo that lags the reference by t gives exp(-j 2 pi f t + j pi chirp_rate t^2), and the filter removes the
    second term, the residual video phase. Delays run from 0 if `one_sided`, and else lie about 0. Real
    samples hold each delay twice, and only the positive one is kept.
    """
    delays = fft.fftfreq(count, step)
    weights = np.where(delays > 0, 2, 0) if real else 1
    if one_sided:
        delays %= 1 / abs(step)
    return (weights * phasor(-np.pi * chirp_rate * delays**2)).astype(np.complex64)


def filter_delays(samples: NDArray, weights: NDArray) -> NDArray[np.complex64]:
    """Samples (..., frequency) with these weights on their delays."""
    return fft.fft(fft.ifft(samples) * weights, overwrite_x=True)


def stop_and_go(samples: NDArray, frequency: NDArray, lags: NDArray, guide: NDArray) -> NDArray[np.complex64]:
    """Samples (pulse, frequency) as if each had been taken at its pulse's time, and not `lags` pulses later.

    Each frequency is interpolated along the pulses. `guide` (3, pulse) is the range (m) of a point in the middle
    of the Doppler band, and its first two derivatives by the pulse: its phase is taken out meanwhile. The
    first and last MARGIN pulses serve only their neighbours, and are not returned.
    """
    wavenumber = 4 * np.pi * frequency / SPEED_OF_LIGHT
    ranges, rates, bends = guide[..., None]
    slow = samples * phasor(wavenumber * (ranges + rates * lags + bends * lags**2 / 2))
    places = np.arange(MARGIN, len(samples) - MARGIN)[:, None] - lags
    values, _ = read_tracks(np.ascontiguousarray(slow.T), places, 0.0, False, interpolator())
    return values.astype(np.complex64) * phasor(-wavenumber * ranges[MARGIN:-MARGIN])
