"""NumPy's files, which are never unpickled, and flat files of I and Q."""

import math
import struct
import zipfile
from functools import cache
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from sarflow.pipeline.readers.contents import Array, Contents, damaged, require_memory
from sarflow.pipeline.readers.matlab import unreadable
from sarflow.pipeline.readers.options import InputOptions
from sarflow.pipeline.readers.stream import as_pulses, numbers_in_pulse
from sarflow.stages.errors import InputError

FLAT = "flat binary, or a format that is not known"
_CHECKED_BYTES = 2**26  # a smaller member of an archive is read whole, and so checked against its checksum


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], str, np.dtype]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read(file)
    return shape, "F" if fortran else "C", dtype


def open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        shape, order, dtype = _npy_header(file)
        if dtype.hasobject:
            raise InputError(
                "it holds pickled Python objects, which could run code. Save plain arrays, with numpy.savez."
            )
        return Contents("NumPy .npy", {"array": Array.mapped(path, file.tell(), shape, dtype, order)})


def open_npz(path: Path) -> Contents:
    with zipfile.ZipFile(path) as archive:
        members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
        if not members:
            raise InputError(
                "it is a zip archive with no NumPy array in it. Unpack it, and name the data file."
            )
        arrays = {each.filename[:-4].replace("/", "."): _member(path, archive, each) for each in members}
    return Contents("NumPy .npz", arrays)


def _member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with archive.open(member) as file:
        shape, order, dtype = _npy_header(file)
        start = file.tell()
        size = math.prod(shape) * dtype.itemsize
    if dtype.hasobject:
        return unreadable(shape)
    if start + size > member.file_size:
        raise damaged(f"'{member.filename}' is shorter than its shape calls for")
    if member.compress_type == zipfile.ZIP_STORED and size > _CHECKED_BYTES:
        with path.open("rb") as file:
            file.seek(member.header_offset + 26)  # the lengths of the name and of the extra field
            start += member.header_offset + 30 + sum(struct.unpack("<2H", file.read(4)))
        return Array.mapped(path, start, shape, dtype, order)

    @cache
    def whole() -> NDArray:
        require_memory(size)
        with zipfile.ZipFile(path) as again, again.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    return Array(shape, dtype, lambda window: whole()[window])


def open_flat(path: Path, options: InputOptions) -> Contents:
    """Pulse after pulse, as `stream` lays them out. It is empty until `dtype` and `samples` are given."""
    contents = Contents(FLAT)
    if options.dtype is None or options.samples is None:
        return contents
    dtype = np.dtype(options.dtype).newbyteorder(">" if options.byte_order == "big" else "<")
    numbers = numbers_in_pulse(options, dtype.kind == "c")
    length = options.pulse_header_bytes + numbers * dtype.itemsize
    size = path.stat().st_size - options.header_bytes
    if size < length or size % length:
        raise InputError(
            f"its {max(size, 0):,} bytes after the header are no whole number of pulses of {length:,} bytes "
            f"({options.samples} samples of {options.dtype}). It is truncated, or one of input.dtype, "
            "input.samples, input.channels, input.header_bytes and input.pulse_header_bytes is wrong."
        )
    rows = Array.mapped(path, options.header_bytes, (size // length, length), np.uint8)

    def fetch(window: tuple[slice, ...]) -> NDArray:
        return rows.read((window[0], slice(options.pulse_header_bytes, None))).view(dtype)[:, window[1]]

    contents.arrays["array"] = as_pulses(Array((size // length, numbers), dtype, fetch), options)
    if dtype.kind != "c" and not (options.iq_order or options.real_beat or "iq" in (options.dims or ())):
        contents.notes.append(
            "The numbers are taken as I Q I Q. TI's capture cards write I I Q Q (input.iq_order=iiqq), and a radar "
            "with one mixer writes no Q (input.real_beat=true). `sarflow inspect` with your keys tries the orders."
        )
    if options.byte_order is None and dtype.itemsize > 1:
        contents.notes.append(
            "The bytes are taken as little-endian. If they are not, set input.byte_order=big."
        )
    return contents
