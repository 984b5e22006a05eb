"""The `[input]` table: what a file does not say of itself."""

import re
from collections.abc import Iterable
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from sarflow.stages.contract import Parameters
from sarflow.stages.limits import MAX_AXIS
from sarflow.stages.quantities import to_si

Dim = Literal["channel", "pulse", "fast_time", "frequency", "range", "iq", "azimuth", "cross_range"]
Stored = Literal[
    "int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64", "complex64", "complex128"
]

UNITS = {
    key: unit
    for unit, keys in {
        "Hz": "frequency start_frequency frequency_step sample_rate carrier_frequency bandwidth prf",
        "Hz/s": "chirp_rate",
        "s": "fast_time start_delay step_interval pulse_duration slow_time start_time",
        "m": "range start_range range_step reference_range tx_position rx_position rail_step height "
        "scene_centre antenna_length azimuth_step",
        "m/s": "speed",
        "rad": "aspect_angle aspect_step",
        "dB": "pulse_gain_db",
    }.items()
    for key in keys.split()
}


def _split(value: Any) -> Any:
    return re.split(r"\s*,\s*|\s+", value.strip().lower()) if isinstance(value, str) else value


def _text(value: Any) -> Any:
    if isinstance(value, list | tuple) and all(isinstance(each, str) for each in value):
        return ",".join(value)
    return str(value) if type(value) is int else value


def _number_or_name(value: Any, unit: str) -> Any:
    if isinstance(value, str) and (":" in value or not re.match(r"\s*[-+.\d\N{MINUS SIGN}]", value)):
        return value
    return to_si(value, unit)


def _point(value: Any) -> Any:
    if isinstance(value, str) and re.match(r"\s*[-+.\d]", value) and ":" not in value:
        value = value.split(",")
    return [to_si(each, "m") for each in value] if isinstance(value, list | tuple) else value


def _position(value: Any) -> Any:
    """Names as they are, and numbers in metres: one point, one number for each pulse, or a point for each."""
    parts = value.split(",") if isinstance(value, str) else value
    parts = np.asarray(parts).tolist() if hasattr(parts, "__array__") else parts
    if not isinstance(parts, list | tuple) or len(parts) < 2:
        return _text(value)
    if all(isinstance(each, list | tuple) for each in parts):
        return [_point(each) for each in parts]
    numbers = all(re.match(r"\s*[-+.\d][^:]*$", str(each)) for each in parts)
    return _point(parts) if numbers else _text(value)


def _pulses(value: Any) -> Any:
    if isinstance(value, slice | range):
        value = [value.start, value.stop, value.step]
    if isinstance(value, list | tuple):
        value = ":".join("" if each is None else str(each) for each in value)
    text = re.sub(r"[\s\[\]]", "", str(value))  # TOML reads 10:20:02 as a time of day
    if value is not None and not re.fullmatch(r"(-?\d{1,18})?:(-?\d{1,18})?(:(0*[1-9]\d{0,17})?)?", text):
        raise ValueError('write FIRST:END or FIRST:END:STEP, counted from 0 and without END, as "2:500"')
    return value and text


def _lower(value: Any) -> Any:
    return value.replace(" ", "").lower() if isinstance(value, str) else value


def _angles(value: Any) -> Any:
    """A variable's name as it is, and a vector in radians."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        return value
    return [to_si(each, "rad") for each in np.ravel(np.asarray(value, object))]


def _in(unit: str) -> BeforeValidator:
    return BeforeValidator(partial(_number_or_name, unit=unit))


# Text that is no quantity names a variable.
Name = Annotated[str | None, BeforeValidator(_text)]
Position = Annotated[
    tuple[float, ...] | tuple[tuple[float, float, float], ...] | str | None, BeforeValidator(_position)
]
Hertz = Annotated[float | str | None, _in("Hz")]
Seconds = Annotated[float | str | None, _in("s")]
Metres = Annotated[float | str | None, _in("m")]


class InputOptions(Parameters):
    """Each key, if given, overrides the file. In place of a number it may name `file:variable[slice] unit`."""

    variable: Name = None
    """The array that holds the samples; needed only if the file has several."""
    imaginary: Name = None
    """The array that holds Q, if `variable` holds only I."""
    dims: Annotated[tuple[Dim, ...] | None, BeforeValidator(_split)] = None
    """The array's axes in order: pulse; fast_time, frequency or range; channel; iq. An image has range, azimuth."""
    interleaved: bool = False
    """I and Q alternate along the samples of a real array."""
    iq_order: Annotated[Literal["iq", "qi", "iiqq"] | None, BeforeValidator(_lower)] = None
    """The order of the stored parts: "iq" (the default), "qi", or "iiqq" as from TI's capture cards."""
    real_beat: bool = False
    """The samples are the real beat signal of an FMCW radar, and have no Q."""
    pulses: Annotated[str | None, BeforeValidator(_pulses)] = None
    """A part of the echo, counted from 0, as "2:500"; times and positions are cut with it."""
    zero_level: float | None = None
    """The stored value of I and of Q that means zero; for unsigned integers, by default the middle."""
    conjugate: bool = False
    """The file's phase grows with range: conjugate its samples."""
    pulse_gain_db: Annotated[float | str | None, _in("dB")] = None
    """A gain to apply to each pulse (dB), such as the receiver's attenuation."""

    dtype: Stored | None = None
    """The type of each number in a flat binary file."""
    samples: int | None = Field(None, ge=2, le=MAX_AXIS)
    """Samples in one pulse of a flat binary file, or of one long vector; I and Q count as one."""
    channels: int | None = Field(None, ge=1, le=MAX_AXIS)
    """Receivers within each such pulse; `dims` gives their place."""
    sync: Name = None
    """The vector that rises where each sweep of one long vector begins, such as the other channel of a WAV."""
    byte_order: Literal["little", "big"] | None = None
    """Of a flat binary file; by default little."""
    header_bytes: int = Field(0, ge=0)
    """Bytes to skip at the start of a flat binary file."""
    pulse_header_bytes: int = Field(0, ge=0)
    """Bytes to skip before each pulse of a flat binary file."""

    frequency: Name = None
    """The variable that holds the frequency of each sample (Hz)."""
    start_frequency: Hertz = None
    """Frequency of the first sample (Hz)."""
    frequency_step: Hertz = None
    """From one sample to the next (Hz); negative if the frequency falls."""
    step_interval: Seconds = None
    """Time from one frequency of a stepped burst to the next (s)."""
    fast_time: Name = None
    """The variable that holds each sample's delay from the centre of the sent pulse (s)."""
    start_delay: Seconds = None
    """Delay of the first sample from the centre of the sent pulse (s)."""
    range: Name = None
    """The variable that holds the range of each cell (m)."""
    start_range: Metres = None
    """Range of the first sample (m)."""
    range_step: Metres = None
    """From one range cell to the next (m)."""
    azimuth_step: Metres = None
    """From one pixel of a focused image to the next in azimuth (m)."""
    sample_rate: Hertz = None
    """Samples each second, along fast time, range or an FMCW sweep (Hz); I and Q count as one."""
    carrier_frequency: Hertz = None
    """Centre of the band (Hz)."""
    bandwidth: Hertz = None
    """Width of the band (Hz)."""
    chirp_rate: Annotated[float | str | None, _in("Hz/s")] = None
    """Signed rate of the chirp or the FMCW sweep (Hz/s): negative for a down chirp."""
    chirp: Literal["up", "down"] | None = None
    """The chirp's direction, "up" or "down"; it overrides the sign of `chirp_rate`."""
    pulse_duration: Seconds = None
    """Length of the chirp (s)."""

    slow_time: Name = None
    """The variable that holds the time of each pulse (s)."""
    prf: Hertz = None
    """Pulses each second (Hz)."""
    start_time: Seconds = None
    """Slow time of the first pulse (s). With `prf`, 0 is by default mid-aperture; in ISAR data, the first pulse."""
    aspect_angle: Annotated[tuple[float, ...] | str | None, BeforeValidator(_angles)] = None
    """The known angle of a turning target on each pulse (rad): a vector, or a variable, as "azimuth deg"."""
    aspect_step: Annotated[float | str | None, _in("rad")] = None
    """The known turn from one pulse to the next (rad), in place of `aspect_angle`; 0 is then mid-aperture."""
    tx_position: Position = None
    """The antenna's x, y and z on each pulse (m): a variable, or three as "x,y,z"; x alone for a rail; or a point."""
    rx_position: Position = None
    """The same for the receiver, if it lies elsewhere."""
    rail_step: Metres = None
    """From one stop to the next along a rail (m), in place of positions; the rail's middle is at x = 0."""
    speed: Annotated[float | str | None, _in("m/s")] = None
    """Speed along a straight, level track (m/s), in place of positions."""
    height: Metres = None
    """Height of that track or rail (m); by default 0, which gives images in the slant plane."""
    reference_range: Metres = None
    """The range that has zero phase on each pulse (m): 0 for the antenna, or "scene_centre" for that point."""
    scene_centre: Annotated[tuple[float, float, float] | str | None, BeforeValidator(_point)] = None
    """Where the beam points at slow time 0 (m)."""
    antenna_length: Metres = None
    """Length along track of the antenna (m), whose pattern the fit then includes."""

    @property
    def kept_pulses(self) -> slice:
        return slice(*(int(end) if end else None for end in (self.pulses or ":").split(":")))
