"""Constant false-alarm rate (CFAR) detection: local levels, and thresholds for a grid of correlated cells."""

from collections.abc import Sequence

import numpy as np
from numba import njit
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage, special

from sarflow.stages.kernels.constants import JIT

_CAP = 8.0  # times the level: noise passes it once in 3000 cells


def training_mean(powers: NDArray, guard: Sequence[int], training: Sequence[int]) -> tuple[NDArray, NDArray]:
    """For each cell, the mean of the `training` cells beyond its `guard` cells on each axis, and their count."""
    inner = 2 * np.array(guard) + 1
    outer = inner + 2 * np.array(training)

    def ring(values: NDArray) -> NDArray:
        boxes = [
            ndimage.uniform_filter(values, size, mode="constant") * size.prod() for size in (outer, inner)
        ]
        return np.maximum(boxes[0] - boxes[1], 0)

    counts = np.rint(ring(np.ones(powers.shape)))
    return ring(powers.astype(float)) / np.maximum(counts, 1), counts


def cell_averaging_factor(counts: ArrayLike, false_alarm_rate: float) -> NDArray:
    """What multiplies the mean of so many exponential cells, so that one more passes it with this chance."""
    counts = np.asarray(counts, float)
    return counts * np.expm1(-np.log(false_alarm_rate) / counts)


def censored_mean(powers: NDArray, level: ArrayLike, axis: int) -> NDArray:
    """The mean of exponential powers, in which a target counts for no more than a few times the rough `level`."""
    return np.minimum(powers, _CAP * np.asarray(level, powers.dtype)).mean(axis=axis) / -np.expm1(-_CAP)


def distinct_share(correlation: ArrayLike, threshold: float) -> NDArray:
    """Of the cells that pass a high threshold, the share that top their two neighbours on one axis.

    `correlation` is the modulus of that between neighbours. On a fine grid this gives Rice's count of peaks.
    """
    correlation = np.clip(correlation, 0, 1)
    return special.erf(np.sqrt(threshold * (1 - correlation) / (1 + correlation)))


@njit(**JIT)
def highest_cells(spectra: NDArray, columns: NDArray, scales: NDArray) -> tuple[NDArray, NDArray]:
    """For each gate of `spectra` (gate, bin), the highest |value|^2 scale among `columns`, and its place there."""
    highest, places = np.zeros(len(spectra), np.float32), np.zeros(len(spectra), np.int64)
    for gate in range(len(spectra)):
        for place in range(len(columns)):
            value = spectra[gate, columns[place]]
            height = (value.real * value.real + value.imag * value.imag) * scales[place]
            if height > highest[gate]:
                highest[gate], places[gate] = height, place
    return highest, places
