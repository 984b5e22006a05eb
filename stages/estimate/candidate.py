"""From one hypothesis of the search to one fitted point."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.estimate.fit import MAX_SNR, Fit, fit, follow
from sarflow.stages.estimate.ground import ACROSS
from sarflow.stages.estimate.search import Search
from sarflow.stages.kernels.signal import power
from sarflow.stages.profiles import Profiles

_NEARBY_BINS = 32  # Doppler bins on each side of a point in which its clutter is measured
_CLUTTER_RATIO = 2.3  # below this, the local level differs from the noise by chance
_CLEAR_WALK = 3.0  # range cells of walk past which the search itself tells two ambiguities apart
_REMATCHES = 3
DECISIVE = 7.0  # log-likelihood ratio that settles an ambiguity


class Hypothesis(NamedTuple):
    strip: int
    gate: int
    velocity: float
    curvature: float


class Candidate(NamedTuple):
    parameters: NDArray
    history: NDArray
    energy: float
    snr: float  # over the noise and clutter around it
    ambiguous: bool  # another Doppler ambiguity fits as well


def doppler_power(profiles: Profiles, history: NDArray, pulses: int) -> NDArray:
    """The Doppler spectrum (channel, bin) along a history, scaled so that noise has its own power as median."""
    window = np.hanning(pulses + 2)[1:-1] * profiles.live.reshape(-1, pulses)
    spectra = power(fft.fft(profiles.read(history)[0].reshape(-1, pulses) * window))
    return spectra / np.maximum(np.log(2) * (window**2).sum(axis=1, keepdims=True), 1e-30)


def local_noise(spectra: NDArray, noise: float) -> float:
    """The noise power that a point with this `doppler_power` competes with: the echo's, or its clutter's."""
    nearby = np.median(spectra.take(np.arange(-_NEARBY_BINS, _NEARBY_BINS + 1), axis=1, mode="wrap"))
    return float(nearby) if nearby > _CLUTTER_RATIO * noise else noise


def fit_candidate(hypothesis: Hypothesis, search: Search, profiles: Profiles, noise: float) -> Candidate:
    """Make a hypothesis coherent, fit it, and compare it with its Doppler ambiguities."""
    model, strip = search.model, search.strips[hypothesis.strip]
    history = search.sharpen(*hypothesis, profiles)
    time, half = search.aperture(strip)
    time = np.tile(time, len(history) // len(time))
    start = model.parameters(strip.state[None])
    noise = max(noise, float(power(profiles.read(history)[0]).sum()) / MAX_SNR)

    def fit_from(history: NDArray) -> Fit:
        reach = half
        parameters = follow(model, start, history, profiles.wavenumber, 1.0 * (np.abs(time) <= reach))[0]
        parameters = model.off_the_mirror(parameters)
        while reach < np.abs(time).max():
            parameters = fit(profiles, model, parameters, noise, np.abs(time) <= reach).parameters
            reach *= 1.5
        fitted = fit(profiles, model, parameters, noise)
        freed = model.off_the_mirror(fitted.parameters)
        if (freed == fitted.parameters).all():
            return fitted
        # A step that ends at the mirror speed finds no slope there to lead it back.
        return max(fitted, fit(profiles, model, freed, noise), key=lambda each: each.score)

    def neighbours(history: NDArray, velocity: float) -> dict[float, Fit]:
        """Fits of the other Doppler ambiguities, by their velocity."""
        fastest, blind_speed = strip.velocities[-1], search.blind_speed
        reach = int(min(_CLEAR_WALK * profiles.resolution / (2 * half), 2 * fastest) / blind_speed)
        shifts = [number * blind_speed for number in range(-reach, reach + 1) if number]
        return {
            velocity + shift: fit_from(history - shift * time)
            for shift in shifts
            if abs(velocity + shift) <= fastest
        }

    velocity, here = hypothesis.velocity, fit_from(history)
    rivals = neighbours(history, velocity) if here.score > noise * search.detection_threshold / 2 else {}
    # A history that was sharpened at a wrong ambiguity is a poor start, so a winner is compared afresh.
    for _ in range(_REMATCHES):
        leader = max(rivals, key=lambda each: rivals[each].score, default=None)
        if leader is None or rivals[leader].score <= here.score:
            break
        velocity, here = leader, rivals[leader]
        rivals = neighbours(here.histories[0], velocity)
    fits = [here, *rivals.values()]
    best, *others = sorted(fits, key=lambda each: -each.score)
    noise = local_noise(doppler_power(profiles, best.histories[0], len(search.slots)), noise)
    on_ground = model.rates(model.states(best.parameters[None])[0])[1][0, ACROSS] > 0
    ambiguous = bool(others and best.score - others[0].score < DECISIVE * noise)
    return Candidate(
        best.parameters, best.histories[0], best.score, on_ground * best.score / noise, ambiguous
    )
