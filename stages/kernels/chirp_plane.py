"""The plane of quadratic phase over an image, which a turning target's blur is to first order."""

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.kernels.constants import JIT
from sarflow.stages.kernels.signal import phasor

_ROWS, _COLUMNS = 8, 16  # zones of the image
_STEP = 2.0  # rad at the aperture's ends


@njit(**JIT)
def _zone_sharpness(images: NDArray) -> NDArray:
    """The sum of |image|^4 in each zone, as (row, column, image); Doppler 0 comes first in `images`."""
    count, height, width = images.shape
    table = np.zeros((_ROWS, _COLUMNS, count))
    for index in range(count):
        for row in range(height):
            for zone in range(_COLUMNS):
                part = images[index, row, zone * width // _COLUMNS : (zone + 1) * width // _COLUMNS]
                total = np.float32(0)
                for pixel in range(len(part)):
                    total += (part[pixel].real ** 2 + part[pixel].imag ** 2) ** 2
                table[row * _ROWS // height, (zone + _COLUMNS // 2) % _COLUMNS, index] += total
    return table


@njit(**JIT)
def _best_plane(table: NDArray, row_reach: int, column_reach: int) -> tuple[int, int, int]:
    """The (middle, change to the last row, change to the last column) whose entries sum highest."""
    count, margin = table.shape[2], row_reach + column_reach
    padded = np.zeros((_ROWS, _COLUMNS, count + 2 * margin), np.float32)
    padded[:, :, margin : margin + count] = table
    flat, stride = padded.ravel(), padded.shape[2]
    best, chosen, total = np.float32(-1), (0, 0, 0), np.empty(count, np.float32)
    for by_row in range(-row_reach, row_reach + 1):
        for by_column in range(-column_reach, column_reach + 1):
            total[:] = 0
            for row in range(_ROWS):
                base = margin + 0.5 + by_row * (2 * row + 1 - _ROWS) / _ROWS
                for column in range(_COLUMNS):
                    shift = int(base + by_column * (2 * column + 1 - _COLUMNS) / _COLUMNS)
                    first = np.uint64((row * _COLUMNS + column) * stride + shift)
                    for index in range(np.uint64(count)):
                        total[index] += flat[first + index]
            if total.max() > best:
                best, chosen = total.max(), (int(total.argmax()) - count // 2, by_row, by_column)
    return chosen


def chirp_plane(signal: NDArray, reach: float, doppler_reach: float) -> NDArray:
    """The phase (rad) at the aperture's ends that sharpens `signal` (range, time) most, as a plane.

    Returns its value in the middle of the image, and its change from there to the last range and to the
    highest Doppler frequency, which is at most `doppler_reach`. Each is searched within +-`reach`.
    """
    steps = int(np.ceil(reach / _STEP))
    chirps = phasor(np.outer(np.arange(-steps, steps + 1) * _STEP, np.linspace(-1, 1, signal.shape[1]) ** 2))
    signal = (signal / (np.abs(signal).max() or 1)).astype(np.complex64)
    width = _COLUMNS * fft.next_fast_len(-(-3 * signal.shape[1] // (2 * _COLUMNS)))
    table = np.concatenate(
        [_zone_sharpness(fft.fft(signal * chirp, width)[None]) for chirp in chirps], axis=2
    )
    table -= table.min(axis=2, keepdims=True)
    return np.array(_best_plane(table, steps, int(np.ceil(doppler_reach / _STEP)))) * _STEP
