"""Parameter types: a plain SI number or a string with a unit, such as "9.6 GHz", and arrays."""

import hashlib
import math
import re
import unicodedata
from functools import partial
from numbers import Real
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import AllowInfNan, BeforeValidator, PlainSerializer, PlainValidator
from pydantic_core import core_schema

_PREFIXES = {"T": 1e12, "G": 1e9, "M": 1e6, "k": 1e3, "": 1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_DEGREE = math.pi / 180
_HIGHEST = 1e9  # m


def _prefixed(unit: str) -> dict[str, float]:
    return {prefix + unit: scale for prefix, scale in _PREFIXES.items()}


_HERTZ = _prefixed("Hz") | {"hz": 1, "khz": 1e3, "KHz": 1e3, "Mhz": 1e6, "ghz": 1e9, "Ghz": 1e9}
_SCALES: dict[str, dict[str, float]] = {
    "Hz": _HERTZ,
    "Hz/s": {f"{hz}/{s}": top / under for hz, top in _HERTZ.items() for s, under in _prefixed("s").items()},
    "s": _prefixed("s"),
    "m": _prefixed("m"),
    "m/s": _prefixed("m/s") | {"km/h": 1 / 3.6, "kn": 1852 / 3600, "knots": 1852 / 3600},
    "m/s2": _prefixed("m/s2"),
    "rad": {"rad": 1, "mrad": 1e-3, "deg": _DEGREE},
    "rad/s": {"rad/s": 1, "mrad/s": 1e-3, "deg/s": _DEGREE, "rpm": math.pi / 30},
    "rad/s2": {"rad/s2": 1, "mrad/s2": 1e-3, "deg/s2": _DEGREE},
    "1/s": {"1/s": 1, "/s": 1},
    "dB": {"dB": 1, "db": 1},
}
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)")


def to_si(value: Any, unit: str) -> Any:
    """The number of `unit` in a string such as "3 deg/s". Anything but a string passes through."""
    if isinstance(value, bool):
        raise ValueError(f"it must be a number of {unit}")
    if not isinstance(value, str):
        return value
    text = unicodedata.normalize("NFKC", value).strip().replace("\N{MINUS SIGN}", "-")
    if text.lower() == "inf":
        return math.inf
    match = _QUANTITY.fullmatch(text)
    if match:
        written = re.sub(r"[\s^*]", "", match[2]).replace("\N{GREEK SMALL LETTER MU}", "u")
        scale = _SCALES[unit].get(written.replace("\N{DEGREE SIGN}", "deg") or unit)
        if scale is not None:
            # Rounding makes "5 us" the very float that 5e-6 is, so that both share a cache key.
            return float(match[1]) if scale == 1 else float(f"{float(match[1]) * scale:.15g}")
    raise ValueError(
        f'write a number of {unit}, or a number with a decimal point and a unit, as "1.5 {unit}"'
    )


def _unit(unit: str) -> BeforeValidator:
    return BeforeValidator(partial(to_si, unit=unit))


Hertz = Annotated[float, _unit("Hz")]
HertzPerSecond = Annotated[float, _unit("Hz/s")]
Seconds = Annotated[float, _unit("s")]
Metres = Annotated[float, _unit("m")]
Speed = Annotated[float, _unit("m/s")]
Acceleration = Annotated[float, _unit("m/s2")]
Angle = Annotated[float, _unit("rad")]
AngularSpeed = Annotated[float, _unit("rad/s")]
AngularAcceleration = Annotated[float, _unit("rad/s2")]
PerSecond = Annotated[float, _unit("1/s")]
Decibels = Annotated[float, _unit("dB")]
DecibelsOrInfinite = Annotated[float, AllowInfNan(True), _unit("dB")]


class GivenArray:
    """A finite 2-D array. In a recipe it is the path of a file, which the loader reads."""

    def __init__(self, values: Any) -> None:
        self.values = np.asarray(values)
        if (
            self.values.ndim != 2
            or self.values.dtype.kind not in "biufc"
            or not np.isfinite(self.values).all()
        ):
            raise ValueError("it must be a 2-D array of finite numbers, or the path of one")
        self.digest = hashlib.sha256(self.values.dtype.str.encode() + self.values.tobytes()).hexdigest()[:16]

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray:
        return np.asarray(self.values, dtype)

    def __repr__(self) -> str:
        return f"array of {self.values.shape[0]} x {self.values.shape[1]}, {self.digest}"

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> Any:
        return core_schema.no_info_plain_validator_function(
            lambda value: value if isinstance(value, cls) else cls(value)
        )


class Terrain(GivenArray):
    """Heights (m) with rows along y and columns along x. A DataArray brings its coordinates `y` and `x` along."""

    def __init__(self, values: Any) -> None:
        self.axes: list[NDArray] | None = None
        if hasattr(values, "coords"):
            if set(values.dims) != {"y", "x"} or not {"y", "x"} <= set(values.coords):
                raise ValueError("a labelled terrain must lie on the coordinates 'y' and 'x', in m")
            values = values.transpose("y", "x").sortby(["y", "x"])
            self.axes = [np.asarray(values[name], float) for name in values.dims]
            if not all(np.isfinite(axis).all() and (np.diff(axis) > 0).all() for axis in self.axes):
                raise ValueError("the terrain's 'y' and 'x' must be finite, with no value twice")
        super().__init__(values)
        if self.values.dtype.kind not in "iuf" or not self.values.size:
            raise ValueError("a terrain must hold real heights, in m")
        if self.axes:
            self.digest = hashlib.sha256(self.digest.encode() + np.concatenate(self.axes).data).hexdigest()[
                :16
            ]


def _unchanged(value: Any) -> Any:
    return value


def _number_or_terrain(value: Any) -> float | Terrain | None:
    if value is None or isinstance(value, Terrain):
        return value
    if isinstance(value, list | tuple) or np.ndim(value):
        return Terrain(value)
    number = to_si(value, "m")
    if not isinstance(number, Real) or not abs(float(number)) <= _HIGHEST:
        raise ValueError("it must be a number of m, or a 2-D array of them")
    return float(number)


Height = Annotated[float | Terrain | None, PlainValidator(_number_or_terrain), PlainSerializer(_unchanged)]
