"""A turning target whose angles are known: its focus follows from them."""

import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from sarflow.stages.estimate.isar.points import gain_of_parts
from sarflow.stages.kernels.peaks import peak_offset
from sarflow.stages.kernels.polar import Grid, Sharpness
from sarflow.stages.model.turning import Turning

_IN_FOCUS = 1.0  # dB that the halves of the record gain, at most
_WORTH_A_CENTRE = 1.25  # in sharpness
_PHASE_STEP = 1.5  # rad at the aperture's ends
_STEPS = 8  # on each side; half as many after the first round
_LEAST_PULSES = 16


def known_focus(echo: Turning) -> tuple[Sharpness, bool]:
    """The focus about range 0, or about a centre that is clearly sharper; and whether it is the latter."""
    window = 2 * np.pi / (echo.wavenumbers[1] - echo.wavenumbers[0])
    # Ranges from the radar itself say nothing of the centre.
    nominal = _about(echo, np.array([-echo.middle if abs(echo.middle) < window else 0.0]))[0]
    if gain_of_parts(nominal, 2) < _IN_FOCUS:
        return nominal, False
    [sought] = _about(echo, np.array([_sharpest_centre(echo, window)]))
    moved = sought.score > _WORTH_A_CENTRE * nominal.score
    return (sought if moved else nominal), moved


def _about(echo: Turning, centres: NDArray) -> list[Sharpness]:
    aperture = echo.aperture()
    focuses = [echo.duration**2 * np.array([0, 1, centre, 0]) for centre in centres]
    grid = Grid.of(aperture, focuses[0])
    return [Sharpness(aperture, grid, aperture.weights(focus), focus) for focus in focuses]


def _sharpest_centre(echo: Turning, window: float) -> float:
    """From the middle of the echo's ranges (m): first on a turn so small that few trials cover the window."""
    carrier = echo.wavenumbers.mean()
    first = np.sqrt(16 * _STEPS * _PHASE_STEP / (carrier * window))
    share = max(first / echo.duration, _LEAST_PULSES / len(echo.time))
    centre = 0.0
    steps = _STEPS
    while True:
        part = echo.central(share)
        if part.live.sum() > 2:
            step = _PHASE_STEP / (carrier * (1 - np.cos(min(part.duration / 2, np.pi))))
            trials = centre + min(step, window / steps) * np.arange(-steps, steps + 1)
            scores = np.array([each.score for each in _about(part, trials)])
            centre = trials[scores.argmax()] + peak_offset(scores, scores.argmax()) * (trials[1] - trials[0])
            steps = _STEPS // 2
        if share >= 1:
            return float(centre)
        share *= 2


def given_rates(profiles: xr.Dataset) -> dict[str, float]:
    """The rate and the acceleration at slow time 0 of a parabola through the angles, if the pulses have times."""
    if "slow_time" not in profiles.variables:
        return {}
    turn = Polynomial.fit(profiles["slow_time"].values, np.unwrap(profiles["aspect_angle"].values), 2)
    rate = turn.deriv()(0.0)
    ratio = turn.deriv(2)(0.0) / rate if rate else np.nan
    return {
        "angular_velocity": abs(rate),
        "angular_acceleration": abs(rate) * ratio,
        "acceleration_ratio": ratio,
    }
