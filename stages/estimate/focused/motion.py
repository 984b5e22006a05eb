"""From a target's range history to its velocity along track, with the budget of its errors."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sarflow.stages.estimate.focused.calibration import Platform, is_still
from sarflow.stages.estimate.focused.history import History
from sarflow.stages.estimate.focused.shares import NODES, UNIFORM, rms_change
from sarflow.stages.estimate.tolerances import Tolerances, sway_modes

QUANTITIES = ("along_track_velocity", "range_rate", "range_acceleration")
_LEAST_GROUND = 0.1  # share of the line of sight that lies across track on the ground


def motion_row(history: History, platform: Platform, tolerance: Tolerances) -> dict:
    """QUANTITIES at slow time 0 with both errors, `still`, and each tolerance's `shares` of the speed's error."""
    hyperbola = history.hyperbola
    still = is_still(history, platform)
    platform = replace(platform, centroid=platform.centroid + history.beam_offset)
    centroid, centroid_error = history.beam.centroid
    placed = np.isfinite(centroid)
    # Without a pattern, the beam is taken to cross a mover in the middle of the time that it is seen.
    crossing = centroid if placed else history.beam.middle
    if still:
        crossing = platform.centroid
    velocity = _along_track_velocity(history, platform, crossing)

    errors = _standard_errors(history)
    errors[0] = np.hypot(errors[0], platform.speed_error)
    if placed and not still:
        moved = [_along_track_velocity(history, platform, crossing + node * centroid_error) for node in NODES]
        errors[0] = np.hypot(errors[0], rms_change(moved, velocity))

    shares = {
        "track": tolerance.track * _sway_errors(history),
        "acceleration": tolerance.acceleration * _acceleration_errors(history, platform, velocity),
        "offset": np.zeros(len(QUANTITIES)),
        "range": np.zeros(len(QUANTITIES)),
    }
    if not placed:
        shares["offset"][0] = _offset_error(history, platform, crossing, tolerance.offset)
    # The relative speed goes as the root of the range. Still points take the platform's part of that out.
    range_error = platform.range_cell if tolerance.range is None else tolerance.range
    scaled = velocity if platform.calibrated else platform.speed - velocity
    shares["range"][0] = abs(scaled) * range_error / (2 * hyperbola.slant_range)

    values = (velocity, float(hyperbola.rate(0.0)), float(hyperbola.acceleration(0.0)))
    systematic = np.linalg.norm(list(shares.values()), axis=0)
    row: dict = {"still": still, "shares": {key: float(share[0]) for key, share in shares.items()}}
    for name, value, error, budget in zip(QUANTITIES, values, errors, systematic, strict=True):
        row |= {name: value, f"{name}_std": error, f"{name}_systematic": budget}
    return row | {"doppler_offset": centroid - platform.centroid, "doppler_offset_std": centroid_error}


def _along_track_velocity(history: History, platform: Platform, doppler: float, offset: float = 0.0) -> float:
    """Of a target on level ground that has this Doppler frequency `offset` m ahead of the beam's middle.

    With p = platform speed - velocity, and w its speed across track: p^2 + w^2 is the square of the relative
    speed, and p sine + w ground is the closing speed.
    """
    own_pass, slant_range = history.hyperbola.own_pass, history.hyperbola.slant_range
    sine = float(own_pass.sine(platform.centroid, platform.speed)) + offset / slant_range
    ground = np.sqrt(max(1 - sine**2 - (platform.height / slant_range) ** 2, _LEAST_GROUND**2))
    closing = 2 * np.pi * doppler / own_pass.wavenumber
    level = sine**2 + ground**2
    sideways = np.sqrt(max(level * own_pass.speed**2 - closing**2, 0))
    return float(platform.speed - (closing * sine + ground * sideways) / level)


def _offset_error(history: History, platform: Platform, doppler: float, offset: float | None) -> float:
    """By default the target may lie anywhere along the aperture over which it is seen."""
    if offset is None:
        offset = platform.speed * _aperture_time(history) / UNIFORM
    moved = [_along_track_velocity(history, platform, doppler, node * offset) for node in NODES]
    return rms_change(moved, _along_track_velocity(history, platform, doppler))


def _aperture_time(history: History) -> float:
    """Of even light with the same rms length (s)."""
    beam = history.beam
    lit = history.times[history.focus.weights > 0]
    light = beam.pattern(history.hyperbola.dopplers(lit)) ** 2
    return float(UNIFORM * np.sqrt(np.cov(lit, aweights=light, bias=True)))


def _fitted_change(history: History, ranges: NDArray) -> NDArray:
    """How QUANTITIES (quantity, mode) answer to small changes (time, mode) of the range, in m."""
    middle = history.middle_time
    weights = np.sqrt(history.focus.weights)
    _, rate, half_acceleration = np.polynomial.polynomial.polyfit(
        history.times - middle, ranges, 2, w=weights
    )
    return _carried_to_zero(history, rate, 2 * half_acceleration)


def _carried_to_zero(history: History, rate: NDArray, acceleration: NDArray) -> NDArray:
    """The change of QUANTITIES, for these changes of the range's derivatives in the middle of the aperture."""
    hyperbola, middle = history.hyperbola, history.middle_time
    speed_change = hyperbola.slant_range * acceleration / 2 + hyperbola.rate(middle) * rate
    return np.array([-speed_change / hyperbola.own_pass.speed, rate - middle * acceleration, acceleration])


def _standard_errors(history: History) -> NDArray:
    hyperbola, focus = history.hyperbola, history.focus
    middle = history.middle_time
    duration = np.sqrt(focus.weights @ (history.times - middle) ** 2)
    from_phase = focus.phase_error / (hyperbola.own_pass.wavenumber * duration)
    rate = np.hypot(from_phase, history.extent * hyperbola.acceleration(middle))
    acceleration = 2 * hyperbola.own_pass.speed * history.speed_error / hyperbola.slant_range
    return np.array([history.speed_error, np.hypot(rate, middle * acceleration), acceleration])


def _sway_errors(history: History) -> NDArray:
    """For 1 m rms of sway."""
    modes = sway_modes(history.times, _aperture_time(history))
    return np.linalg.norm(_fitted_change(history, modes), axis=1)


def _acceleration_errors(history: History, platform: Platform, velocity: float) -> NDArray:
    """For 1 m/s^2 rms, both toward the radar and along track."""
    hyperbola, times = history.hyperbola, history.times
    middle = history.middle_time
    sine = float(hyperbola.own_pass.sine(platform.centroid, platform.speed))
    sine_rate = -(platform.speed - velocity) * (1 - sine**2) / hyperbola.slant_range
    # Each moves the target by (t - middle)^2 / 2. The line of sight turns, so the second acts by its sine.
    share = np.polynomial.Polynomial([sine - sine_rate * middle, sine_rate])
    shift = np.polynomial.Polynomial.fromroots([middle, middle]) / 2
    modes = [shift, shift * share]
    errors = _fitted_change(history, np.stack([mode(times) for mode in modes], axis=1))
    # The range's true derivatives change too, and so does the speed along track by slow time 0.
    errors[1] -= [mode.deriv(1)(0.0) for mode in modes]
    errors[2] -= [mode.deriv(2)(0.0) for mode in modes]
    errors[0, 1] += middle
    return np.linalg.norm(errors, axis=1)
