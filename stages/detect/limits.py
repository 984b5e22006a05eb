"""The limits that every search for ground movers shares."""

from pydantic import Field

from sarflow.stages.contract import Parameters
from sarflow.stages.errors import InputError
from sarflow.stages.quantities import Acceleration, Decibels, Metres, Speed

_MAX_SEARCH = 2e10  # samples that one search may visit: some minutes


class RadialLimit(Parameters):
    max_radial_velocity: Speed = Field(50.0, ge=0, le=1e4)
    """Fastest radial motion searched, either way (m/s)."""


class StripLimits(RadialLimit):
    strip_width: Metres | None = Field(None, gt=0)
    """Range that one task searches (m); by default that of 16 MiB of the echo."""


class SearchLimits(RadialLimit):
    """Physical limits on the target. Every search span follows from them and from the data."""

    max_along_track_velocity: Speed = Field(50.0, gt=0, le=1e4)
    """Fastest along-track motion searched, either way (m/s)."""
    max_radial_acceleration: Acceleration = Field(10.0, ge=0, le=1e3)
    """Largest radial acceleration searched, either way (m/s^2)."""
    false_alarm_rate: float = Field(1e-3, gt=0, lt=1)
    """Highest chance that an echo of noise alone yields a target."""


class SpeedSpan(Parameters):
    max_along_track_velocity: Speed = Field(150.0, gt=0, le=1e4)
    """Fastest along-track motion searched, either way (m/s)."""


class CleanLimits(StripLimits, SearchLimits):
    """When CLEAN stops."""

    max_targets: int = Field(100, ge=1, le=10_000)
    """Most points to find."""
    dynamic_range_db: Decibels = Field(35.0, gt=0, le=200)
    """Points this far below the strongest are not sought (dB): no model of a pulse is better than that."""
    max_clutter_points: int | None = Field(None, ge=1, le=10_000)
    """Points at rest, or inside the clutter's band, at which a strip's search stops; by default 6 on dense ground."""
    exhaustive: bool = False
    """Search the whole swath coherently in every case. If not, that is done only when a quick screening by
    power finds nothing, so a further target needs about 4 dB more to be found."""


class GmtiLimits(StripLimits):
    """The span of the focusing bank, and its CFAR."""

    max_along_track_velocity: Speed = Field(50.0, gt=0, le=1e4)
    """Fastest along-track motion searched, either way (m/s)."""
    false_alarm_rate: float = Field(1e-3, gt=0, le=10)
    """Mean number of detections in an echo of Gaussian clutter and noise alone."""
    guard_cells: int = Field(2, ge=0, le=1000)
    """Range cells on each side of a cell that are left out of its level."""
    training_cells: int = Field(8, ge=1, le=1000)
    """Range cells beyond those, on each side, that give its level."""


def require_affordable(samples: float, remedy: str) -> None:
    """Refuse a search that would visit too many samples."""
    if samples > _MAX_SEARCH:
        raise InputError(
            f"the search would visit {samples:.1e} samples, past the limit of {_MAX_SEARCH:.0e}. "
            f"Lower {remedy}, or use fewer pulses."
        )
