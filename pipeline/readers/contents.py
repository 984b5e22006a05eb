"""What a file holds, in one form for every format: named arrays that are read on demand."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.errors import InputError

Window = tuple[slice, ...]  # one rising slice for each axis

_MAPPED_BYTES = 2**25  # of a file at once
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"), ("real", "imaginary"))
_BOOKKEEPING = re.compile(
    r"_.*|MATLAB_.*|units|long_name|coordinates|scale_factor|add_offset|missing_value"
    r"|CLASS|NAME|(DIMENSION|REFERENCE)_L.*"
)


@contextmanager
def reading() -> Iterator[None]:
    """Whatever a format's library raises on a bad file becomes one message."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"it cannot be read ({error.strerror}). Check its rights.") from None
    except BlockingIOError:
        raise InputError("another program has it open for writing. Close it there.") from None
    except Exception as error:
        raise damaged(str(error)[:200] or type(error).__name__) from error


def damaged(sign: str) -> InputError:
    return InputError(f"it is truncated or damaged ({sign}). Copy or save it again.")


def require_length(path: Path, length: int) -> None:
    if length > (size := path.stat().st_size):
        raise damaged(f"it has {size:,} bytes, and its headers call for {length:,}")


def memory_allows(size: int) -> bool:
    return size <= psutil.virtual_memory().total // 2


def require_memory(size: int) -> None:
    """For a compressed array, which cannot be read in parts."""
    if not memory_allows(size):
        raise InputError(
            f"a compressed array of {size:,} bytes must be read whole, and is past half of this machine's "
            "memory. Save it uncompressed, as MATLAB -v7.3, or as HDF5."
        )


@dataclass(frozen=True)
class Array:
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Window], Any]
    dims: tuple[str, ...] | None = None
    units: str = ""
    attribute: bool = False

    @classmethod
    def of(cls, values: Any, dims: tuple[str, ...] | None = None) -> "Array":
        held = np.asarray(values)
        return cls(held.shape, held.dtype, held.__getitem__, dims)

    @classmethod
    def mapped(cls, path: Path, offset: int, shape: Sequence[int], dtype: Any, order: Any = "C") -> "Array":
        """Numbers that lie in a file as they would in memory."""
        dtype = np.dtype(dtype)
        shape = tuple(shape)
        if min(shape, default=0) < 0:
            raise damaged("an array has a negative size")
        require_length(path, offset + math.prod(shape) * dtype.itemsize)
        if 0 in shape:
            return cls.of(np.empty(shape, dtype))
        if not shape:
            return cls.of(np.fromfile(path, dtype, 1, offset=offset).reshape(()))
        outer = 0 if order == "C" else len(shape) - 1
        reach = max(1, _MAPPED_BYTES * shape[outer] // max(1, math.prod(shape) * dtype.itemsize))

        def fetch(window: Window) -> NDArray:
            # A new map for each strip, so that the pages already read do not count as this process's memory.
            runs = [range(size)[each] for size, each in zip(shape, window, strict=True)]
            values = np.empty([len(run) for run in runs], dtype, order)
            before = (slice(None),) * outer
            for first in range(0, len(runs[outer]), reach):
                strip = (*before, slice(first, first + reach))
                values[strip] = np.memmap(path, dtype, "r", offset, shape, order)[window][strip]
            return values

        return cls(shape, dtype, fetch)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def long_shape(self) -> tuple[int, ...]:
        """The shape less its axes of length 1, which MATLAB gives to every scalar and vector."""
        return tuple(size for size in self.shape if size != 1)

    @property
    def is_real(self) -> bool:
        return self.dtype.kind in "iuf"

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c" or self.complex_fields is not None

    @property
    def complex_fields(self) -> tuple[str, str] | None:
        """The real and the imaginary member of a compound type."""
        names = {name.lower(): name for name in self.dtype.names or () if self.dtype[name].kind in "iuf"}
        return next(((names[a], names[b]) for a, b in _COMPLEX_FIELDS if {a, b} == set(names)), None)

    def read(self, window: Window | None = None) -> NDArray:
        with reading(), np.errstate(all="ignore"):  # what is not finite is refused later, by name
            return np.asarray(self.fetch((slice(None),) * len(self.shape) if window is None else window))

    def part(self, index: Sequence[int | slice]) -> "Array":
        """As NumPy indexes, but with nothing read."""
        padded = [*index, *[slice(None)] * (len(self.shape) - len(index))]
        picks: list[Any] = [range(size)[each] for size, each in zip(self.shape, padded, strict=True)]
        kept = [axis for axis, pick in enumerate(picks) if isinstance(pick, range)]

        def fetch(window: Window) -> NDArray:
            within = dict(zip(kept, window, strict=True))
            runs = [
                pick[within[axis]] if axis in within else range(pick, pick + 1)
                for axis, pick in enumerate(picks)
            ]
            rising = [run if run.step > 0 else run[::-1] for run in runs]
            block = self.read(
                tuple(slice(run[0], run[-1] + 1, run.step) if run else slice(0, 0) for run in rising)
            )
            return block[
                tuple(
                    slice(None, None, 1 if run.step > 0 else -1) if axis in within else 0
                    for axis, run in enumerate(runs)
                )
            ]

        dims = self.dims and tuple(self.dims[axis] for axis in kept)
        return replace(self, shape=tuple(len(picks[axis]) for axis in kept), fetch=fetch, dims=dims)

    def squeezed(self) -> "Array":
        return self.part([0 if size == 1 else slice(None) for size in self.shape])

    def transposed(self, order: Sequence[int]) -> "Array":
        def fetch(window: Window) -> NDArray:
            return self.read(tuple(window[order.index(axis)] for axis in range(len(order)))).transpose(order)

        dims = self.dims and tuple(self.dims[axis] for axis in order)
        return replace(self, shape=tuple(self.shape[axis] for axis in order), fetch=fetch, dims=dims)


def paired(real: Array, imaginary: Array) -> Array:
    """Two real arrays as one of complex64."""

    def fetch(window: Window) -> NDArray:
        return joined(real.read(window), imaginary.read(window))

    return replace(real, dtype=np.dtype(np.complex64), fetch=fetch)


def joined(real: NDArray, imaginary: NDArray) -> NDArray:
    values = np.empty(real.shape, np.complex64)
    with np.errstate(over="ignore"):  # what overflows is refused later, as infinite
        values.real = real
        values.imag = imaginary
    return values


def as_complex(array: Array) -> Array:
    """A complex or compound array as complex64."""
    fields = array.complex_fields

    def fetch(window: Window) -> NDArray:
        values = array.read(window)
        return joined(*((values[name] for name in fields) if fields else (values.real, values.imag)))

    return replace(array, dtype=np.dtype(np.complex64), fetch=fetch)


def _unpacked(array: Array, attributes: Mapping[Any, Any]) -> Array:
    """The numbers that stored ones stand for: NaN for a fill value, and the others scaled and shifted."""
    gain = np.float64(attributes.get("scale_factor", 1)).item()
    shift = np.float64(attributes.get("add_offset", 0)).item()
    unsigned = array.dtype.kind == "i" and text_of(attributes.get("_Unsigned", "")).lower() == "true"
    # A stored zero that means zero needs no mask, and most zeros are true samples.
    fills = [each for each in _fill_values(attributes) if each or shift]
    packed = (gain, shift) != (1, 0)
    if not (packed or unsigned or fills):
        return array
    stored = as_complex(array) if array.complex_fields else array
    dtype = np.dtype(f"u{stored.dtype.itemsize}") if unsigned else stored.dtype
    if array.is_complex:
        fills += [each * (1 + 1j) for each in fills if not each.imag]
    offset = shift * (1 + 1j) if array.complex_fields else shift

    def fetch(window: Window) -> NDArray:
        raw = stored.read(window)
        missing = np.isin(raw, fills if raw.dtype.kind in "iu" else np.array(fills, raw.dtype))
        values = raw.astype(dtype) if unsigned else raw
        values = values * np.float64(gain) + offset if packed else values
        return np.where(missing, np.nan, values) if missing.any() else values

    return replace(stored, dtype=np.result_type(dtype, float) if packed else dtype, fetch=fetch)


def _fill_values(attributes: Mapping[Any, Any]) -> list[Any]:
    fills = []
    for key in ("_FillValue", "missing_value"):
        marks = Array.of(np.ravel(attributes.get(key, [])))
        if marks.is_real or marks.is_complex:
            values = (as_complex(marks) if marks.complex_fields else marks).read()
            fills += (values if values.imag.any() else values.real)[~np.isnan(values)].tolist()
    return fills


def text_of(value: Any) -> str:
    value = np.asarray(value).item() if np.size(value) == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass
class Contents:
    """Arrays by name. Fields of structs, members of groups and attributes have dotted names."""

    format: str
    arrays: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    linked: set[Path] = field(default_factory=set)  # other files that hold some of the arrays

    @property
    def is_result(self) -> bool:
        """Whether sarflow wrote it, and it is no echo."""
        return "sarflow_format" in self.arrays and "echo" not in self.arrays

    def add(self, name: str, array: Array, attributes: Mapping[Any, Any]) -> None:
        """An array with its attributes, of which netCDF's for units, packing and fill take effect."""
        array = replace(array, units=text_of(attributes.get("units", "")))
        self.arrays[name] = _unpacked(array, attributes) if array.is_real or array.is_complex else array
        self.add_attributes(name, attributes)

    def add_attributes(self, owner: str, attributes: Mapping[Any, Any]) -> None:
        for key, value in attributes.items():
            if not _BOOKKEEPING.fullmatch(str(key)):
                try:
                    array = Array.of(value)
                except ValueError:  # a ragged list
                    array = Array.of(str(value))
                self.arrays.setdefault(dotted(owner, str(key)), replace(array, attribute=True))

    @classmethod
    def of(cls, dataset: xr.Dataset, format: str = "dataset") -> "Contents":
        contents = cls(format)
        for name, variable in dataset.variables.items():
            array = Array(
                variable.shape, variable.dtype, variable.__getitem__, tuple(map(str, variable.dims))
            )
            contents.add(str(name), array, variable.attrs)
        contents.add_attributes("", dataset.attrs)
        if isinstance(notes := dataset.attrs.get("notes"), list):
            contents.notes += map(str, notes)
        return contents


def dotted(parent: str, name: str) -> str:
    return f"{parent}.{name}" if parent else name


def shown(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))
