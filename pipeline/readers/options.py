"""The `[input]` table: what a file does not say of itself."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from sarflow.stages.contract import Parameters
from sarflow.stages.quantities import Hertz, HertzPerSecond, Metres, Seconds, Speed

Dim = Literal["channel", "pulse", "fast_time", "frequency", "range"]


def _split(value: Any) -> Any:
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


class InputOptions(Parameters):
    """Each key, if given, overrides the file."""

    variable: str | None = None
    """The array that holds the samples; needed only if the file has several."""
    dims: Annotated[tuple[Dim, ...], BeforeValidator(_split)] | None = None
    """The array's axes in order, as "frequency,pulse": pulse, one of fast_time, frequency and range, and channel."""
    start_frequency: Hertz | None = Field(None, gt=0)
    """Frequency of the first sample (Hz)."""
    frequency_step: Hertz | None = None
    """From one sample to the next (Hz); negative if the frequency falls."""
    step_interval: Seconds | None = Field(None, ge=0)
    """Time from one frequency of a stepped burst to the next (s)."""
    sample_rate: Hertz | None = Field(None, gt=0)
    """Complex samples each second, along fast time or range (Hz)."""
    carrier_frequency: Hertz | None = Field(None, gt=0)
    """Centre of the band (Hz)."""
    bandwidth: Hertz | None = Field(None, gt=0)
    """Width of the band (Hz)."""
    chirp_rate: HertzPerSecond | None = None
    """Signed rate of the chirp (Hz/s): negative for a down chirp."""
    pulse_duration: Seconds | None = Field(None, gt=0)
    """Length of the chirp (s)."""
    prf: Hertz | None = Field(None, gt=0)
    """Pulses each second (Hz). Slow time 0 is the middle pulse; in ISAR data, the first."""
    start_time: Seconds | None = None
    """Slow time of the first pulse (s)."""
    start_range: Metres | None = None
    """Range of the first sample (m)."""
    start_delay: Seconds | None = None
    """Delay of the first sample from the centre of the sent pulse (s)."""
    speed: Speed | None = Field(None, gt=0)
    """Speed along a straight, level track (m/s)."""
    height: Metres | None = Field(None, ge=0)
    """Height of that track (m)."""
    pulse_gain_db: str | None = None
    """A vector of gains (dB) to apply to the pulses, as "file:variable[first:last]"."""
    scene_centre: tuple[Metres, Metres, Metres] | None = None
    """Where the beam points at slow time 0 (m)."""
    antenna_length: Metres | None = Field(None, gt=0)
    """Length along track of the antenna (m), whose pattern the fit then includes."""
    conjugate: bool = False
    """The file's phase grows with range: conjugate its samples."""
