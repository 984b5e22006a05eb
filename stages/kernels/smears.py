"""Telling the long smears of moving targets from the compact peaks of still ones. Images are (row, column)."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.signal import power

LONG_SMEAR = 32  # columns: from this length on, `limited` leaves a smear whole
_LIMIT = 6.0  # times the power along the row; speckle passes it in 1 pixel of 400


def limited(pixels: NDArray) -> NDArray:
    """With each peak that passes a few times the power beside it in its row cut down: the higher, the further."""
    levels = power(pixels)
    width = pixels.shape[1]
    blocks = np.pad(levels, [(0, 0), (0, -width % LONG_SMEAR)], mode="symmetric")
    beside = noise_floor(blocks.reshape(len(levels), -1, LONG_SMEAR), axis=-1)
    limits = _LIMIT * ndimage.maximum_filter1d(beside, 3, axis=1).repeat(LONG_SMEAR, axis=1)[:, :width]
    shares = np.divide(limits, levels, out=np.ones_like(levels), where=levels > limits)
    return pixels * shares
