"""Echoes of points at known ranges, and receiver noise."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from sarflow.stages.kernels.constants import JIT, SPEED_OF_LIGHT

_NOISE_BLOCK = 64  # pulses that share one random stream


@njit(**JIT)
def add_chirps(
    echo: NDArray,
    ranges: NDArray,
    amplitudes: NDArray,
    first_delay: float,
    interval: float,
    carrier: float,
    chirp_rate: float,
    duration: float,
) -> None:
    """Add A exp(j pi K u^2) exp(-j 2 pi carrier d), |u| <= duration / 2, to `echo` (pulse, sample).

    d = 2 R / c is a point's delay and u the fast time less d. `ranges` and `amplitudes` are (point, pulse).
    """
    curve = np.exp(2j * np.pi * chirp_rate * interval**2)
    for pulse in range(echo.shape[0]):
        for point in range(ranges.shape[0]):
            delay = 2 * ranges[point, pulse] / SPEED_OF_LIGHT
            first = max(0, int(np.ceil((delay - duration / 2 - first_delay) / interval)))
            last = min(echo.shape[1] - 1, int(np.floor((delay + duration / 2 - first_delay) / interval)))
            lag = first_delay + first * interval - delay
            cycles = chirp_rate * lag**2 / 2 - carrier * delay
            value = amplitudes[point, pulse] * np.exp(2j * np.pi * (cycles - np.rint(cycles)))
            turn = np.exp(1j * np.pi * chirp_rate * interval * (2 * lag + interval))
            for sample in range(first, last + 1):
                echo[pulse, sample] += value
                value *= turn
                turn *= curve


@njit(**JIT)
def add_tones(
    echo: NDArray, ranges: NDArray, amplitudes: NDArray, first_frequency: float, step: float
) -> None:
    """Add A exp(-j 4 pi f R / c) to `echo` (pulse, frequency); `ranges`, `amplitudes` are (point, pulse)."""
    for pulse in range(echo.shape[0]):
        for point in range(ranges.shape[0]):
            delay = 2 * ranges[point, pulse] / SPEED_OF_LIGHT
            cycles = first_frequency * delay
            value = amplitudes[point, pulse] * np.exp(-2j * np.pi * (cycles - np.rint(cycles)))
            turn = np.exp(-2j * np.pi * step * delay)
            for sample in range(echo.shape[1]):
                echo[pulse, sample] += value
                value *= turn


def add_noise(echo: NDArray[np.complex64], pulse_numbers: NDArray, variance: float, seed: int) -> None:
    """Add circular white noise to `echo` (channel, pulse, sample).

    A pulse's noise depends on the seed and its number alone, so any cut into blocks gives the same echo.
    """
    channels, _, samples = echo.shape
    blocks = pulse_numbers // _NOISE_BLOCK
    for block in np.unique(blocks):
        generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(block),)))
        noise = generator.standard_normal((channels, _NOISE_BLOCK, 2 * samples), np.float32)
        noise *= np.float32(np.sqrt(variance / 2))
        rows = np.flatnonzero(blocks == block)
        echo[:, rows] += noise.view(np.complex64)[:, pulse_numbers[rows] % _NOISE_BLOCK]
