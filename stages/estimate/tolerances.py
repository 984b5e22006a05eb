"""What an echo cannot show, and how far each such thing is taken to be off."""

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.contract import Parameters
from sarflow.stages.quantities import Acceleration, Angle, Metres

# Periods of the sway, in apertures. Faster sway shows in the residual, and slower sway hardly bends the track.
_SWAY_PERIODS = 1 / np.array([7 / 12, 9 / 12, 11 / 12])


class Tolerances(Parameters):
    """Each is an rms value, and is carried through the fit into `<name>_systematic`. 0 removes its share."""

    track: Metres = Field(0.002, ge=0, le=1e3)
    """Slow sway of the platform, along the line of sight, that the track omits (m)."""
    acceleration: Acceleration = Field(0.5, ge=0, le=1e3)
    """Braking or turning, along each axis on which the motion model has no acceleration (m/s^2)."""
    offset: Metres | None = Field(None, ge=0, le=1e6)
    """Offset along track, where the echo cannot place a target (m); by default from the beam or the aperture."""
    range: Metres | None = Field(None, ge=0, le=1e6)
    """Error of `reference_range` (m); by default one range cell."""


class Budget(Parameters):
    tolerance: Tolerances = Tolerances()
    """A table of `track`, `acceleration`, `offset` and `range`: what the echo cannot show."""


class ArrayTolerances(Tolerances):
    channel_phase: Angle = Field(0.2, ge=0, le=np.pi)
    """Phase error of each channel, where `balance` had no ground to measure it on (rad)."""


def sway_modes(time: NDArray, duration: float) -> NDArray:
    """Shapes (time, mode) whose sum, with independent unit weights, is a slow sway of 1 m rms."""
    phase = 2 * np.pi * np.outer(time, 1 / (duration * _SWAY_PERIODS))
    return np.hstack([np.cos(phase), np.sin(phase)]) / np.sqrt(len(_SWAY_PERIODS))
