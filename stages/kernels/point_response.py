"""Points in range profiles: reading the profiles along a track, and overlaps between tracks.

A track gives a point's position on each row of the profiles, in samples. Its signal is
gain h(sample - position) exp(-j wavenumber position), with the wavenumber in radians a sample. Every inner
product of the likelihood then takes a few table look-ups a row, however long the profiles are.
"""

from functools import cache, lru_cache

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.kernels.constants import JIT
from sarflow.stages.kernels.interpolation import kaiser_sinc, tap_lags

MAX_OCCUPANCY = 0.72  # of the sample rate: the widest band that the interpolator passes, to -70 dB
_TAPS, _KAISER_BETA, _TAP_PHASES = 16, 7.0, 512
_RESPONSE_PHASES = 32


@cache
def interpolator() -> NDArray[np.float64]:
    """A Kaiser-windowed sinc and its slope, as (2, fraction of a sample, tap)."""

    def kernel(lag: NDArray) -> NDArray:
        return kaiser_sinc(lag, _TAPS, _KAISER_BETA, pedestal=False)

    lag = tap_lags(_TAPS, _TAP_PHASES)
    return np.stack([kernel(lag), (kernel(lag + 1e-5) - kernel(lag - 1e-5)) / 2e-5])


@lru_cache(maxsize=4)
def response_table(spectrum: bytes) -> NDArray[np.complex128]:
    """h and its first two derivatives as (3, fraction of a sample, sample), from its float64 spectrum."""
    weights = np.frombuffer(spectrum)
    turn = 2j * np.pi * fft.fftfreq(len(weights))
    shifted = weights / weights.mean() * np.exp(np.linspace(0, 1, _RESPONSE_PHASES + 1)[:, None] * turn)
    return fft.ifft(np.stack([shifted, shifted * turn, shifted * turn**2]))


@lru_cache(maxsize=4)
def sidelobe_envelope(spectrum: bytes) -> NDArray[np.float64]:
    """The highest |h|^2 at each lag, in samples, or beyond it."""
    levels = (np.abs(response_table(spectrum)[0, ::4]) ** 2).max(axis=0)
    return np.maximum.accumulate(levels[: len(levels) // 2][::-1])[::-1]


# Inlined: a call is optimised differently when just compiled than when read from the cache, in the last bits.
@njit(inline="always", **JIT)
def _turn(phase: float) -> complex:
    phase -= 2 * np.pi * np.rint(phase / (2 * np.pi))
    return complex(np.cos(phase), np.sin(phase))


def read_tracks(
    samples: NDArray, tracks: NDArray, wavenumber: float, periodic: bool, taps: NDArray
) -> tuple[NDArray, NDArray]:
    """samples(position) exp(+j wavenumber position) and its derivative, for `tracks` (point, row)."""
    values = np.zeros(tracks.shape, np.complex128)
    slopes = np.zeros(tracks.shape, np.complex128)
    _read_tracks(values, slopes, samples, tracks, wavenumber, periodic, taps)
    return values, slopes


@njit(**JIT)
def _read_tracks(
    values: NDArray,
    slopes: NDArray,
    samples: NDArray,
    tracks: NDArray,
    wavenumber: float,
    periodic: bool,
    taps: NDArray,
) -> None:
    count = samples.shape[1]
    for point in range(tracks.shape[0]):
        for row in range(tracks.shape[1]):
            position = tracks[point, row]
            whole = int(np.floor(position))
            scaled = (position - whole) * _TAP_PHASES
            phase = max(0, min(int(scaled), _TAP_PHASES - 1))
            after = scaled - phase
            first = whole + 1 - _TAPS // 2
            if periodic:
                first %= count
            value = slope = 0j
            for tap in range(_TAPS):
                index = first + tap
                if index < 0 or index >= count:
                    if not periodic:
                        continue
                    index %= count
                sample = samples[row, index]
                weight = taps[0, phase, tap] + after * (taps[0, phase + 1, tap] - taps[0, phase, tap])
                change = taps[1, phase, tap] + after * (taps[1, phase + 1, tap] - taps[1, phase, tap])
                value += complex(sample.real * weight, sample.imag * weight)
                slope += complex(sample.real * change, sample.imag * change)
            carrier = _turn(wavenumber * position)
            values[point, row] = value * carrier
            slopes[point, row] = (slope + 1j * wavenumber * value) * carrier


@njit(**JIT)
def add_points(
    samples: NDArray, tracks: NDArray, amplitudes: NDArray, wavenumber: float, table: NDArray
) -> None:
    """Add points to `samples` (row, sample). `amplitudes` are (point, row); `table` is h, in complex64."""
    period, count = table.shape[1], samples.shape[1]
    for row in range(tracks.shape[1]):
        for point in range(tracks.shape[0]):
            whole = int(np.floor(-tracks[point, row]))
            scaled = (-tracks[point, row] - whole) * _RESPONSE_PHASES
            phase = max(0, min(int(scaled), _RESPONSE_PHASES - 1))
            weight = amplitudes[point, row] * _turn(-wavenumber * tracks[point, row])
            early, late = np.complex64(weight * (1 - scaled + phase)), np.complex64(weight * (scaled - phase))
            done, lag = 0, whole % period
            while done < count:
                run = min(count - done, period - lag)
                target, before, after = samples[row, done:], table[phase, lag:], table[phase + 1, lag:]
                for index in range(run):
                    target[index] += early * before[index] + late * after[index]
                done, lag = done + run, 0


@njit(inline="always", **JIT)
def _overlap(lag: float, wavenumber: float, table: NDArray) -> tuple[complex, complex, complex]:
    """H(lag) = h(lag) exp(j wavenumber lag) and two derivatives, by Hermite interpolation."""
    whole = int(np.floor(lag))
    scaled = (lag - whole) * _RESPONSE_PHASES
    phase = max(0, min(int(scaled), _RESPONSE_PHASES - 1))
    after, index = scaled - phase, whole % table.shape[2]
    blend = after**2 * (3 - 2 * after)
    leave, arrive = after * (1 - after) ** 2 / _RESPONSE_PHASES, after**2 * (after - 1) / _RESPONSE_PHASES
    value, slope, curve = table[0, phase, index], table[1, phase, index], table[2, phase, index]
    next_slope, next_curve = table[1, phase + 1, index], table[2, phase + 1, index]
    value += blend * (table[0, phase + 1, index] - value) + leave * slope + arrive * next_slope
    slope += blend * (next_slope - slope) + leave * curve + arrive * next_curve
    curve += after * (next_curve - curve)
    carrier = _turn(wavenumber * lag)
    return (
        value * carrier,
        (slope + 1j * wavenumber * value) * carrier,
        (curve + 2j * wavenumber * slope - wavenumber**2 * value) * carrier,
    )


@njit(**JIT)
def read_points(
    values: NDArray,
    slopes: NDArray,
    tracks: NDArray,
    sources: NDArray,
    weights: NDArray,
    wavenumber: float,
    table: NDArray,
) -> None:
    """Add to the output of `read_tracks` what points on `sources`, with `weights` (point, row), would give."""
    for point in range(len(tracks)):
        for source in range(len(sources)):
            for row in range(tracks.shape[1]):
                if weights[source, row] != 0:
                    value, slope, _ = _overlap(tracks[point, row] - sources[source, row], wavenumber, table)
                    values[point, row] += weights[source, row] * value
                    slopes[point, row] += weights[source, row] * slope


def compile_kernels() -> None:
    """Add and read no points, which compiles what a fit needs last."""
    tracks, values = np.empty((0, 0)), np.empty((0, 0), np.complex128)
    add_points(np.empty((0, 0), np.complex64), tracks, values, 0.0, np.empty((0, 0), np.complex64))
    read_points(values, values, tracks, tracks, values, 0.0, np.empty((0, 0, 0), np.complex128))


def overlaps(
    tracks: NDArray, gains: NDArray, jacobian: NDArray, wavenumber: float, table: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Inner products of the points' unit signals s and their derivatives ds.

    `jacobian` (point, row, state) differentiates each track by its own point's state. Returns <s, s> as
    (point, point), <ds, s> as (point, state, point) and <ds, ds> as (point, state, point, state).
    """
    points, _, states = jacobian.shape
    plain = np.zeros((points, points), np.complex128)
    mixed = np.zeros((points, states, points), np.complex128)
    derived = np.zeros((points, states, points, states), np.complex128)
    _overlaps(plain, mixed, derived, tracks, gains, jacobian, wavenumber, table)
    return plain, mixed, derived


@njit(**JIT)
def _overlaps(
    plain: NDArray,
    mixed: NDArray,
    derived: NDArray,
    tracks: NDArray,
    gains: NDArray,
    jacobian: NDArray,
    wavenumber: float,
    table: NDArray,
) -> None:
    points, rows, states = jacobian.shape
    real, imaginary = np.empty((states, states)), np.empty((states, states))
    value = slope = curve = 0j
    for one in range(points):
        for other in range(one + 1):
            for state in range(states):
                for second in range(states):
                    real[state, second] = imaginary[state, second] = 0
            for row in range(rows):
                if one != other or row == 0:  # a point's lag from itself is 0 on every row
                    value, slope, curve = _overlap(tracks[one, row] - tracks[other, row], wavenumber, table)
                gain = gains[one, row] * gains[other, row]
                plain[one, other] += gain * value
                for state in range(states):
                    weight = gain * jacobian[one, row, state]
                    mixed[one, state, other] += weight * slope
                    if one != other:
                        mixed[other, state, one] -= gain * jacobian[other, row, state] * slope.conjugate()
                    for second in range(states):
                        real[state, second] -= weight * curve.real * jacobian[other, row, second]
                        imaginary[state, second] -= weight * curve.imag * jacobian[other, row, second]
            plain[other, one] = plain[one, other].conjugate()
            for state in range(states):
                for second in range(states):
                    derived[one, state, other, second] = complex(
                        real[state, second], imaginary[state, second]
                    )
                    derived[other, second, one, state] = complex(
                        real[state, second], -imaginary[state, second]
                    )
