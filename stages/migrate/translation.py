"""Taking a turning target's translation out of its echo: range alignment, then phase adjustment."""

import numpy as np
import xarray as xr
from numpy.polynomial import legendre
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft, ndimage

from sarflow.stages.contract import Parameters
from sarflow.stages.echo import axis_step
from sarflow.stages.geometry import slow_time
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.quality import entropy
from sarflow.stages.kernels.signal import parabolic_offset, phasor, power
from sarflow.stages.labels import label

_FINE = 4  # samples a cell, for the envelopes
_ROUNDS = 4
_JITTER = (
    0.3  # cells rms about the polynomial: more is taken for real, and less for the envelopes' own flicker
)
_PHASE_STEP = 1.5  # rad at the aperture's ends
_WORTH_FREE_PHASE = 0.5  # in entropy; a free phase also sharpens bright points at the cost of the others


class Alignment(Parameters):
    order: int = Field(2, ge=1, le=12)
    """Degree of the polynomial that smooths the shifts. Shifts that clearly depart from it are kept as they are."""


def align_range(profiles: xr.Dataset, parameters: Alignment) -> xr.Dataset:
    """Shift each pulse so that its envelope matches the mean envelope of the others.

    A smooth shift r(t) is taken out as exp(+j 4 pi frequency r / c), in envelope and phase together. The target
    stays where it is on the first pulse.

    Returns the range profiles, with `range_correction` (m, positive away from the radar) on `pulse`.
    """
    time, spacing, count = slow_time(profiles), axis_step(profiles["range"].values), profiles.sizes["range"]
    spectra = fft.fft(profiles["echo"].values)
    first = fft.fftshift(spectra.reshape(-1, len(time), count)[0], axes=-1)
    envelopes = fft.rfft(np.abs(fft.ifft(first, _FINE * count)))
    shifts = _envelope_shifts(envelopes, _FINE * count) * spacing / _FINE
    place = 2 * (time - time[0]) / np.ptp(time) - 1
    smooth = legendre.legval(place, legendre.legfit(place, shifts, min(parameters.order, len(time) - 1)))
    jittery = np.std(shifts - smooth) > _JITTER * SPEED_OF_LIGHT / (2 * profiles.attrs["bandwidth"])
    shifts = (shifts if jittery else smooth) - smooth[0]
    carrier = 4 * np.pi * profiles.attrs["carrier_frequency"] / SPEED_OF_LIGHT
    spectra *= phasor(
        np.outer(shifts, 2 * np.pi * fft.fftfreq(count, spacing)) + carrier * (smooth - smooth[0])[:, None]
    )
    aligned = profiles.assign(
        echo=profiles["echo"].copy(data=fft.ifft(spectra)), range_correction=("pulse", shifts)
    )
    return label(aligned, range_correction=("m", "range shift that was taken out"))


def _envelope_shifts(envelopes: NDArray, length: int) -> NDArray:
    """Each envelope's delay in samples, from their real FFTs: first against a running mean, then against all."""
    turns = 2j * np.pi * np.arange(envelopes.shape[1]) / length

    def delay(rows: NDArray, reference: NDArray, near: NDArray) -> NDArray:
        match = np.atleast_2d(fft.irfft(rows * reference.conj(), length))
        best = match.argmax(axis=1)
        found = best + parabolic_offset(
            *np.take_along_axis(match, (best[:, None] + [-1, 0, 1]) % length, 1).T
        )
        return near + (found - near + length / 2) % length - length / 2

    shifts, reference = np.zeros(len(envelopes)), envelopes[0]
    for pulse in range(1, len(envelopes)):
        shifts[pulse] = (
            delay(envelopes[pulse], reference, shifts[pulse - 1])[0]
            if envelopes[pulse].any()
            else shifts[pulse - 1]
        )
        reference = 0.9 * reference + envelopes[pulse] * np.exp(turns * shifts[pulse])
    for _ in range(_ROUNDS):
        moved = envelopes * np.exp(np.outer(shifts, turns))
        shifts = np.where(envelopes.any(axis=1), delay(envelopes, moved.sum(axis=0) - moved, shifts), shifts)
    return shifts


def adjust_phase(profiles: xr.Dataset) -> xr.Dataset:
    """Take out the phase that all range cells share, and centre the target in Doppler.

    The phase is the quadratic that gives the range-Doppler image the least entropy, or one that is free on
    every pulse if that does clearly better. Samples are multiplied by exp(-j phase_correction).

    Returns the range profiles, with `phase_correction` (rad) on `pulse`.
    """
    count = len(slow_time(profiles))
    values = profiles["echo"].values.reshape(-1, count, profiles.sizes["range"])[0]
    values = values / np.float32(np.abs(values).max() or 1)
    cells = np.ascontiguousarray(values[:, np.argsort(-power(values).sum(axis=0))[:128]].T)

    def blur(phase: NDArray) -> float:
        return float(np.nan_to_num(entropy(fft.fft(cells * phasor(-phase), 2 * count))))

    # A steeper chirp would sweep more than the PRF.
    bend, edges = (
        np.linspace(-1, 1, count) ** 2,
        np.arange(-np.pi * count / 4, np.pi * count / 4, _PHASE_STEP),
    )
    for stride in (max(1, len(edges) // 128), 1):
        best = stride * int(np.argmin([blur(edge * bend) for edge in edges[::stride]]))
        edge, edges = edges[best], edges[max(0, best - stride) : best + stride + 1]
    phase, free = edge * bend, _free_phase(cells)
    phase = free if blur(free) < blur(phase) - _WORTH_FREE_PHASE else phase

    spectrum = ndimage.gaussian_filter1d(
        power(fft.fft(values.T * phasor(-phase))).sum(axis=0), count / 24, mode="wrap"
    )
    gap = np.angle(np.exp(2j * np.pi * np.arange(count) / count) @ (1 / (spectrum + 1e-30)) ** 2)
    phase = phase + (gap % (2 * np.pi) - np.pi) * np.arange(count)
    samples = profiles["echo"].values * phasor(-phase)[:, None]
    adjusted = profiles.assign(echo=profiles["echo"].copy(data=samples), phase_correction=("pulse", phase))
    return label(adjusted, phase_correction=("rad", "phase that was taken out"))


def _free_phase(cells: NDArray) -> NDArray:
    """A phase for each pulse of (range, pulse): from the steps between pulses, then by lowering the entropy."""
    steps = np.angle((cells[:, 1:] * cells[:, :-1].conj()).sum(axis=0))
    phase = np.concatenate([[0], np.cumsum(steps)])
    for _ in range(40):
        image = fft.fft(cells * phasor(-phase), 2 * cells.shape[1])
        levels = power(image)
        back = fft.ifft(image * np.log1p(levels / max(levels.mean(), 1e-30)))[:, : cells.shape[1]]
        phase = np.angle((cells * back.conj()).sum(axis=0))
    return np.unwrap(phase)
