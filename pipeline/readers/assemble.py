"""An array and the `[input]` keys, made into the echo dataset."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from sarflow.pipeline.readers.contents import Array, text_of
from sarflow.pipeline.readers.keys import Keys
from sarflow.pipeline.readers.missing import require_complete
from sarflow.pipeline.readers.samples import Samples, complex_samples, find_samples
from sarflow.stages.echo import validate_echo
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.model.geometry import half_path

Conversions = dict[str, Callable[[float], float]]  # keys that say one thing, each with its way to that

_MAX_GAIN_DB = 700  # single precision ends near 770 dB
_ALWAYS_USED = {"variable", "imaginary", "dims", "zero_level", "conjugate"}


class _LazyEcho(BackendArray):
    """Reads, levels and scales the samples that are asked for."""

    def __init__(self, array: Array, zero: float, gain: NDArray | None, conjugate: bool) -> None:
        self.array = array
        self.zero = zero
        self.gain = gain
        self.conjugate = conjugate
        self.shape = array.shape
        self.dtype = array.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray:
        window = tuple(each if isinstance(each, slice) else slice(each, each + 1) for each in key)
        values = np.ascontiguousarray(self.array.read(window))
        if self.zero:
            values -= np.complex64(self.zero + 1j * self.zero)
        if self.gain is not None:
            values *= self.gain[window[-2], None]
        if self.conjugate:
            np.conjugate(values, out=values)
        return values[tuple(slice(None) if isinstance(each, slice) else 0 for each in key)]


def assemble(keys: Keys) -> xr.Dataset:
    """The echo in standard form, with its samples unread, and a note of all that was not said outright."""
    if keys.contents.is_result and keys.options.variable is None:
        raise InputError(
            "it is a result of sarflow, and no echo. Give the data, or the result of the stage 'echo'."
        )
    samples = find_samples(keys)
    require_complete(samples, keys)
    array = complex_samples(samples, keys)
    dims = array.dims or ()
    dim = dims[-1]
    sizes = dict(zip(dims, array.shape, strict=True))
    axis, attributes = _AXES[dim](keys, sizes[dim])
    echo = xr.Dataset({"echo": xr.Variable(dims, _lazy(array, samples, keys))}, {dim: axis}, attributes)
    for key in ("step_interval", "antenna_length"):
        if (value := keys.number(key)) is not None:
            echo.attrs[key] = value
    if (collection := keys.contents.arrays.get("collection")) and collection.attribute:
        echo.attrs["collection"] = text_of(collection.read())
    _add_geometry(echo, keys, dim)
    if (angles := _aspect_angle(keys, sizes["pulse"])) is not None:
        echo["aspect_angle"] = ("pulse", angles)
    if dim == "range" and keys.labelled:
        _add_response(echo, keys)
    if keys.taken:
        keys.notes.append(
            f"Taken from the file: {'; '.join(keys.taken.values())}. Set input.KEY to override."
        )
    if idle := sorted(keys.options.model_dump(exclude_defaults=True).keys() - keys.used - _ALWAYS_USED):
        keys.notes.append(
            f"These keys have no effect on this echo: {', '.join(f'input.{key}' for key in idle)}."
        )
    try:
        echo = validate_echo(echo.assign_attrs(notes=keys.notes))
    except InputError as error:
        raise InputError(
            " ".join([str(error), *(each for each in keys.notes if each.startswith("Taken"))])
        ) from None
    if "notes" in echo.attrs:
        echo.attrs["notes"] = list(dict.fromkeys(echo.attrs["notes"]))
    return echo


def _lazy(array: Array, samples: Samples, keys: Keys) -> Any:
    zero = keys.options.zero_level
    if zero is None and samples.unsigned is not None:
        zero = np.iinfo(samples.unsigned).max / 2
        keys.notes.append(
            f"I and Q are unsigned, and {zero} is taken as zero. If it is not, set input.zero_level."
        )
    gain = keys.vector("pulse_gain_db", "pulse", array.shape[-2])
    if gain is not None and np.abs(gain).max() > _MAX_GAIN_DB:
        raise InputError(f"'pulse_gain_db' reaches {np.abs(gain).max():g} dB. Give the gains in dB.")
    factors = None if gain is None else (10 ** (gain / 20)).astype(np.float32)
    return indexing.LazilyIndexedArray(_LazyEcho(array, zero or 0, factors, keys.options.conjugate))


def _axis_parts(
    keys: Keys, dim: str, count: int, starts: Conversions, steps: Conversions
) -> tuple[float | None, float | None, NDArray | None]:
    """The axis's first value, its step, and its vector in the file. What was typed wins over the file."""
    typed_whole = keys.given(*starts) and keys.given(*steps) and not keys.given(dim)
    vector = None if typed_whole else keys.vector(dim, dim, count)

    def first(ways: Conversions) -> float | None:
        typed = [key for key in ways if keys.given(key)]
        known = typed or [key for key in ways if vector is None and keys.has(key)]
        return ways[known[0]](keys.value(known[0])) if known else None

    return first(starts), first(steps), vector


def _laid_out(count: int, start: float | None, step: float | None, vector: NDArray | None) -> NDArray:
    axis = vector if vector is not None else np.zeros(1)
    axis = axis if step is None else axis[0] + step * np.arange(count)
    return axis if start is None else axis - axis[0] + start


def _frequency(keys: Keys, count: int) -> tuple[NDArray, dict[str, float]]:
    start, step, vector = _axis_parts(
        keys, "frequency", count, {"start_frequency": float}, {"frequency_step": float}
    )
    if vector is None and step is None:
        step = keys.value("bandwidth") / count
        keys.notes.append(
            f"The frequency step is taken as the bandwidth over {count} samples, {step:g} Hz. "
            "If it is not, set input.frequency_step."
        )
    axis = _laid_out(count, start, step, vector)
    if start is None and vector is None:
        return axis - axis.mean() + keys.value("carrier_frequency"), {}
    if start is None and axis.min() <= 0 and keys.has("carrier_frequency"):
        keys.notes.append("The frequencies are not all positive, so the carrier is added to them.")
        return axis + keys.value("carrier_frequency"), {}
    return axis, {}


def _fast_time(keys: Keys, count: int) -> tuple[NDArray, dict[str, float]]:
    if keys.given("start_delay") and keys.given("start_range"):
        raise InputError("input.start_delay and input.start_range say the same thing. Give one of them.")
    starts: Conversions = {"start_delay": float, "start_range": lambda metres: 2 * metres / SPEED_OF_LIGHT}
    axis = _laid_out(
        count, *_axis_parts(keys, "fast_time", count, starts, {"sample_rate": lambda rate: 1 / rate})
    )
    if keys.has("pulse_duration"):
        duration = keys.value("pulse_duration")
    else:
        duration = keys.value("bandwidth") / abs(keys.value("chirp_rate"))
    rate = keys.value("chirp_rate") if keys.has("chirp_rate") else keys.value("bandwidth") / duration
    if keys.options.chirp:
        rate = abs(rate) * (1 if keys.options.chirp == "up" else -1)
        keys.used.add("chirp")
    return axis, {
        "carrier_frequency": keys.value("carrier_frequency"),
        "chirp_rate": rate,
        "pulse_duration": duration,
    }


def _range(keys: Keys, count: int) -> tuple[NDArray, dict[str, float]]:
    attributes = {key: keys.value(key) for key in ("carrier_frequency", "bandwidth")}
    steps: Conversions = {"range_step": float, "sample_rate": lambda rate: SPEED_OF_LIGHT / (2 * rate)}
    start, step, vector = _axis_parts(keys, "range", count, {"start_range": float}, steps)
    if vector is None and step is None:
        step = SPEED_OF_LIGHT / (2 * attributes["bandwidth"])
        keys.notes.append(
            f"Range cells are taken as one resolution cell apart, {step:.4g} m. If the profiles are oversampled, "
            "set input.range_step or input.sample_rate."
        )
    axis = _laid_out(count, start, step, vector)
    return axis - axis[count // 2] if start is None and vector is None else axis, attributes


_AXES = {"frequency": _frequency, "fast_time": _fast_time, "range": _range}


def _slow_time(keys: Keys, pulses: int, centred: bool) -> NDArray | None:
    time = (
        None
        if keys.given("prf") and not keys.given("slow_time")
        else keys.vector("slow_time", "pulse", pulses)
    )
    if time is not None:
        return time - time[0] + keys.value("start_time") if keys.given("start_time") else time
    if (prf := keys.number("prf")) is None:
        return None
    # Files often keep the date of the collection under this name, so only a typed start counts.
    if keys.given("start_time"):
        return np.arange(pulses) / prf + keys.value("start_time")
    origin = (pulses - 1) / 2 if centred else 0
    time = (np.arange(pulses) - origin) / prf
    if centred:
        keys.notes.append(
            f"Slow time 0 is taken to lie halfway from the first pulse, at {time[0]:.6g} s, to the last. "
            "For another origin, set input.start_time."
        )
    return time


def _aspect_angle(keys: Keys, pulses: int) -> NDArray | None:
    if keys.given("aspect_angle") and keys.given("aspect_step"):
        raise InputError("input.aspect_angle and input.aspect_step say the same thing. Give one of them.")
    if not keys.given("aspect_step") and keys.has("aspect_angle"):
        named = keys.options.aspect_angle
        if (
            isinstance(named, str)
            and "deg" in named.lower()
            and not keys.locate("aspect_angle", named)[1].units
        ):
            raise InputError(f"'{named}' has no unit. Write input.aspect_angle=\"{named} deg\", or rad.")
        return keys.vector("aspect_angle", "pulse", pulses)
    step = keys.number("aspect_step")
    return None if step is None else step * (np.arange(pulses) - pulses // 2)


def _add_geometry(echo: xr.Dataset, keys: Keys, dim: str) -> None:
    sizes = {str(name): size for name, size in echo.sizes.items()}
    to_centre = keys.options.reference_range == "scene_centre"
    straight = not keys.given("tx_position") and (
        keys.given("speed")
        or (
            dim == "fast_time"
            and keys.has("speed")
            and keys.has("prf", "slow_time")
            and not keys.has("tx_position")
        )
    )
    for key in () if straight else ("tx_position", "rx_position"):
        if (positions := keys.positions(key, sizes)) is not None:
            echo[key] = positions
    if (time := _slow_time(keys, sizes["pulse"], straight or "tx_position" in echo)) is not None:
        echo.coords["slow_time"] = ("pulse", time)
    if (
        dim != "fast_time"
        and not to_centre
        and (reference := keys.vector("reference_range", "pulse", sizes["pulse"])) is not None
    ):
        echo["reference_range"] = ("pulse", reference)
    if (centre := keys.array("scene_centre")) is not None:
        if centre.size != 3:
            raise InputError("'scene_centre' needs 3 numbers. Pass --set input.scene_centre=X,Y,Z.")
        echo.attrs["scene_centre"] = keys.in_si("scene_centre", centre).ravel().tolist()
    if straight:
        _add_straight_track(echo, keys, dim)
    if to_centre and dim != "fast_time":
        if "tx_position" not in echo:
            raise InputError(
                "the range to the scene centre needs positions. Set input.tx_position or input.speed."
            )
        transmitter = echo["tx_position"].values
        receiver = echo.get("rx_position", echo["tx_position"]).values.reshape(-1, *transmitter.shape)[0]
        point = np.array(echo.attrs.get("scene_centre", [0.0, 0.0, 0.0]))
        echo["reference_range"] = ("pulse", half_path(point, transmitter, receiver))
        keys.used.add("reference_range")


def _add_straight_track(echo: xr.Dataset, keys: Keys, dim: str) -> None:
    """Along +x, and over the origin at slow time 0."""
    speed = keys.value("speed")
    height = keys.number("height") or 0.0
    track = np.outer(echo["slow_time"].values, [speed, 0, 0]) + np.array([0, 0, height])
    echo["tx_position"] = (("pulse", "xyz"), track)
    if "scene_centre" in echo.attrs:
        return
    scale = {"fast_time": SPEED_OF_LIGHT / 2, "range": 1, "frequency": 0}[dim]
    middle = echo[dim].values.mean() * scale + (
        echo["reference_range"].values.mean() if "reference_range" in echo else 0
    )
    if middle <= abs(height):
        raise InputError(
            f"the scene cannot be placed from a range of {middle:g} m and a height of {height:g} m. Check the "
            "ranges and their units, or pass --set input.scene_centre=X,Y,Z: the track runs along x, over the origin."
        )
    echo.attrs["scene_centre"] = [0.0, float(np.sqrt(middle**2 - height**2)), 0.0]
    keys.notes.append(
        f"The scene centre is taken to lie broadside, at the middle range of {middle:.0f} m. "
        "For another place, set input.scene_centre."
    )


def _add_response(echo: xr.Dataset, keys: Keys) -> None:
    """What `compress` put beside its profiles."""
    arrays = keys.contents.arrays
    response, frequency, coverage = (arrays.get(name) for name in ("response", "range_frequency", "coverage"))
    if "[" in (keys.options.variable or ""):  # a part of the profiles
        return
    if periodic := arrays.get("periodic"):
        echo.attrs["periodic"] = bool(periodic.read().any())
    if (
        response
        and frequency
        and coverage
        and coverage.size == echo.sizes["range"]
        and response.size == frequency.size
    ):
        echo.coords["range_frequency"] = frequency.read().ravel()
        echo["response"] = ("range_frequency", response.read().ravel())
        echo["coverage"] = ("range", coverage.read().ravel())
