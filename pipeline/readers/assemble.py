"""An array and the `[input]` keys, made into the echo dataset."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.pipeline.readers.contents import Array, Window, text_of
from sarflow.pipeline.readers.fmcw import (
    correct_sweeps,
    has_sweep_step,
    is_fmcw,
    remove_sweep_motion,
    sweep_slope,
)
from sarflow.pipeline.readers.keys import Keys
from sarflow.pipeline.readers.lazy import lazy_variable
from sarflow.pipeline.readers.missing import require_complete
from sarflow.pipeline.readers.samples import Samples, complex_samples, find_samples
from sarflow.pipeline.readers.track import add_geometry, cut_pulses
from sarflow.stages.echo import validate_echo
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT

Conversions = dict[str, Callable[[float], float]]  # keys that say one thing, each with its way to that

_MAX_GAIN_DB = 700  # single precision ends near 770 dB
_ALWAYS_USED = {"variable", "imaginary", "dims", "zero_level", "conjugate", "iq_order", "real_beat", "pulses"}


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
    echo = xr.Dataset({"echo": lazy_variable(levelled(array, samples, keys))}, {dim: axis}, attributes)
    for key in ("step_interval", "antenna_length"):
        if (value := keys.number(key)) is not None:
            echo.attrs[key] = value
    if (collection := keys.contents.arrays.get("collection")) and collection.attribute:
        echo.attrs["collection"] = text_of(collection.read())
    add_geometry(echo, keys, dim)
    echo = cut_pulses(echo, keys)
    if dim == "frequency":
        echo = correct_sweeps(echo, keys)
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
    echo, said = remove_sweep_motion(echo)
    if notes := [*echo.attrs.get("notes", []), *said]:
        echo.attrs["notes"] = list(dict.fromkeys(notes))
    return echo


def levelled(array: Array, samples: Samples, keys: Keys) -> Array:
    """The samples less their zero level, with their gains, and with the phase's sign as sarflow has it."""
    zero = keys.options.zero_level
    conjugate = keys.options.conjugate
    if keys.options.real_beat:
        if conjugate:
            keys.notes.append("Real samples have no phase sign, so input.conjugate has no effect.")
        conjugate = False
    elif zero is None and samples.unsigned is not None:
        zero = np.iinfo(samples.unsigned).max / 2
        keys.notes.append(
            f"I and Q are unsigned, and {zero} is taken as zero. If it is not, set input.zero_level."
        )
    gain = keys.vector("pulse_gain_db", "pulse", array.shape[-2])
    if gain is not None and np.abs(gain).max() > _MAX_GAIN_DB:
        raise InputError(f"'pulse_gain_db' reaches {np.abs(gain).max():g} dB. Give the gains in dB.")
    factors = None if gain is None else (10 ** (gain / 20)).astype(np.float32)

    def fetch(window: Window) -> NDArray:
        values = np.ascontiguousarray(array.read(window))
        if zero:
            values -= np.complex64(zero + 1j * zero)
        if factors is not None:
            values *= factors[window[-2], None]
        return np.conjugate(values, out=values) if conjugate else values

    return replace(array, fetch=fetch)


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
    if vector is None and step is None and has_sweep_step(keys):
        step = (sweep_slope(keys) or 0) / keys.value("sample_rate")
    if vector is None and step is None:
        step = keys.value("bandwidth") / count
        keys.notes.append(
            f"The frequency step is taken as the bandwidth over {count} samples, {step:g} Hz. "
            "If it is not, set input.frequency_step."
        )
    if keys.options.chirp and step and is_fmcw(keys):
        step = abs(step) * (1 if keys.options.chirp == "up" else -1)
        keys.used.add("chirp")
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
