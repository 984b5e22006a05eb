"""Finding the samples in a file, and the meaning of their axes."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from sarflow.pipeline.readers.binary import FLAT
from sarflow.pipeline.readers.contents import Array, Window, as_complex, joined, paired, shown
from sarflow.pipeline.readers.keys import Keys, broken_links, listed
from sarflow.pipeline.readers.stream import as_pulses, folded, numbers_in_pulse, triggered
from sarflow.stages.echo import SAMPLE_DIMS
from sarflow.stages.errors import InputError
from sarflow.stages.limits import MAX_AXIS, MAX_SAMPLES

_PAIRS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("i", "q"), ("r", "i"))
_OFTEN_REAL = ("WAV", "text")  # in other formats, one long real vector is by default I Q I Q
_REAL = ("true", "true for the beat of an FMCW radar with one mixer")
_DIM_NAMES = {
    **{dim: dim for dim in (*SAMPLE_DIMS, "pulse", "channel", "iq")},
    **dict.fromkeys(("pulses", "slow_time", "azimuth"), "pulse"),
    **dict.fromkeys(("freq", "frequencies"), "frequency"),
    **dict.fromkeys(("complex", "ri"), "iq"),
}


@dataclass
class Samples:
    """The array that holds the samples, as far as it is known."""

    name: str = ""
    imaginary: str = ""
    stored: Array | None = None  # complex, or else with I and Q along an axis
    dims: tuple[str, ...] | None = None
    unsigned: np.dtype | None = None
    open_keys: dict[str, tuple[str, str]] = field(
        default_factory=dict
    )  # key: an example, and why it is needed


def find_samples(keys: Keys) -> Samples:
    samples = _choose(keys)
    options = keys.options
    if samples.stored is None:
        return samples
    array = samples.stored
    if array.size > 2 * MAX_SAMPLES:
        raise InputError(_too_large(samples.name, array))
    if len(array.long_shape) < 2 and not array.dims:
        if array.is_real and not _said_how_real(keys) and keys.contents.format in _OFTEN_REAL:
            samples.open_keys["real_beat"] = _REAL
        if options.samples is None:
            samples.open_keys["samples"] = (
                "N",
                f"samples in one pulse: '{samples.name}' is one vector of {array.size}",
            )
            return replace(samples, stored=None)
        array = _from_vector(keys, array.squeezed(), samples.name)
    labels = array.dims
    halves = tuple(size // 2 for size in array.shape) if _alternate(keys) and not array.is_complex else ()
    labelled = labels is not None and {"pulse"} < set(labels) <= {*SAMPLE_DIMS, "pulse", "channel", "iq"}
    keys.settle_on(samples.name, array.shape + halves, labelled)
    samples.stored, samples.dims = _name_axes(keys, array, labels, samples.name)
    is_real = not array.is_complex and "iq" not in (samples.dims or ())
    if options.real_beat and samples.dims and not is_real:
        raise InputError(
            f"input.real_beat is for real samples, and '{samples.name}' has I and Q. Leave it out."
        )
    if is_real and (samples.dims or len(array.long_shape) == 2) and not _said_how_real(keys):
        samples.open_keys["real_beat"] = _REAL
    return samples


def _alternate(keys: Keys) -> bool:
    """Whether the keys say that I and Q share the samples' axis of a real array."""
    return keys.options.interleaved or keys.given("iq_order")


def _said_how_real(keys: Keys) -> bool:
    if keys.options.real_beat and _alternate(keys):
        raise InputError(
            "input.real_beat says that there is no Q. Leave out input.interleaved and input.iq_order."
        )
    return keys.options.real_beat or _alternate(keys)


def _from_vector(keys: Keys, vector: Array, name: str) -> Array:
    """The pulses of one long vector."""
    options = keys.options
    keys.used |= {"samples", "channels", "interleaved", "sync"}
    length = numbers_in_pulse(options, vector.is_complex)
    if options.sync is None:
        rows = folded(vector, length, name)
    else:
        plain = as_complex(vector) if vector.is_complex else vector
        rows, note = triggered(plain, keys.locate("sync", options.sync)[1].squeezed(), length)
        keys.notes.append(note)
    if vector.is_real and not _said_how_real(keys):
        keys.notes.append(
            f"'{name}' is real, and is taken as I Q I Q. For the beat of an FMCW radar, set input.real_beat=true."
        )
    return as_pulses(rows, options)


def _choose(keys: Keys) -> Samples:
    arrays = keys.contents.arrays
    options = keys.options
    if keys.contents.format == FLAT:
        keys.used |= {
            "dtype",
            "samples",
            "channels",
            "byte_order",
            "header_bytes",
            "pulse_header_bytes",
            "interleaved",
        }
        if not arrays:
            wanted = {
                "dtype": ("int16", "the type of each number, if this is a flat file of I and Q"),
                "samples": ("N", "samples in one pulse; I and Q count as one"),
            }
            return Samples(open_keys={key: each for key, each in wanted.items() if not keys.given(key)})
        stored = np.dtype(options.dtype)
        return replace(
            _named(keys, options.variable or "array", None), unsigned=stored if stored.kind == "u" else None
        )
    inside = {name: each for name, each in arrays.items() if name.startswith(f"{options.variable}.")}
    if options.variable is not None and (options.variable in arrays or not inside):
        return _named(keys, options.variable, options.imaginary)
    choices = _choices(inside or arrays)
    if not choices:
        held = [f"{name} ({shown(each.shape) or 1})" for name, each in arrays.items() if not each.attribute]
        raise InputError(
            f"it holds no array of samples, only {listed(held) or 'attributes or nothing'}. "
            "Save the echo as a plain array of numbers; objects, sparse matrices and long cell arrays are not read."
            + broken_links(keys.contents)
        )
    own = [pair for pair in choices if pair[0] == "echo"]
    name, imaginary = (own or sorted(choices, key=lambda pair: -arrays[pair[0]].size))[0]
    samples = _named(keys, name, options.imaginary or imaginary)
    if len(choices) > 1 and not own:
        shapes = ", ".join(f"'{each}' ({shown(arrays[each].shape)})" for each, _ in choices[:12])
        samples.open_keys["variable"] = (name, f"the array of samples: one of {shapes}")
    elif imaginary and not options.imaginary:
        keys.notes.append(f"'{name}' is taken as I and '{imaginary}' as Q.")
    elif len(choices) > 1 and not arrays[name].dims:
        keys.notes.append("Of several complex arrays, 'echo' is taken. For another, set input.variable.")
    return samples


def _choices(arrays: dict[str, Array]) -> list[tuple[str, str | None]]:
    """The likeliest holders of samples, each with its imaginary part if that is another array."""
    for least_axes in (2, 1):
        large = {
            name: each
            for name, each in arrays.items()
            if len(each.long_shape) >= least_axes and not each.attribute
        }
        real = [name for name, each in large.items() if each.is_real]
        found = [(name, None) for name, each in large.items() if each.is_complex] + [
            (name, other) for name in real if (other := _partner(name, arrays))
        ]
        # Positions and axes are real too, and far smaller than the samples.
        largest = max((each.size for each in arrays.values() if each.is_real or each.is_complex), default=0)
        if found := found or [(name, None) for name in real if 2 * large[name].size > largest >= 16]:
            return list(found)
    return []


def _partner(name: str, arrays: dict[str, Array]) -> str | None:
    """The array whose name differs from this one as Q does from I, or imag from real."""
    lower = {each.lower(): each for each in arrays}
    for real, imaginary in _PAIRS:
        for pattern in (rf"{real}$", rf"(?<![^.]){real}(?=[^.]*$)"):
            other = lower.get(re.sub(pattern, imaginary, name.lower(), count=1), name)
            if other != name and arrays[other].is_real and arrays[other].shape == arrays[name].shape:
                return other
    return None


def _named(keys: Keys, reference: str, imaginary: str | None) -> Samples:
    name, array = keys.locate("variable", reference)
    if not (array.is_real or array.is_complex):
        raise InputError(f"'{name}' holds no plain numbers. Name the samples with --set input.variable=NAME.")
    if (
        imaginary is None
        and array.is_real
        and name == reference
        and (imaginary := _partner(name, keys.contents.arrays))
    ):
        keys.notes.append(f"'{name}' is taken as I and '{imaginary}' as Q.")
    part_type = array.dtype[array.complex_fields[0]] if array.complex_fields else array.dtype
    if imaginary is not None:
        other = keys.locate("imaginary", imaginary)[1]
        if not (array.is_real and other.is_real) or array.shape != other.shape:
            raise InputError(
                f"'{name}' ({array.dtype}, {shown(array.shape)}) and '{imaginary}' ({other.dtype}, "
                f"{shown(other.shape)}) are not I and Q. Name two real arrays of one shape."
            )
        array = paired(array, other)
    return Samples(name, imaginary or "", array, unsigned=part_type if part_type.kind == "u" else None)


def _name_axes(
    keys: Keys, array: Array, labels: tuple[str, ...] | None, name: str
) -> tuple[Array, tuple[str, ...] | None]:
    dims: tuple[str, ...] | None = keys.options.dims
    if (
        dims is None
        and labels
        and _are_dims(known := tuple(_DIM_NAMES.get(each.lower(), each) for each in labels))
    ):
        dims = known
        if known != labels:
            keys.notes.append(f"The axes {','.join(labels)} are taken as {','.join(known)}.")
    if dims is None:
        return array, _from_vectors(keys, array)
    if not _are_dims(dims):
        raise InputError(
            f"input.dims is {','.join(dims)}. It needs 'pulse' once, and one of 'fast_time', 'frequency' and 'range'."
        )
    if keys.options.real_beat:
        if "range" in dims:
            raise InputError("the beat samples of a sweep lie along 'frequency'. Write that in input.dims.")
        dims = tuple("frequency" if dim == "fast_time" else dim for dim in dims)
    if array.is_complex and "iq" in dims and len(dims) > len(array.shape):
        dims = tuple(dim for dim in dims if dim != "iq")
    array = array if len(dims) == len(array.shape) else array.squeezed()
    if len(dims) == len(array.shape) - 1 and "iq" not in dims and not array.is_complex:
        ends = [where for where, size in (("first", array.shape[0]), ("last", array.shape[-1])) if size == 2]
        if len(ends) == 1:
            dims = ("iq", *dims) if ends == ["first"] else (*dims, "iq")
            keys.notes.append(f"The {ends[0]} axis of '{name}' is taken as I and Q.")
    if len(dims) != len(array.shape):
        raise InputError(
            f"'{name}' has the shape {shown(array.shape)}, but input.dims names {len(dims)} axes. Name each; "
            f"'channel' and 'iq' are names too. Or take a part, as --set 'input.variable={name}[:,:,0]'."
        )
    if "iq" in dims and (array.is_complex or array.shape[dims.index("iq")] != 2):
        raise InputError(
            f"'iq' must be an axis of length 2 in a real array, and '{name}' is {array.dtype}, "
            f"{shown(array.shape)}. Check input.dims."
        )
    return array, dims


def _are_dims(dims: tuple[str, ...]) -> bool:
    named = set(dims) - {"channel", "iq"}
    return len(set(dims)) == len(dims) and any(named == {"pulse", dim} for dim in SAMPLE_DIMS)


def _from_vectors(keys: Keys, array: Array) -> tuple[str, ...] | None:
    """The axes of a matrix, if the file has one sample axis and it fits only one of them."""
    along = [dim for dim in SAMPLE_DIMS if keys.has(dim)]
    if keys.has("chirp_rate", "pulse_duration") and along != ["fast_time"] and not keys.options.real_beat:
        return None  # raw echoes are often saved beside the axes of their spectra and profiles
    one_for_each = array.is_complex or keys.options.real_beat
    if len(along) != 1 or not one_for_each or len(set(array.shape)) != 2 or len(array.shape) != 2:
        return None
    vector = keys.array(along[0])
    if vector is None or vector.size not in array.shape:
        return None
    dims = (along[0], "pulse") if vector.size == array.shape[0] else ("pulse", along[0])
    keys.notes.append(f"The axes are taken as {','.join(dims)}, as '{along[0]}' has {vector.size} values.")
    return dims


def _from_interleaved(array: Array, axis: int) -> Array:
    if array.shape[axis] % 2:
        raise InputError(f"I and Q cannot alternate along {array.shape[axis]} numbers. Check input.dims.")
    return paired(*(array.part([*[slice(None)] * axis, slice(first, None, 2)]) for first in (0, 1)))


def complex_samples(samples: Samples, keys: Keys) -> Array:
    """The samples as complex64 on ((channel,) pulse, sample axis), still unread."""
    array = samples.stored
    dims = samples.dims
    assert array is not None and dims is not None
    array = replace(array, dims=dims)
    along = next(dim for dim in dims if dim in SAMPLE_DIMS)
    if "iq" in dims:
        array = paired(*(array.part([*[slice(None)] * dims.index("iq"), which]) for which in (0, 1)))
    elif not array.is_complex and not keys.options.real_beat:
        array = _from_interleaved(array, dims.index(along))
        keys.used.add("interleaved")
    if array.size > MAX_SAMPLES or max(array.shape) > MAX_AXIS:
        raise InputError(_too_large(samples.name, array))
    if min(size for dim, size in zip(array.dims or (), array.shape, strict=True) if dim != "channel") < 2:
        is_sweep = keys.contents.format == "Touchstone"
        raise InputError(
            f"'{samples.name}' has the shape {shown(array.shape)}. Give at least 2 pulses of 2 samples."
            + (" Each Touchstone file is one pulse: give --input the folder of the scan." if is_sweep else "")
        )
    kept = [dim for dim in dims if dim != "iq"]
    order = [kept.index(dim) for dim in ("channel", "pulse", along) if dim in kept]
    return _in_iq_order(as_complex(array).transposed(order), keys.options.iq_order)


def _in_iq_order(array: Array, order: str | None) -> Array:
    """The samples, from pairs of numbers that were joined as I Q I Q along the last axis."""
    if order == "iiqq" and array.shape[-1] % 2:
        raise InputError(
            f"the order iiqq takes samples in twos, and a pulse has {array.shape[-1]}. Check input.samples."
        )

    def swapped(window: Window) -> NDArray:
        values = array.read(window)
        return joined(values.imag, values.real)

    def regrouped(window: Window) -> NDArray:
        values = array.read((*window[:-1], slice(None)))
        parts = (np.ascontiguousarray(values[..., first::2]).view(np.float32) for first in (0, 1))
        return joined(*parts)[..., window[-1]]

    return replace(array, fetch={"qi": swapped, "iiqq": regrouped}.get(order or "", array.fetch))


def _too_large(name: str, array: Array) -> str:
    return (
        f"'{name}' has the shape {shown(array.shape)}, past the limit of {MAX_SAMPLES:,} samples, or "
        f"{MAX_AXIS:,} along one axis. Take a part, as --set 'input.variable={name}[0:4096]'."
    )
