"""Estimating a phase error that all targets share, through any imaging operator.

Data are (row, pulse) and hold exp(+j error). Constant and linear phase cannot be seen, and are left out.
"""

from functools import partial

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import ndimage, optimize

from sarflow.stages.kernels.operators import Operator
from sarflow.stages.kernels.quality import entropy
from sarflow.stages.kernels.signal import phasor, power

LIVE_WEIGHT = 0.2  # a pulse of less weight counts as dropped
_FULL_WEIGHT = 0.5  # a pulse of less weight says nothing of a target's steadiness
_FAIR_ENERGY = 0.5  # of the mean over pulses
_STEADIEST = 1e3  # a target's squared mean power over its variance counts up to this
_ROW_THRESHOLD = 0.5  # of a row's peak
_QUANTILE_SAMPLES = 2**15
_ENTROPY_SEARCH = {"ftol": 2e-7, "maxcor": 30}  # single precision resolves no smaller gain
_PASSES = 8
_WIDEST = 0.08  # half the window, as a share of the image's width
_NARROWEST = 0.005
_LEAST_HALF_WINDOW = 8  # pixels
_BLUR_LEVEL = 0.1  # of the peak above the clutter: where the blur ends
_BLUR_MARGIN = 1.5
_WORTH_WIDENING = 0.01  # in entropy
_ROUNDS = 6
_WORTH_A_ROUND = 0.002  # in entropy
_SETTLED_STEP = 0.01  # rad rms


def detrended(phase: NDArray, weights: NDArray) -> NDArray:
    """The phase (..., pulse) less its best line."""
    line = np.vander(np.linspace(-1, 1, len(weights)), 2)
    root = np.sqrt(weights)
    return phase - (phase * root) @ np.linalg.pinv(line * root[:, None]).T @ line.T


def pulse_weights(data: NDArray) -> NDArray:
    """1 where a pulse holds its share of the energy, and less where it was dropped or lies past the aperture."""
    energy = power(data).sum(axis=0, dtype=float)
    return np.minimum(1, energy / max(_FAIR_ENERGY * energy.mean(), 1e-300))


def unwrapped(phasors: NDArray, weights: NDArray) -> NDArray:
    """Their phase, followed over the pulses that count and bridged over the others."""
    kept = np.flatnonzero(weights > LIVE_WEIGHT * weights.max())
    if not len(kept):
        return np.zeros(len(weights))
    return np.interp(np.arange(len(weights)), kept, np.unwrap(np.angle(phasors[kept])))


def phase_gradient(
    data: NDArray, operator: Operator, *, weighted: bool, widest: float = _WIDEST, follow_blur: bool = True
) -> NDArray:
    """Phase gradient autofocus: window each row's brightest target, and sum its steps in phase over the rows.

    The window narrows from `widest`. If the blur is wider, a second run narrows from the blur, and is kept
    if its image is sharper: neighbouring targets can pass for blur.

    Weighted, a row counts by the steadiness of its target's amplitude. Image rows must be data rows.
    """
    shares = np.geomspace(widest, min(widest, _NARROWEST), _PASSES)
    narrow = _gradient_passes(data, operator, shares, weighted)
    if not follow_blur:
        return narrow
    blur = _blur_share(operator.forward(data))
    if blur <= widest:
        return narrow
    opening = np.geomspace(blur, widest, _PASSES, endpoint=False)
    wide = _gradient_passes(data, operator, np.append(opening, shares), weighted)
    before, after = (entropy(operator.forward(data * phasor(-phase))) for phase in (narrow, wide))
    return wide if after < before - _WORTH_WIDENING else narrow


def repeated_phase_gradient(
    data: NDArray, operator: Operator, *, weighted: bool, widest: float | None = None
) -> NDArray:
    """Rounds of `phase_gradient`, for as long as they lower the entropy. A sharp image gives 0.

    Weighted, a round also tries the plain sum and keeps the sharper: rows of noise can pass for steady.
    With no `widest`, the window follows the blur.
    """
    search = partial(phase_gradient, widest=widest or _WIDEST, follow_blur=widest is None)
    phase = np.zeros(data.shape[1])
    least = entropy(operator.forward(data))
    for _ in range(_ROUNDS):
        corrected = data * phasor(-phase)
        steps = [search(corrected, operator, weighted=each) for each in sorted({False, weighted})]
        entropies = [entropy(operator.forward(corrected * phasor(-step))) for step in steps]
        if not min(entropies) < least - _WORTH_A_ROUND:
            break
        least = min(entropies)
        phase = phase + steps[entropies.index(least)]
    return phase


def _blur_share(image: NDArray) -> float:
    """Half the window that holds the blur about each row's peak, as a share of the image's width."""
    levels = power(image)
    width = levels.shape[1]
    profile = np.zeros(width)
    for row in levels:
        profile += np.roll(row, -row.argmax())
    profile = ndimage.uniform_filter1d(profile, int(_WIDEST * width / 2) | 1, mode="wrap")
    above_clutter = profile - profile.min()
    offsets = np.abs(np.fft.fftfreq(width))
    reach = offsets[above_clutter > _BLUR_LEVEL * above_clutter.max()].max(initial=0)
    return min(_BLUR_MARGIN * float(reach), 0.5)


def _gradient_passes(data: NDArray, operator: Operator, shares: NDArray, weighted: bool) -> NDArray:
    """One pass for each half window in `shares`."""
    weights = pulse_weights(data)
    phase = np.zeros(data.shape[1])
    rows = np.arange(len(data))
    for share in shares:
        image = operator.forward(data * phasor(-phase))
        peaks = power(image).argmax(axis=1)
        width = image.shape[1]
        half = min(max(int(share * width), _LEAST_HALF_WINDOW), (width - 1) // 2)
        near = rows[:, None], (peaks[:, None] + np.arange(-half, half + 1)) % width
        windowed = np.zeros_like(image)
        windowed[near] = image[near]
        ideal = np.zeros_like(image)
        ideal[rows, peaks] = 1
        targets = operator.adjoint(windowed) * operator.adjoint(ideal).conj()
        trust = _steadiness(targets[:, weights > _FULL_WEIGHT]) if weighted else np.ones(len(data))
        steps = trust.astype(np.float32) @ (targets[:, 1:] * targets[:, :-1].conj())
        phase = detrended(phase + np.append(0, np.cumsum(np.angle(steps))), weights)
    return phase


def _steadiness(targets: NDArray) -> NDArray:
    """Each row's mean power over the variance of its power, scaled to at most 1."""
    levels = power(targets)
    mean = levels.mean(axis=1, dtype=float)
    trust = mean / np.maximum(levels.var(axis=1, dtype=float), 1e-300)
    trust = np.minimum(trust, _STEADIEST / np.maximum(mean, 1e-300))
    return trust / max(trust.max(), 1e-300)


def sparse(
    data: NDArray,
    operator: Operator,
    iterations: int,
    start: NDArray | None = None,
    share: float | None = None,
) -> NDArray:
    """Sparse autofocus: a soft threshold on the image, then the phase that fits each pulse to that image.

    The threshold is half of each row's peak, or keeps the given share of the pixels.
    """
    weights = pulse_weights(data)
    phase = previous = np.zeros(data.shape[1]) if start is None else start
    run = 0
    for _ in range(iterations):
        ahead = phase + run / (run + 3) * (phase - previous)
        corrected = data * phasor(-ahead)
        image = operator.forward(corrected)
        sizes = np.abs(image)
        level = (
            _ROW_THRESHOLD * sizes.max(axis=1, keepdims=True) if share is None else _quantile(sizes, share)
        )
        model = operator.adjoint(soft_threshold(image, level, sizes))
        step = np.angle(np.einsum("rp,rp->p", corrected, model.conj()))
        step[weights <= LIVE_WEIGHT] = 0
        # Momentum, dropped whenever it has overshot.
        run = run + 1 if step @ (weights * (phase - previous)) >= 0 else 0
        previous = phase
        phase = ahead + step
    return detrended(unwrapped(np.exp(1j * phase), weights), weights)


def greatest_sharpness(
    data: NDArray, operator: Operator, iterations: int, start: NDArray | None = None
) -> NDArray:
    """The phase, free on every pulse, of greatest sum |image|^4.

    It is `sparse` with the image's cube in place of the threshold. A threshold keeps the paired echoes of a lone
    point, and so hardly moves; this settles in a few iterations, but listens to fewer points.
    """
    weights = pulse_weights(data)
    phase = np.zeros(data.shape[1]) if start is None else start
    for _ in range(iterations):
        corrected = data * phasor(-phase)
        image = operator.forward(corrected)
        levels = power(image)
        model = operator.adjoint(image * (levels / (levels.max() or 1)))
        step = np.angle(np.einsum("rp,rp->p", corrected, model.conj()))
        step[weights <= LIVE_WEIGHT] = 0
        phase = phase + step
        if detrended(step, weights).std() < _SETTLED_STEP:
            break
    return detrended(unwrapped(np.exp(1j * phase), weights), weights)


def soft_threshold(image: NDArray, level: NDArray | float, sizes: NDArray | None = None) -> NDArray:
    sizes = np.abs(image) if sizes is None else sizes
    return image * np.maximum(1 - np.float32(level) / np.maximum(sizes, np.float32(1e-30)), 0)


def _quantile(sizes: NDArray, share: float) -> float:
    sample = sizes.ravel()[:: max(1, sizes.size // _QUANTILE_SAMPLES) | 1]
    return float(np.quantile(sample, 1 - share))


def least_entropy(
    data: NDArray, operator: Operator, order: int | None, start: NDArray | None = None, iterations: int = 60
) -> NDArray:
    """The phase of least image entropy: a Legendre series to `order`, or with None free on every pulse."""
    pulses = data.shape[1]
    start = np.zeros(pulses) if start is None else start
    if not data.any():
        return start
    basis = None
    if order is not None:
        curves = legendre.legvander(np.linspace(-1, 1, pulses), min(order, pulses - 1))
        basis = np.linalg.qr(curves)[0][:, 2:]

    def phase_of(terms: NDArray) -> NDArray:
        return start + (terms if basis is None else basis @ terms)

    def cost(terms: NDArray) -> tuple[float, NDArray]:
        corrected = data * phasor(-phase_of(terms))
        image = operator.forward(corrected)
        levels = power(image)
        energy = float(levels.sum(dtype=float))
        logs = np.log(levels / np.float32(energy) + np.float32(1e-20))
        value = -float(np.vecdot(levels, logs).sum(dtype=float)) / energy
        back = operator.adjoint(image * (logs + np.float32(value)))
        gradient = -2 / energy * np.einsum("rp,rp->p", corrected, back.conj()).imag.astype(float)
        return value * pulses, pulses * (gradient if basis is None else gradient @ basis)

    size = pulses if basis is None else basis.shape[1]
    options = {"maxiter": iterations, **_ENTROPY_SEARCH}
    return phase_of(optimize.minimize(cost, np.zeros(size), jac=True, method="L-BFGS-B", options=options).x)
