"""The `[input]` table: what a file does not say of itself."""

from pydantic import Field

from sarflow.stages.contract import Parameters
from sarflow.stages.quantities import Hertz, HertzPerSecond, Metres, Seconds


class InputOptions(Parameters):
    """Each key, if given, overrides the file."""

    carrier_frequency: Hertz | None = Field(None, gt=0)
    """Centre of the band (Hz)."""
    bandwidth: Hertz | None = Field(None, gt=0)
    """Width of the band (Hz)."""
    chirp_rate: HertzPerSecond | None = None
    """Signed rate of the chirp (Hz/s): negative for a down chirp."""
    pulse_duration: Seconds | None = Field(None, gt=0)
    """Length of the chirp (s)."""
    prf: Hertz | None = Field(None, gt=0)
    """Pulses each second (Hz). Slow time 0 is then the middle pulse."""
    scene_centre: tuple[Metres, Metres, Metres] | None = None
    """Where the beam points at slow time 0 (m)."""
    antenna_length: Metres | None = Field(None, gt=0)
    """Length along track of the antenna (m), whose pattern the fit then includes."""
    conjugate: bool = False
    """The file's phase grows with range: conjugate its samples."""
