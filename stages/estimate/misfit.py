"""Testing the model: whether the residual round a target is more than its local background.

The residual is read along the target's history and one range cell to each side, and split into polynomials of
slow time. The fit takes up the lowest orders of the phase, so their errors cannot be seen. What is left in the
amplitude and in the higher orders says how large they are likely to be.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from sarflow.stages.detect.candidates import doppler_power, local_noise
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.signal import power
from sarflow.stages.model.profiles import Profiles

FADING = "misfit: its amplitude varies over the aperture, so the errors are widened"
WANDERING = "misfit: its phase departs from the motion model, so the errors are widened"
EXTENDED = "misfit: echo is left in the range cells beside it, so the errors are widened"
DISCORDANT = "misfit: the channels disagree, so the errors are widened"

LARGE = 5.0  # standard deviations, from which a misfit is flagged
NOTICED = 3.0  # and from which it widens the errors
_ORDERS = 9
_HIDDEN_ORDERS = 4  # of the phase, that some motion model takes up
_MODEL_ERROR = 1e-7  # of a target's energy, in each term: interpolation and aliasing leave less
_BACKGROUND_CELLS = np.array([-9, -7, -5, 5, 7, 9])
_FADING_SHARE = 0.1  # of the residual, that must lie in the modulus
_PATTERN_SHARE = 0.01  # a phase this much quieter than the amplitude is no fading, but an unknown pattern
_CHANNEL_AMPLITUDE = 0.01  # rms, by which the channels' patterns differ anyway


@dataclass(frozen=True, kw_only=True)
class Misfit:
    """Errors that the fit may have taken up are given as modes (row, mode) with independent unit weights."""

    excess: float  # standard deviations
    share: float  # of the target's energy, that is left
    cause: str  # of a large one
    background: float  # the power of noise and clutter near the target
    level: float  # the same, with what the target leaves spread evenly over it
    amplitude_modes: NDArray  # relative
    phase_modes: NDArray  # rad
    phase: NDArray  # (row,): the slow part of the residual's phase, rad


def measure_misfit(
    residual: Profiles,
    time: NDArray,
    histories: NDArray,
    weights: NDArray,
    *,
    energy: float,
    noise: float,
    restored: tuple[NDArray, NDArray] | None = None,
    clutter: bool = True,
) -> Misfit:
    """The misfit of one target, whose points have these histories and complex weights (point, row).

    `energy` is what they explain together. `restored` is what was subtracted beyond them. Without `clutter`,
    `noise` is already the local background.
    """
    strength = np.sqrt(power(weights).sum(axis=0))
    combiner = weights.conj() / np.maximum(strength * np.sqrt(energy / (strength @ strength)), 1e-300)
    strength *= np.sqrt(energy / (strength @ strength))
    shapes = _shapes(time, len(strength) // len(time), strength)
    basis = shapes * strength[:, None]
    independent = basis if residual.white else _decorrelated(basis, residual, histories[0])

    def terms(cells: NDArray) -> NDArray:
        tracks = histories + residual.resolution * cells[:, None, None]
        values = residual.read(tracks, restored)[0].reshape(tracks.shape)
        return (values * combiner).sum(axis=1) @ independent

    own, *sides = terms(np.array([0, -1, 1]))
    # What is steady beside it, as an unknown range window leaves, moves no velocity.
    beside = power(np.array(sides)[:, 1:_ORDERS])
    in_time, in_channels = own[:_ORDERS], own[_ORDERS:]
    allowed = energy * _CHANNEL_AMPLITUDE**2
    parts = {
        FADING: in_time.real**2,
        WANDERING: in_time.imag**2,
        EXTENDED: np.tile(beside.ravel() / 2, 2),
        DISCORDANT: np.append(in_channels.imag**2, np.maximum(in_channels.real**2 - allowed, 0)),
    }
    total, count = sum(each.sum() for each in parts.values()), len(own) + beside.size

    background = noise
    if clutter and residual.white:
        background = local_noise(doppler_power(residual, histories[0], len(time)), noise)
    floor = max(background, _MODEL_ERROR * energy)
    excess = (total / floor - count) / np.sqrt(count)
    if excess > NOTICED and clutter:
        # Clutter may fill just the target's own Doppler band, which the range cells around it then show.
        around = power(terms(_BACKGROUND_CELLS)[:, :_ORDERS])
        background = max(background, float(noise_floor(around)))
        floor = max(background, floor)
        if background > noise:  # it is known only as well as a median of these few
            excess = (total / floor - count) / np.sqrt(count + 2 * count**2 / around.size)

    excesses = {name: each.sum() - floor / 2 * len(each) for name, each in parts.items()}
    cause = max(excesses, key=excesses.__getitem__)
    if cause in (FADING, WANDERING):
        # Fading moves the phase too, and a large phase shows in the real part: the modulus tells them apart.
        modulus = strength * np.abs(1 + shapes[:, :_ORDERS] @ in_time)
        varying = power(modulus @ basis[:, 1:_ORDERS]).sum() - floor / 2 * (_ORDERS - 1)
        cause = FADING if varying > _FADING_SHARE * power(in_time).sum() else WANDERING
    amplitude, phase, level = np.zeros(len(own)), np.zeros(len(own)), background
    if excess > NOTICED:
        amplitude, phase = _hidden_variances(own, floor)
        level = max(background, float(beside.mean()))
    return Misfit(
        excess=float(excess),
        share=float(total / energy),
        cause=cause if excess > LARGE else "",
        background=background,
        level=level,
        amplitude_modes=shapes * np.sqrt(amplitude),
        phase_modes=shapes * np.sqrt(phase),
        phase=shapes[:, :_ORDERS] @ in_time.imag,
    )


def _shapes(time: NDArray, channels: int, strength: NDArray) -> NDArray:
    """Polynomials of time, then steps between channels, as (row, term); times `strength` they are orthonormal."""
    in_time = legendre.legvander(2 * (time - time[0]) / np.ptp(time) - 1, _ORDERS - 1)
    columns = np.hstack(
        [np.tile(in_time, (channels, 1)), np.repeat(np.eye(channels)[:, 1:], len(time), axis=0)]
    )
    weighted = columns * strength[:, None]
    gram = weighted.T @ weighted
    root = np.linalg.cholesky(gram + 1e-12 * np.trace(gram) * np.eye(len(gram)))
    return columns @ np.linalg.inv(root).T


def _decorrelated(basis: NDArray, residual: Profiles, history: NDArray) -> NDArray:
    """The basis (row, term), mixed so that its terms of filtered clutter are independent, and of one power."""
    tracks = np.tile(history, (basis.shape[1], 1))
    gram = residual.overlaps(tracks, basis.T, np.empty((*tracks.shape, 0)))[0]
    root = np.linalg.cholesky(gram + 1e-9 * np.trace(gram).real * np.eye(len(gram)))
    return basis @ np.linalg.inv(root).T


def _hidden_variances(terms: NDArray, floor: float) -> tuple[NDArray, NDArray]:
    """The likely variance, beyond the noise, of each term's amplitude and phase before the fit took some up."""
    real, imaginary = (np.maximum(part**2 - floor / 2, 0) for part in (terms.real, terms.imag))
    seen = slice(_HIDDEN_ORDERS, _ORDERS)
    # Fading moves the phase as much as the amplitude, and an unknown antenna pattern does not.
    share = (imaginary[seen].sum() + floor) / (real[seen].sum() + floor)
    share = share if share < _PATTERN_SHARE else 1.0
    amplitude, phase = np.zeros(len(terms)), np.zeros(len(terms))
    for order in range(1, _HIDDEN_ORDERS):
        amplitude[order] = real[max(1, order - 1) : order + 2].mean()
        phase[order] = max(share * amplitude[order], imaginary[order:_ORDERS].max())
    amplitude[1] = max(amplitude[1], real[2:_ORDERS].max())
    phase[_ORDERS:] = (real[_ORDERS:] + imaginary[_ORDERS:]).sum()
    return amplitude, phase
