"""Post-Doppler space-time adaptive processing (STAP) and displaced phase centre antenna (DPCA) cancellation.

Spectra are (Doppler bin, channel, gate). Once the channels are aligned, still clutter is the same in all.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sarflow.stages.kernels.detection import gamma_threshold
from sarflow.stages.kernels.signal import power

_ROUNDING = 1e-7  # of the strongest eigenvalue: single precision cancels no deeper
_MODEL_ERROR = 1e-8  # of the strongest mover's power: no echo is taken to be cleaner
_OUTSHINING = 100.0  # times the usual power at its Doppler
_CENSORINGS = 3
_SMEAR_BINS = 5  # over which a mover's power is gathered
_CENSORED_BY_CHANCE = 1e-4
_LEAST_KEPT = 0.25  # of a group's cells


def adjoint(matrices: NDArray) -> NDArray:
    return matrices.conj().swapaxes(-1, -2)


def matrix_power(covariance: NDArray, exponent: float, loading: float = 0.0) -> NDArray:
    """(covariance + loading I)^exponent for Hermitian matrices (..., n, n), with no eigenvalue lost to rounding."""
    values, vectors = np.linalg.eigh(covariance)
    floor = _ROUNDING * values.max(initial=0) + np.finfo(np.float32).tiny
    return (vectors * np.maximum(values + loading, floor)[..., None, :] ** exponent) @ adjoint(vectors)


def group_covariance(spectra: NDArray, starts: NDArray, kept: NDArray) -> NDArray:
    """The mean of x x^H over the `kept` cells (bin, gate) of each group of bins, as (group, channel, channel)."""
    products = ((spectra * kept[:, None]) @ adjoint(spectra)).astype(complex)
    counts = np.add.reduceat(kept.sum(axis=1), starts)
    return np.add.reduceat(products, starts) / np.maximum(counts, 1)[:, None, None]


def covariance_without_movers(spectra: NDArray, starts: NDArray, guard: int) -> NDArray:
    """`group_covariance`, trained again without the cells that hold a mover, and `guard` gates on each side.

    A mover shows as power that does not come from the clutter's direction. Bright clutter stays in, so that
    the null is as deep as the ground needs. One channel cannot tell the two apart, and drops only the brightest.
    """
    bins, channels, gates = spectra.shape
    group = np.searchsorted(starts, np.arange(bins), "right") - 1
    fewest = _LEAST_KEPT * np.bincount(group) * gates

    def gathered(cells: NDArray) -> NDArray:
        return _SMEAR_BINS * ndimage.uniform_filter1d(power(cells).sum(axis=1), _SMEAR_BINS, axis=0)

    def without(moving: NDArray, kept: NDArray) -> NDArray:
        """The other cells, except in groups where too few would be left."""
        others = ~ndimage.maximum_filter(moving, (_SMEAR_BINS, 2 * guard + 1), mode="wrap")
        enough = np.add.reduceat(others.sum(axis=1), starts) >= fewest
        return np.where(enough[group, None], others, kept)

    levels = gathered(spectra)
    floor = _MODEL_ERROR * levels.max() * np.eye(channels)
    usual = np.maximum(np.median(levels, axis=1, keepdims=True), _MODEL_ERROR * levels.max())
    kept = without(levels > _OUTSHINING * usual, np.ones((bins, gates), bool))
    for _ in range(_CENSORINGS if channels > 1 else 0):
        whitening = matrix_power(group_covariance(spectra, starts, kept) + floor, -0.5)
        beside = null_projection(whitening.sum(axis=-1)) @ whitening
        excess = gathered(beside[group].astype(np.complex64) @ spectra)
        kept = without(excess > gamma_threshold(_SMEAR_BINS * (channels - 1), _CENSORED_BY_CHANCE), kept)
    return group_covariance(spectra, starts, kept) + floor


def null_projection(direction: NDArray) -> NDArray:
    """The matrices (..., n, n) that take these directions (..., n) out of a vector."""
    unit = direction / np.maximum(np.linalg.norm(direction, axis=-1, keepdims=True), 1e-300)
    return np.eye(unit.shape[-1]) - unit[..., :, None] * unit[..., None, :].conj()


def dpca_projection(channels: int) -> NDArray:
    """Subtracts the mean of the aligned channels from each. For two, that is half their difference."""
    return null_projection(np.ones(channels))


def leveller(covariance: NDArray, projection: NDArray, loading: float = 0.0) -> NDArray:
    """The projection, scaled in each bin so that what passes it has unit power: (bin, channel, channel)."""
    passed = np.einsum("ab,dba->d", projection, covariance).real / np.trace(projection).real
    return projection * matrix_power(passed[:, None, None], -0.5, loading)


def adaptive_power(snapshots: NDArray, steering: NDArray, guard: int, loading: float) -> NDArray:
    """The adaptive matched filter |s^H R^-1 x|^2 / (s^H R^-1 s), as (steering, gate).

    `snapshots` are (weight, gate) and `steering` is (steering, weight). Each gate's R is trained on all gates
    more than `guard` away, and loaded with `loading` times its median eigenvalue.
    """
    weights, gates = snapshots.shape
    total = snapshots @ adjoint(snapshots)
    floor = loading * np.median(np.linalg.eigvalsh(total)) / gates + _ROUNDING**2 * np.trace(total).real
    result = np.empty((len(steering), gates))
    for gate in range(gates):
        near = snapshots[:, max(0, gate - guard) : gate + guard + 1]
        covariance = (total - near @ adjoint(near)) / (gates - near.shape[1])
        filters = np.linalg.solve(covariance + floor * np.eye(weights), steering.T).conj()
        result[:, gate] = power(snapshots[:, gate] @ filters) / (filters * steering.T).sum(axis=0).real
    return result
