"""Parameters that the estimators of ground movers share."""

from pydantic import Field

from sarflow.stages.contract import Parameters
from sarflow.stages.quantities import Acceleration, Speed


class SearchLimits(Parameters):
    """Physical limits on the target. Every search span follows from them and from the data."""

    max_radial_velocity: Speed = Field(50.0, ge=0, le=1e4)
    """Fastest radial motion searched, either way (m/s)."""
    max_along_track_velocity: Speed = Field(50.0, gt=0, le=1e4)
    """Fastest along-track motion searched, either way (m/s)."""
    max_radial_acceleration: Acceleration = Field(10.0, ge=0, le=1e3)
    """Largest radial acceleration searched, either way (m/s^2)."""
    false_alarm_rate: float = Field(1e-3, gt=0, lt=1)
    """Highest chance that an echo of noise alone yields a target."""


class SpeedSpan(Parameters):
    max_along_track_velocity: Speed = Field(150.0, gt=0, le=1e4)
    """Fastest along-track motion searched, either way (m/s)."""
