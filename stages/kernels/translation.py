"""Finding a target's translation in its own echo: from the envelopes, and from the phase.

`spectra` are (pulse, rising frequency), and `cells` are range cells by evenly spaced pulses. A range history is
a Legendre series in `place`, which runs from -1 to 1 over the record.
"""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize

from sarflow.stages.kernels.peaks import parabolic_offset, peak_offset
from sarflow.stages.kernels.sharpness import sharpness
from sarflow.stages.kernels.signal import phasor, power

_FINE = 4  # samples a cell, for the envelopes
_ROUNDS = 4
_MEMORY = 0.9  # of the running mean, from one pulse to the next
_DOPPLER_PARTS = 24  # the spectrum is smoothed over one such part of the PRF, to find its gap
_SEARCH_LAGS = 96  # at most, in the wide search; a wider window is searched at a coarser resolution
_SEARCH_BENDS = 81  # at most; a longer record is searched in its middle part
_SEARCH_PULSES = 512  # at most, likewise
_WALK_PADDING = 4  # of the FFT over pulses that sums a straight walk
_AT_REST = 0.5  # of the energy of short parts' mean profiles, that a profile at rest keeps over the record
_PARTS = 8
_CLEAR = 10.0  # times the energy that noise gives a mean profile
_PHASE_STEP = 1.2  # rad at the aperture's ends
_FIRST_PULSES = 96  # at least, in the first round of the search for the phase
_GROWTH = 1.6  # of the aperture, from one round to the next
_NEAR_STEPS = 7  # on each side, in the later rounds


def brightest_cells(profiles: NDArray, count: int) -> NDArray:
    """So many range cells of (pulse, range), as (range, pulse)."""
    return np.ascontiguousarray(profiles[:, np.argsort(-power(profiles).sum(axis=0))[:count]].T)


def envelope_harmonics(spectra: NDArray) -> NDArray:
    """Harmonics 1, 2, ... (pulse, harmonic) of each power profile, over the window of range.

    A target d windows farther multiplies harmonic n by exp(-j 2 pi n d). Noise adds no mean to any.
    """
    count = spectra.shape[1]
    levels = power(fft.ifft(spectra / np.abs(spectra).max(initial=1e-30), 2 * count, norm="ortho"))
    return fft.rfft(levels)[:, 1 : count // 2 + 1]


def envelope_path(harmonics: NDArray, most_walk: float, most_bend: float) -> NDArray:
    """The terms 0 to 2 of the range history (windows) along which the power profiles add up most sharply.

    It is a Radon transform over parabolas, refined on a growing part of the evenly spaced pulses. The limits are
    on the terms in `place` and in its square.
    """
    pulses = len(harmonics)
    place = np.linspace(-1, 1, pulses)
    if _is_at_rest(harmonics):
        return refined_path(harmonics, place, np.zeros(3))
    coarse = harmonics[:, :_SEARCH_LAGS]
    bend_step = 1 / (2 * coarse.shape[1])
    share = min(1.0, _SEARCH_PULSES / pulses, np.sqrt(_SEARCH_BENDS / 2 * bend_step / max(most_bend, 1e-30)))
    share = max(share, min(1.0, _PARTS / pulses))
    middle = np.abs(place) <= share
    steps = min(int(np.ceil(most_bend * share**2 / bend_step)), _SEARCH_BENDS // 2)
    bends = np.arange(-steps, steps + 1) * bend_step / share**2
    terms = _radon(coarse[middle], place[middle], most_walk, bends)
    while share < 1:
        terms = refined_path(coarse[np.abs(place) <= share], place[np.abs(place) <= share], terms)
        share *= _GROWTH
    return refined_path(harmonics, place, terms)


def _is_at_rest(harmonics: NDArray) -> bool:
    whole = power(harmonics.sum(axis=0)).sum()
    parts = sum(power(each.sum(axis=0)).sum() for each in np.array_split(harmonics, _PARTS))
    return bool(whole > _AT_REST * _PARTS * parts and whole > _CLEAR * power(harmonics).sum())


def _radon(harmonics: NDArray, place: NDArray, most_walk: float, bends: NDArray) -> NDArray:
    pulses, count = harmonics.shape
    orders = np.arange(1, count + 1)
    length = fft.next_fast_len(_WALK_PADDING * pulses)
    step = 1 / (2 * count * np.ptp(place))
    # A walk of more than half the window from one pulse to the next cannot be told from a slower one.
    most_walk = min(most_walk, 1 / (2 * (place[1] - place[0])))
    walks = np.arange(-np.ceil(most_walk / step), np.ceil(most_walk / step) + 1) * step
    bins = np.rint(np.outer(orders, walks) * (place[1] - place[0]) * length).astype(np.intp) % length
    bins += length * (orders[:, None] - 1)
    best = (-1.0, 0.0, 0.0)
    for bend in bends:
        unbent = harmonics.T * phasor(2 * np.pi * bend * np.outer(orders, place**2))
        energies = power(fft.ifft(unbent, length)).take(bins).sum(axis=0)
        best = max(best, (float(energies.max()), walks[energies.argmax()], bend))
    return np.array([0, best[1], 2 / 3 * best[2]])


def refined_path(harmonics: NDArray, place: NDArray, start: NDArray) -> NDArray:
    """The nearest range history that gives the mean power profile the most energy. Term 0 stays."""
    turns = 2 * np.pi * np.arange(1, harmonics.shape[1] + 1)
    # Orthonormal over these pulses, and in cells, so that the peak is about as wide in every direction.
    shapes, triangle = np.linalg.qr(legendre.legvander(place, len(start) - 1))
    unit = np.sqrt(len(place)) / (2 * harmonics.shape[1])
    first = legendre.legval(place, start)

    def loss(steps: NDArray) -> tuple[float, NDArray]:
        moved = harmonics * phasor(np.outer(first + shapes[:, 1:] @ steps * unit, turns))
        mean = moved.sum(axis=0, dtype=complex)
        energy = power(mean).sum() + 1e-300
        slopes = -2 * (moved @ (turns * mean.conj())).imag
        return -np.log(energy), -slopes @ shapes[:, 1:] * unit / energy

    steps = optimize.minimize(loss, np.zeros(len(start) - 1), jac=True, method="L-BFGS-B", tol=1e-5).x
    return start + np.linalg.solve(triangle, np.append(0, steps)) * unit


def smooth_phase(cells: NDArray, most_bend: float) -> NDArray:
    """The terms 0 to 3 of the phase (rad) whose removal sharpens the range-Doppler image most.

    The search starts on the middle pulses, where only the square of `place` counts, up to `most_bend` of it.
    """
    pulses = cells.shape[1]
    cells = cells / np.abs(cells).max(initial=1e-30)
    count = min(pulses, max(_FIRST_PULSES, pulses // 4))
    # A steeper chirp would sweep more than the PRF.
    reach = min(np.pi * count / 4, most_bend * (count / pulses) ** 2)
    near = np.arange(-_NEAR_STEPS, _NEAR_STEPS + 1) * _PHASE_STEP
    wide = np.arange(-reach + near[0], reach + near[-1], _PHASE_STEP)
    searches = [(2, wide), (3, 2 * near), (2, near)]
    powers = np.zeros(4)
    while True:
        first = (pulses - count) // 2
        place = np.linspace(-1, 1, pulses)[first : first + count]
        for order, trials in searches:
            shape = (place / place[-1]) ** order
            part = cells[:, first : first + count] * phasor(-np.polyval(powers[::-1], place))
            powers[order] += best_phase(part, shape, trials) / place[-1] ** order
        if count == pulses:
            return np.pad(terms := legendre.poly2leg(powers), (0, 4 - len(terms)))
        count = min(pulses, int(count * _GROWTH))
        searches[0] = (2, near)


def best_phase(cells: NDArray, shape: NDArray, trials: NDArray) -> float:
    """The multiple of a phase history, among or between even trials, whose removal sharpens the image most."""
    length = fft.next_fast_len(2 * cells.shape[1])
    curve = np.array([sharpness(power(fft.fft(cells * phasor(-each * shape), length))) for each in trials])
    best = int(curve.argmax())
    return float(trials[best] + peak_offset(curve, best) * (trials[1] - trials[0]))


def envelope_shifts(spectra: NDArray) -> NDArray:
    """Each envelope's delay in cells: first against a running mean of the others, then against all."""
    length = _FINE * spectra.shape[1]
    envelopes = fft.rfft(np.abs(fft.ifft(spectra, length)))
    turns = 2j * np.pi * np.arange(envelopes.shape[1]) / length

    def delay(rows: NDArray, reference: NDArray, near: NDArray) -> NDArray:
        match = np.atleast_2d(fft.irfft(rows * reference.conj(), length))
        best = match.argmax(axis=1)
        found = best + parabolic_offset(
            *np.take_along_axis(match, (best[:, None] + [-1, 0, 1]) % length, 1).T
        )
        return near + (found - near + length / 2) % length - length / 2

    shifts = np.zeros(len(envelopes))
    reference = envelopes[0]
    for pulse in range(1, len(envelopes)):
        shifts[pulse] = shifts[pulse - 1]
        if envelopes[pulse].any():
            shifts[pulse] = delay(envelopes[pulse], reference, shifts[pulse - 1])[0]
        reference = _MEMORY * reference + envelopes[pulse] * np.exp(turns * shifts[pulse])
    for _ in range(_ROUNDS):
        moved = envelopes * np.exp(np.outer(shifts, turns))
        shifts = np.where(envelopes.any(axis=1), delay(envelopes, moved.sum(axis=0) - moved, shifts), shifts)
    return shifts / _FINE


def free_phase(cells: NDArray, passes: int) -> NDArray:
    """A phase for each pulse: from the steps between pulses, then by lowering the entropy.

    It is not `kernels.autofocus.least_entropy`: its pixels stand on a pedestal of the mean power, and it stops
    after a fixed number of passes. Either change would move a rotation rate by up to one standard error.
    """
    live = np.flatnonzero(cells.any(axis=0))
    steps = np.zeros(cells.shape[1])
    steps[live[1:]] = np.angle((cells[:, live[1:]] * cells[:, live[:-1]].conj()).sum(axis=0))
    phase = np.cumsum(steps)
    for _ in range(passes):
        image = fft.fft(cells * phasor(-phase), 2 * cells.shape[1])
        levels = power(image)
        back = fft.ifft(image * np.log1p(levels / max(levels.mean(), 1e-30)))[:, : cells.shape[1]]
        phase = np.angle((cells * back.conj()).sum(axis=0))
    return np.unwrap(phase)


def doppler_step(cells: NDArray) -> float:
    """The phase step from pulse to pulse (rad) whose removal puts the gap in the spectrum at half the PRF."""
    count = cells.shape[1]
    spectrum = ndimage.gaussian_filter1d(
        power(fft.fft(cells)).sum(axis=0), count / _DOPPLER_PARTS, mode="wrap"
    )
    quiet = (spectrum.min() + 1e-30) / (spectrum + 1e-30)
    gap = np.angle(np.exp(2j * np.pi * np.arange(count) / count) @ quiet**2)
    return float(gap % (2 * np.pi) - np.pi)
