"""Band-limited interpolation of an image."""

from functools import cache

import numpy as np
from numba import njit
from numpy.typing import NDArray

from sarflow.stages.kernels.constants import JIT

_TAPS, _PHASES = 12, 1024


@cache
def _table() -> NDArray[np.float32]:
    lag = np.linspace(0, 1, _PHASES + 1)[:, None] - np.arange(1 - _TAPS // 2, _TAPS // 2 + 1)
    return (
        np.sinc(lag) * np.i0(3.2 * np.sqrt(np.maximum(0, 1 - (2 * lag / _TAPS) ** 2))) / np.i0(3.2)
    ).astype(np.float32)


@njit(**JIT)
def _interpolate(
    parts: NDArray, rows: NDArray, columns: NDArray, table: NDArray, doubled: NDArray
) -> NDArray:
    result, sums = np.zeros(len(rows), np.complex64), np.empty(2 * _TAPS, np.float32)
    for pixel in range(len(rows)):
        top, left = (
            int(np.floor(rows[pixel])) + 1 - _TAPS // 2,
            int(np.floor(columns[pixel])) + 1 - _TAPS // 2,
        )
        if top < 0 or left < 0 or top + _TAPS > parts.shape[0] or 2 * (left + _TAPS) > parts.shape[1]:
            continue
        down, along = (
            table[int(rows[pixel] % 1 * _PHASES + 0.5)],
            doubled[int(columns[pixel] % 1 * _PHASES + 0.5)],
        )
        sums[:] = 0
        for tap in range(_TAPS):
            line, weight = parts[top + tap, 2 * left :], down[tap]
            for index in range(2 * _TAPS):
                sums[index] += weight * line[index]
        real = imaginary = np.float32(0)
        for index in range(0, 2 * _TAPS, 2):
            real, imaginary = real + sums[index] * along[index], imaginary + sums[index + 1] * along[index]
        result[pixel] = complex(real, imaginary)
    return result


def interpolate(image: NDArray[np.complex64], rows: NDArray, columns: NDArray) -> NDArray[np.complex64]:
    """A baseband image, which fills up to 85 % of its band, at fractional indices; 0 beyond it or at NaN."""
    places = (np.clip(np.nan_to_num(each, nan=-1), -1, 2**30).ravel() for each in (rows, columns))
    parts = np.ascontiguousarray(image).view(np.float32)
    return _interpolate(parts, *places, _table(), np.repeat(_table(), 2, axis=1)).reshape(rows.shape)
