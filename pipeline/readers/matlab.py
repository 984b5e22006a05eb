"""MATLAB files of versions 4 and 5 (which `save -v6` and `-v7` write). Version 7.3 is HDF5.

SciPy can neither list a struct's fields nor tell a complex array without loading it, and loads as complex128.
So the headers are walked here, and uncompressed arrays are mapped.
"""

import math
import re
import struct
import zlib
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from sarflow.pipeline.readers.contents import (
    Array,
    Contents,
    damaged,
    paired,
    require_length,
    require_memory,
    text_of,
)
from sarflow.stages.errors import InputError

MOST_CELLS = 64  # of a cell array or struct array that are listed one by one

_V4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_CELL, _STRUCT, _CHAR, _OPAQUE = 1, 2, 4, 17
_MATRIX, _COMPRESSED = 14, 15
_COMPLEX_FLAG = 0x800
_PIECE = 2**20  # bytes that are inflated at once; a smaller array is read as it is listed
_MOST_AXES = 32
_MOST_ELEMENTS = 2**48  # MATLAB's own limit
_LONGEST_NAME = 1024  # with those of the structs round it, so that it also bounds how deep they nest
_BEST_RATIO = 1040  # that deflate can reach


def v4_header(head: bytes) -> tuple[str, tuple[int, ...]] | None:
    """The byte order and the five numbers of a version 4 matrix, if these bytes begin one."""
    for machine, order in enumerate("<>"):
        if len(head) > 20:
            numbers = kind, rows, columns, imaginary, length = struct.unpack(f"{order}5i", head[:20])
            known = kind // 100 == 10 * machine and kind % 100 < 60 and kind % 10 < 3 and imaginary in (0, 1)
            if (
                known
                and min(rows, columns) >= 0
                and re.fullmatch(rb"[A-Za-z_][ -~]*\0+", head[20 : 20 + length])
            ):
                return order, numbers
    return None


def open_v4(path: Path) -> Contents:
    contents = Contents("MATLAB v4")
    position = 0
    size = path.stat().st_size
    with path.open("rb") as file:
        while position < size:
            file.seek(position)
            if (header := v4_header(head := file.read(512))) is None:
                raise damaged(f"no variable begins at byte {position:,}")
            order, (kind, rows, columns, imaginary, length) = header
            dtype = np.dtype(order + _V4_TYPES[kind // 10 % 10])
            parts = []
            position += 20 + length
            for _ in range(1 + imaginary):
                parts.append(Array.mapped(path, position, (rows, columns), dtype, "F"))
                position += rows * columns * dtype.itemsize
            array = paired(*parts) if imaginary else parts[0]
            if kind % 10:
                array = characters(array) if kind % 10 == 1 else unreadable(array.shape)
            contents.arrays[head[20 : 20 + length].rstrip(b"\0").decode()] = array
    return contents


def characters(codes: Array) -> Array:
    """MATLAB's text, which it keeps as numbers."""
    if len(codes.long_shape) > 1 or codes.size > _PIECE:
        return unreadable(codes.shape)
    with np.errstate(invalid="ignore"):
        return Array.of(codes.read().real.astype("<u2").tobytes().decode("utf-16-le", "replace"))


def unreadable(shape: tuple[int, ...]) -> Array:
    """A sparse matrix, an object or a long cell array: listed, and no more."""
    return Array(shape, np.dtype(object), lambda window: np.broadcast_to(np.array(None), shape)[window])


class _Element:
    """The bytes of one variable, in order, inflated if need be."""

    def __init__(self, file: BinaryIO, order: str, start: int, length: int, compressed: bool) -> None:
        self.file = file
        self.order = order
        self.start = start
        self.length = length
        self.inflater = zlib.decompressobj() if compressed else None
        self.position = self.taken = 0

    def read(self, count: int) -> bytes:
        if not 0 <= count <= _PIECE or (self.inflater is None and self.position + count > self.length):
            raise damaged("a variable's sizes do not agree")
        if self.inflater is None:
            self.file.seek(self.start + self.position)
            data = self.file.read(count)
        else:
            data = b""
            while len(data) < count:
                data += self._inflate(count - len(data))
        self.position += count
        return data

    def _inflate(self, most: int) -> bytes:
        assert self.inflater
        if not (packed := self.inflater.unconsumed_tail):
            self.file.seek(self.start + self.taken)
            packed = self.file.read(min(_PIECE // 8, self.length - self.taken))
            self.taken += len(packed)
        ended = self.inflater.eof
        data = self.inflater.decompress(packed, most)
        if ended or not (data or packed):
            raise damaged("a compressed variable ends early")
        return data

    def skip_to(self, position: int) -> None:
        while self.inflater and self.position < position:
            self.read(min(_PIECE, position - self.position))
        self.position = max(position, self.position)

    def verify(self) -> None:
        """Read on to the checksum."""
        while (
            self.inflater
            and not self.inflater.eof
            and (self.inflater.unconsumed_tail or self.taken < self.length)
        ):
            self._inflate(_PIECE)

    def tag(self) -> tuple[int, int, int]:
        """The type and length of the next field, and where the one after it begins."""
        (kind,) = struct.unpack(f"{self.order}I", self.read(4))
        if kind >> 16:
            return kind & 0xFFFF, kind >> 16, self.position + 4
        (length,) = struct.unpack(f"{self.order}I", self.read(4))
        return kind, length, self.position + length + -length % 8

    def field(self) -> bytes:
        _, length, end = self.tag()
        data = self.read(length)
        self.skip_to(end)
        return data

    def integers(self, most: int) -> list[int]:
        """A field of flags or sizes."""
        data = self.field()
        if len(data) % 4 or not 0 < len(data) <= 4 * most:
            raise damaged("a variable's header is malformed")
        return np.frombuffer(data, f"{self.order}u4").tolist()

    def numbers(self, count: int) -> tuple[np.dtype, int]:
        """The stored type of the numbers that come next, and where they end."""
        kind, length, end = self.tag()
        if kind not in _STORED or length != count * (dtype := np.dtype(self.order + _STORED[kind])).itemsize:
            raise damaged("an array's shape and length do not agree")
        return dtype, end

    def values(self, shape: tuple[int, ...], dtype: np.dtype) -> NDArray:
        values = np.empty(math.prod(shape), dtype)
        parts = (values.real, values.imag) if dtype.kind == "c" else (values,)
        for part in parts:
            stored, end = self.numbers(values.size)
            step = _PIECE // stored.itemsize
            for piece in (part[first : first + step] for first in range(0, values.size, step)):
                with np.errstate(over="ignore", invalid="ignore"):
                    piece[:] = np.frombuffer(self.read(piece.size * stored.itemsize), stored)
            if part is not parts[-1]:
                self.skip_to(end)
        return values.reshape(shape, order="F")


def open_v5(path: Path) -> Contents:
    contents = Contents("MATLAB v5")
    position = 128
    size = path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while position < size:
            require_length(path, position + 8)
            file.seek(position)
            kind, length = struct.unpack(f"{order}2I", file.read(8))
            require_length(path, position + 8 + length)
            if kind not in (_MATRIX, _COMPRESSED):
                raise damaged(f"no variable begins at byte {position:,}")
            element = _Element(file, order, position + 8, length, kind == _COMPRESSED)
            if kind == _COMPRESSED:
                element.tag()
            if _list_matrix(path, element, None, contents.arrays):
                element.verify()
            position += 8 + length
    return _labelled(contents) if any(name.startswith("long_name.") for name in contents.arrays) else contents


def _labelled(saved: Contents) -> Contents:
    """A file of `sarflow export`, whose structs `dims`, `units` and `attributes` describe its variables."""
    contents = Contents(saved.format)
    arrays = saved.arrays
    for name, array in arrays.items():
        owner, _, leaf = name.partition(".")
        if f"dims.{name}" in arrays and f"units.{name}" in arrays:
            dims, units = (text_of(arrays[f"{each}.{name}"].read()) for each in ("dims", "units"))
            named = tuple(filter(None, dims.split(",")))
            if set(spare := array.shape[len(named) :]) == {1}:
                array = array.part([*[slice(None)] * len(named), *[0] * len(spare)])
            contents.arrays[name] = replace(
                array, dims=named if len(named) == len(array.shape) else None, units=units
            )
        elif owner == "attributes" and leaf:
            contents.arrays.setdefault(leaf, replace(array.squeezed(), attribute=True))
        elif owner not in ("dims", "units", "long_name") or f"dims.{leaf}" not in arrays:
            contents.arrays[name] = array
    return contents


def _list_matrix(path: Path, element: _Element, name: str | None, arrays: dict[str, Array]) -> bool:
    """List the matrix that comes next, and all that it holds. False if its numbers are left unread."""
    flags = element.integers(2)[0]
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else tuple(element.integers(_MOST_AXES))
    own_name = element.field().decode(errors="replace")
    count = math.prod(shape)
    if not (name := name or own_name):  # MATLAB's own workspace
        return False
    if len(name) > _LONGEST_NAME:
        raise InputError("its structs or cells nest too deep. Save the echo as a variable of its own.")
    if math.prod(filter(None, shape)) > _MOST_ELEMENTS:
        raise damaged("an array's shape is past all bounds")
    if kind in _CLASSES:
        dtype = np.dtype(np.complex64 if flags & _COMPLEX_FLAG else _CLASSES[kind])
        small = count * 8 <= _PIECE
        arrays[name] = (
            Array.of(element.values(shape, dtype)) if small else _large(path, element, shape, dtype)
        )
        return small
    if kind == _CHAR and count * 4 <= _PIECE and sum(size > 1 for size in shape) < 2:
        stored, length, _ = element.tag()
        wide = {4: "utf-16", 17: "utf-16", 18: "utf-32"}.get(stored)
        encoding = f"{wide}-{'le' if element.order == '<' else 'be'}" if wide else "utf-8"
        arrays[name] = Array.of(element.read(length).decode(encoding, "replace"))
        return True
    if kind not in (_CELL, _STRUCT) or not 0 < count <= MOST_CELLS:
        arrays[name] = unreadable(shape)
        return False
    members = (f"{name}{{{index + 1}}}" for index in range(count))
    if kind == _STRUCT:
        width = element.integers(1)[0] or 1
        packed = element.field()
        fields = [packed[at : at + width].partition(b"\0")[0] for at in range(0, len(packed), width)]
        owners = [name] if count == 1 else [f"{name}({index + 1})" for index in range(count)]
        members = (f"{owner}.{each.decode(errors='replace')}" for owner in owners for each in fields)
    for member in members:
        _, length, end = element.tag()
        if length:
            _list_matrix(path, element, member, arrays)
        element.skip_to(end)
    return True


def _large(path: Path, element: _Element, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    count = math.prod(shape)
    position = element.position
    if element.inflater is None:
        parts = []
        for _ in range(2 if dtype.kind == "c" else 1):
            stored, end = element.numbers(count)
            parts.append(Array.mapped(path, element.start + element.position, shape, stored, "F"))
            element.skip_to(end)
        # MATLAB stores whole numbers in the smallest type that holds them.
        return paired(*parts) if dtype.kind == "c" else replace(parts[0], dtype=dtype)
    if count > _BEST_RATIO * element.length:
        raise damaged("an array's shape and length do not agree")

    @cache
    def whole() -> NDArray:
        require_memory(count * dtype.itemsize)
        with path.open("rb") as file:
            again = _Element(file, element.order, element.start, element.length, compressed=True)
            again.skip_to(position)
            values = again.values(shape, dtype)
            again.verify()
        return values

    return Array(shape, dtype, lambda window: whole()[window])
