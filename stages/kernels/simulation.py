"""Echoes of points at known ranges, and receiver noise."""

import finufft
import numpy as np
from numba import njit
from numpy.typing import NDArray

from sarflow.stages.kernels.constants import JIT, SPEED_OF_LIGHT

_NOISE_BLOCK = 64  # pulses that share one random stream
_NOISE_SAMPLES = 2**20  # drawn at once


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
    samples = echo.shape[-1]
    step = int(np.clip(_NOISE_SAMPLES // samples, 1, _NOISE_BLOCK))
    blocks, places = np.divmod(pulse_numbers, _NOISE_BLOCK)
    for block in np.unique(blocks):
        generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(block),)))
        rows = np.flatnonzero(blocks == block)
        for number, channel in enumerate(echo, 1):
            # The next channel's noise follows in the stream, so only the last may stop early.
            end = _NOISE_BLOCK if number < len(echo) else places[rows].max() + 1
            for first in range(0, end, step):
                noise = generator.standard_normal((min(step, end - first), 2 * samples), np.float32)
                noise *= np.float32(np.sqrt(variance / 2))
                wanted = rows[places[rows] // step == first // step]
                channel[wanted] += noise.view(np.complex64)[places[wanted] - first]


@njit(**JIT)
def _nodes(
    points: NDArray, antennas: NDArray, reference: float, carrier: float, step: float
) -> tuple[NDArray, NDArray]:
    """Each point's phase at the carrier (cycles), and its change with each step of frequency (rad)."""
    count = points.shape[1]
    nodes, cycles = np.empty(count), np.empty(count, np.float32)
    for point in range(count):
        path = -2 * reference
        for antenna in range(2):
            x, y = points[0, point] - antennas[antenna, 0], points[1, point] - antennas[antenna, 1]
            path += np.sqrt(x * x + y * y + (points[2, point] - antennas[antenna, 2]) ** 2)
        fine, coarse = path * carrier / SPEED_OF_LIGHT, path * step / SPEED_OF_LIGHT
        cycles[point], nodes[point] = fine - np.rint(fine), 2 * np.pi * (coarse - np.rint(coarse))
    return nodes, cycles


@njit(**JIT)
def _off_beam(
    points: NDArray, receiver: NDArray, heading: NDArray, squint_sine: float, size: float
) -> NDArray:
    """The argument (rad) of the pattern's sin(x) / x toward each point. It is never exactly 0."""
    angles = np.empty(points.shape[1], np.float32)
    for point in range(len(angles)):
        x, y = points[0, point] - receiver[0], points[1, point] - receiver[1]
        z = points[2, point] - receiver[2]
        sine = (x * heading[0] + y * heading[1] + z * heading[2]) / np.sqrt(x * x + y * y + z * z)
        angles[point] = max(abs(np.pi * size * (sine - squint_sine)), 1e-9)
    return angles


def dense_tones(
    points: NDArray,
    amplitudes: NDArray,
    antennas: NDArray,
    references: NDArray,
    frequencies: NDArray,
    beam: tuple[NDArray, float, float] | None = None,
) -> NDArray[np.complex64]:
    """As `add_tones`, for many still points (point, 3), by one non-uniform FFT of exact ranges for each pulse.

    `antennas` is (pulse, 2, 3): transmitter and receiver. The error is near -100 dB. `beam` gives a two-way
    pattern sinc^2(size (sin(angle) - squint_sine)) from the receiver, as (heading, squint_sine, size).
    """
    count, step = len(frequencies), (frequencies[-1] - frequencies[0]) / (len(frequencies) - 1)
    plan = finufft.Plan(1, (count,), 1, 1e-5, -1, "complex128", nthreads=1, spread_sort=0)
    columns, echo = np.ascontiguousarray(points.T), np.empty((len(antennas), count), np.complex64)
    amplitudes, weights = amplitudes.astype(np.complex64), np.empty(len(points), np.complex64)
    for pulse, reference in enumerate(references):
        nodes, cycles = _nodes(columns, antennas[pulse], reference, frequencies[count // 2], step)
        cycles *= np.float32(-2 * np.pi)
        weights.real, weights.imag = np.cos(cycles), np.sin(cycles)
        if beam is not None:
            angles = _off_beam(columns, antennas[pulse, 1], *beam)
            weights *= (np.sin(angles) / angles) ** 2
        plan.setpts(nodes)
        echo[pulse] = plan.execute(np.multiply(weights, amplitudes, dtype=complex))
    return echo
