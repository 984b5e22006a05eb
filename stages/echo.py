"""The echo dataset: checking it, and bringing it to the one form that stages expect."""

import numpy as np
import xarray as xr

from sarflow.stages.errors import InputError, suggest
from sarflow.stages.labels import label, note
from sarflow.stages.limits import MAX_SAMPLES

SAMPLE_DIMS = ("fast_time", "frequency", "range")
_REQUIRED = {
    "fast_time": ("carrier_frequency", "chirp_rate", "pulse_duration"),
    "frequency": (),
    "range": ("carrier_frequency", "bandwidth"),
}
_OPTIONAL = ("step_interval", "antenna_length")
IMPLAUSIBLE = "is implausible"
ALIASED = "The PRF cannot hold the Doppler band"  # opens a note that is shown at once
_PLAUSIBLE = {  # beyond these, a value was nearly surely given in another unit
    "carrier": (1e6, 1e15, "Hz", 'Frequencies are in Hz. For another unit, write "9.6 GHz" or "NAME GHz".'),
    "bandwidth": (1e4, 1e13, "Hz", "Frequencies are in Hz: was GHz or MHz meant?"),
    "PRF": (5, 1e7, "Hz", "It is in Hz, and slow time in s: was kHz meant, or the interval between pulses?"),
    "delay": (0, 1, "s", "Delays are in s: were microseconds meant?"),
    "turn": (0, 13, "rad", 'Angles are in rad. For degrees, write "NAME deg" or "0.5 deg".'),
    "platform speed": (0, 2e4, "m/s", "Positions are in m, and slow time in s."),
}


def sample_dim(echo: xr.Dataset) -> str:
    """Which of `fast_time`, `frequency` and `range` the samples of a pulse lie along."""
    return next(dim for dim in SAMPLE_DIMS if dim in echo.dims)


def axis_step(axis: np.ndarray) -> float:
    """The step of an even axis, from its ends: neighbours differ by their rounding."""
    return float(axis[-1] - axis[0]) / (len(axis) - 1)


def middle_frequency(echo: xr.Dataset) -> float:
    """The middle of the band (Hz)."""
    if "frequency" in echo.dims:
        return float(echo.variables["frequency"].values.mean())
    return float(echo.attrs["carrier_frequency"])


def validate_echo(dataset: xr.Dataset) -> xr.Dataset:
    """Check an echo dataset and return it in standard form. Lazy samples stay lazy and are not read.

    Standard form has `echo` as complex64 on ((channel,) pulse, samples), an even ascending float64 sample
    axis, float64 positions, and `reference_range` and `scene_centre` filled in.
    """
    echo = _samples(dataset)
    dim = str(echo.dims[-1])
    if dim not in dataset.coords:
        raise InputError(f"the dimension '{dim}' has no coordinate. Add its values, in SI units.")
    axis = _finite(dataset[dim], dim)
    descending = axis[0] > axis[-1]
    if descending:
        axis, echo = axis[::-1], echo[..., ::-1]
    result = xr.Dataset(
        {"echo": echo if echo.dtype == np.complex64 else echo.astype(np.complex64)},
        {dim: _even(axis, dim)},
        _attributes(dataset, dim),
    )
    pulses = result.sizes["pulse"]
    result["reference_range"] = ("pulse", np.zeros(pulses))
    if dim != "fast_time" and "reference_range" in dataset.variables:
        result["reference_range"] = ("pulse", _per_pulse(dataset["reference_range"], pulses))
    if "slow_time" in dataset.variables:
        time = _per_pulse(dataset["slow_time"], pulses)
        if np.any(np.diff(time) <= 0):
            raise InputError("'slow_time' must rise from pulse to pulse. Sort the pulses and drop repeats.")
        if descending and "step_interval" in result.attrs:
            # The sample that now comes first was sent last.
            time += result.attrs["step_interval"] * (len(axis) - 1)
            result.attrs["step_interval"] *= -1
        result.coords["slow_time"] = ("pulse", time)
    if "aspect_angle" in dataset.variables:
        result["aspect_angle"] = ("pulse", _per_pulse(dataset["aspect_angle"], pulses))
    if "tx_position" in dataset.variables:
        result["tx_position"] = _positions(dataset["tx_position"], ("pulse", "xyz"))
        given = dataset.get("rx_position", dataset["tx_position"])
        by_channel = "channel" in given.dims and "channel" in result.dims
        result["rx_position"] = _positions(given, ("channel", "pulse", "xyz")[not by_channel :])
        if "beam_centre" in dataset.variables:
            result["beam_centre"] = _positions(dataset["beam_centre"], ("pulse", "xyz"))
    elif "rx_position" in dataset.variables:
        raise InputError("it has 'rx_position' but no 'tx_position'. Add it; one antenna needs only that.")
    if dim == "range" and {"response", "coverage"} <= set(dataset.variables):
        result = result.assign(response=dataset["response"], coverage=dataset["coverage"].variable)
    notes = dataset.attrs.get("notes", [])
    return note(label(result), *([notes] if isinstance(notes, str) else notes), *_doubts(result, dim))


def require_finite(samples: np.ndarray) -> None:
    """Refuse samples that hold NaN or infinity."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = samples.sum()
    if not np.isfinite(total) and (bad := np.count_nonzero(~np.isfinite(samples))):
        raise InputError(
            f"'echo' holds {bad} NaN or infinite samples. Set them to zero, or drop their pulses."
        )


def _samples(dataset: xr.Dataset) -> xr.Variable:
    if "echo" not in dataset.data_vars:
        held = ", ".join(map(str, dataset.data_vars)) or "nothing"
        raise InputError(f"it has no variable 'echo' (it holds {held}). Give the complex samples that name.")
    echo = dataset["echo"].variable
    along = [dim for dim in SAMPLE_DIMS if dim in echo.dims]
    if len(along) != 1 or set(echo.dims) - {"channel"} != {"pulse", *along}:
        raise InputError(
            f"'echo' has the dimensions {echo.dims}. Rename them to 'pulse', one of 'fast_time', "
            "'frequency' and 'range', and 'channel' if there are several receivers."
        )
    if echo.dtype.kind != "c":
        raise InputError(f"'echo' is {echo.dtype}, not complex. Combine the I and Q samples as I + 1j * Q.")
    if echo.size > MAX_SAMPLES:
        raise InputError(f"'echo' has {echo.size:,} samples, past the limit of {MAX_SAMPLES:,}. Split it.")
    if min(echo.sizes["pulse"], echo.sizes[along[0]]) < 2 or echo.size == 0:
        raise InputError(f"'echo' has the shape {dict(echo.sizes)}. Give at least 2 pulses of 2 samples.")
    ordered = echo.transpose(..., "pulse", along[0])
    ordered.attrs, ordered.encoding = {}, {}
    return ordered


def _finite(variable: xr.DataArray, name: str) -> np.ndarray:
    values = variable.values
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"'{name}' must hold finite real numbers in SI units. Mend or drop the others.")
    return values.astype(np.float64)


def _even(axis: np.ndarray, dim: str) -> np.ndarray:
    even = np.linspace(axis[0], axis[-1], len(axis))
    step = axis_step(axis)
    rounding = np.abs(axis).max() * np.finfo(np.float32).eps
    if step <= 0 or np.abs(axis - even).max() > max(0.01 * step, min(rounding, 0.5 * step)):
        raise InputError(f"'{dim}' is not evenly spaced. Resample the echo, or fill gaps with zeros.")
    if dim == "frequency" and axis[0] <= 0:
        raise InputError("'frequency' must be absolute, and so positive. Add the carrier frequency to it.")
    return even


def _per_pulse(variable: xr.DataArray, pulses: int) -> np.ndarray:
    if variable.dims not in ((), ("pulse",)):
        raise InputError(f"'{variable.name}' lies on {variable.dims}. Give it one value for each 'pulse'.")
    return np.broadcast_to(_finite(variable, str(variable.name)), pulses).copy()


def _positions(variable: xr.DataArray, dims: tuple[str, ...]) -> tuple[tuple[str, ...], np.ndarray]:
    if set(variable.dims) != set(dims) or variable.sizes["xyz"] != 3:
        raise InputError(
            f"'{variable.name}' has the shape {dict(variable.sizes)}. Give it the dimensions {dims}, "
            "with 3 values along 'xyz'."
        )
    return dims, np.ascontiguousarray(_finite(variable.transpose(*dims), str(variable.name)))


def _attributes(dataset: xr.Dataset, dim: str) -> dict[str, object]:
    given = {**dataset[dim].attrs, **dataset["echo"].attrs, **dataset.attrs}
    attributes: dict[str, object] = {}
    for name in (*_REQUIRED[dim], *(each for each in _OPTIONAL if each in given)):
        if name not in given:
            hint = suggest(name, map(str, given))
            found = f" It has {hint.removeprefix('Did you mean ')[:-1]}." if hint.startswith("Did") else ""
            raise InputError(
                f"the attribute '{name}' is missing, and an echo over '{dim}' needs it.{found} "
                f"Add it to the dataset, or pass --set input.{name}=VALUE."
            )
        value = _numbers(given[name], name, 1)[0]
        if (value <= 0 and name not in ("chirp_rate", "step_interval")) or (name, value) == ("chirp_rate", 0):
            raise InputError(f"the attribute '{name}' cannot be {value:g}. Give its value in SI units.")
        attributes[name] = value
    attributes["scene_centre"] = _numbers(given.get("scene_centre", [0, 0, 0]), "scene_centre", 3)
    if dim == "range" and given.get("periodic"):
        attributes["periodic"] = 1
    if isinstance(given.get("collection"), str):
        attributes["collection"] = given["collection"]
    return attributes


def _numbers(value: object, name: str, count: int) -> list[float]:
    try:
        numbers = np.asarray(value, np.float64).ravel()
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise InputError(f"the attribute '{name}' is {value!r}. Give {count} finite number(s), in SI units.")
    return numbers.tolist()


def _doubts(echo: xr.Dataset, dim: str) -> list[str]:
    axis = echo[dim].values
    values = {"carrier": middle_frequency(echo)}
    if dim == "fast_time":
        check_chirp(echo.attrs["chirp_rate"], echo.attrs["pulse_duration"], 1 / axis_step(axis), len(axis))
        values["delay"] = abs(axis[0])
    else:
        values["bandwidth"] = echo.attrs["bandwidth"] if dim == "range" else np.ptp(axis)
    if "aspect_angle" in echo.variables:
        values["turn"] = np.ptp(echo.variables["aspect_angle"].values)
    if "slow_time" in echo.variables:
        intervals = np.diff(echo.variables["slow_time"].values)
        values["PRF"] = 1 / np.median(intervals)
        if "tx_position" in echo.variables:
            steps = np.linalg.norm(np.diff(echo.variables["tx_position"].values, axis=0), axis=1)
            values["platform speed"] = np.median(steps / intervals)
    return [
        f"A {name} of {values[name]:g} {unit} {IMPLAUSIBLE}. {remedy}"
        for name, (least, most, unit, remedy) in _PLAUSIBLE.items()
        if name in values and not least <= values[name] <= most
    ]


def check_chirp(chirp_rate: float, duration: float, sample_rate: float, samples: int) -> None:
    """Refuse a chirp that its samples cannot hold, which nearly always means a wrong unit."""
    bandwidth = abs(chirp_rate) * duration
    if bandwidth > 1.05 * sample_rate:
        raise InputError(
            f"the chirp's bandwidth ({bandwidth:g} Hz) exceeds the sample rate ({sample_rate:g} Hz). "
            "Check 'bandwidth' or 'chirp_rate', 'pulse_duration' and 'sample_rate'; all are in SI units."
        )
    if bandwidth * duration < 1 or duration * sample_rate > 16 * samples:
        raise InputError(
            f"a chirp of {bandwidth:g} Hz and {duration:g} s does not fit {samples} samples at "
            f"{sample_rate:g} Hz. Check 'chirp_rate' (Hz/s), 'pulse_duration' (s) and the sample rate."
        )
