"""From the defocus of a target in a focused image to its motion, with the budget of its errors."""

import numpy as np
from numpy.polynomial import polynomial

from sarflow.stages.estimate.focused.shares import NODES, UNIFORM, rms_change
from sarflow.stages.estimate.focused.window import PhaseFit
from sarflow.stages.estimate.rows import Row, withhold
from sarflow.stages.estimate.tolerances import Tolerances, sway_modes
from sarflow.stages.model.defocus import View

QUANTITIES = ("along_track_velocity", "range_acceleration")
SHORT_APERTURE = (
    "focus does not show its speed: the aperture is too short, or the target too weak or unsteady"
)
TOO_FAST = "no speed along track would blur it so"

_USELESS_ERROR = 15.0  # m/s: half of the speed that is searched by default


def motion_row(fit: PhaseFit, view: View, tolerance: Tolerances, range_cell: float) -> Row:
    """QUANTITIES in the middle of the aperture with both errors, `still`, and each tolerance's `shares`."""
    excess = view.excess(fit.quadratic_phase)
    velocity = view.along_track_velocity(excess)
    error = (
        abs(view.excess(fit.quadratic_phase + fit.error) - view.excess(fit.quadratic_phase - fit.error)) / 2
    )
    times = view.times(fit.across, excess)
    duration = UNIFORM * np.sqrt(np.cov(times, aweights=fit.focus.weights, bias=True))
    sway = polynomial.polyfit(times, sway_modes(times, duration), 2, w=np.sqrt(fit.focus.weights))[2]
    offset = view.speed * duration / UNIFORM if tolerance.offset is None else tolerance.offset
    range_error = range_cell if tolerance.range is None else tolerance.range
    # What each passes for, as an acceleration of the range.
    shares = {
        "track": 2 * tolerance.track * np.linalg.norm(sway),
        "acceleration": tolerance.acceleration,
        "offset": _offset_share(view, velocity, offset),
        "range": abs(view.range_acceleration + excess) * range_error / view.slant_range,
    }
    per_excess = 2 / abs(
        view.excess_at(velocity + 1) - view.excess_at(velocity - 1)
    )  # exact: it is a parabola
    row: Row = {
        "slant_range": view.slant_range,
        "aperture_time": view.time,
        "along_track_velocity": velocity,
        "along_track_velocity_std": error * per_excess,
        "along_track_velocity_systematic": np.linalg.norm(list(shares.values())) * per_excess,
        "range_acceleration": view.range_acceleration + excess,
        "range_acceleration_std": error,
        "range_acceleration_systematic": np.hypot(shares["track"], shares["range"]),
    }
    if not error * view.slant_range / (2 * view.speed) < min(_USELESS_ERROR, view.speed):
        withhold(row, "along_track_velocity", reason=SHORT_APERTURE)
    elif np.isnan(velocity):
        withhold(row, "along_track_velocity", reason=TOO_FAST)
    else:
        row |= {"still": fit.is_in_focus, "shares": {key: each * per_excess for key, each in shares.items()}}
    return row


def _offset_share(view: View, velocity: float, offset: float) -> float:
    """A target that is imaged `offset` m from its place moves radially too, which adds to its defocus."""
    # Across the line of sight on the ground, the range stays the same and its rate does not.
    same_range = np.cross(view.offset, [0, 0, 1]) / np.hypot(*view.offset[:2])
    radial = offset * (view.velocity @ same_range) / view.slant_range
    moved = rms_change([view.excess_at(velocity, node * radial) for node in NODES], view.excess_at(velocity))
    # On a curved track, the true place is also passed with another acceleration.
    return float(np.hypot(moved, offset * (view.acceleration @ same_range) / view.slant_range))
