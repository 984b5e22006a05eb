"""Cross-spectrum MUSIC for a chirp that an array receives."""

import numpy as np
from numpy.typing import NDArray

from sarflow.stages.kernels.signal import power


def dechirped_segments(signal: NDArray) -> tuple[NDArray, NDArray]:
    """Cut (..., pulse) into thirds x1, x2, x3 about the middle, and return x2 conj(x1) and x3 conj(x2)."""
    length, spare = divmod(signal.shape[-1], 3)
    first, second, third = np.split(signal[..., spare // 2 : spare // 2 + 3 * length], 3, axis=-1)
    return second * first.conj(), third * second.conj()


def music_spectrum(signal: NDArray, late_steering: NDArray, early_steering: NDArray | None = None) -> NDArray:
    """1 / the squared length of each unit steering vector (candidate, channel) in the noise subspace.

    The subspace comes from the SVD of the cross-correlation of the two dechirped segments of `signal`
    (channel, pulse). Its right vectors go with the later segment; with `early_steering`, the left count too.
    """
    early, late = dechirped_segments(signal.astype(complex))
    left, _, right = np.linalg.svd(early @ late.conj().T / early.shape[1])
    outside = power(late_steering @ right[1:].T).sum(axis=1)
    if early_steering is not None:
        outside = (outside + power(early_steering @ left[:, 1:].conj()).sum(axis=1)) / 2
    return len(signal) / np.maximum(outside, 1e-15)
