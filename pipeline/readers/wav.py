"""WAV recordings, as from the sound card of a small FMCW radar.

SciPy's reader cannot map samples of 24 bits, so the chunks are walked here.
"""

import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from sarflow.pipeline.readers.contents import Array, Contents, Window, damaged, require_length
from sarflow.stages.errors import InputError

START = re.compile(rb"(?:RIFF|RIFX|RF64|BW64)....WAVE", re.DOTALL)

_PCM = 1
_FLOAT = 3
_EXTENSIBLE = 0xFFFE
_TYPES = {
    (_PCM, 1): "u1",
    (_PCM, 2): "i2",
    (_PCM, 3): "i4",
    (_PCM, 4): "i4",
    (_FLOAT, 4): "f4",
    (_FLOAT, 8): "f8",
}
_UNSTATED = (
    0,
    0x7FFFFFFF,
    0xFFFFFFFF,
)  # the length that a recorder leaves if it is stopped, or writes to a pipe
_MOST_CHUNKS = 1024
_MOST_CHANNELS = 64
_FORMAT_BYTES = 26  # of the format chunk, up to the code of an extensible one
_NAMES = {1: ["audio"], 2: ["left", "right"]}


def open_wav(path: Path) -> Contents:
    """Each channel as one long vector of its stored numbers, and the attribute `sample_rate`."""
    with path.open("rb") as file:
        order = ">" if file.read(12).startswith(b"RIFX") else "<"
        chunks, length = _chunks(file, order)
        start = file.tell()
    described = chunks.get(b"fmt ", b"")
    if len(described) < 16:
        raise damaged("no chunk describes its samples")
    code, channels, rate, _, frame, _ = struct.unpack_from(f"{order}2H2I2H", described)
    if code == _EXTENSIBLE and len(described) == _FORMAT_BYTES:
        (code,) = struct.unpack(f"{order}H", described[-2:])
    if not 0 < channels <= _MOST_CHANNELS or frame % channels or not rate:
        raise damaged(f"it states {channels} channels in frames of {frame} bytes, at {rate} Hz")
    width = frame // channels
    if (code, width) not in _TYPES:
        raise InputError(
            f"its samples are compressed or unusual (format {code}, {width} bytes). Save it as PCM."
        )
    contents = Contents("WAV")
    if len(large := chunks.get(b"ds64", b"")) >= 16:
        (length,) = struct.unpack_from("<Q", large, 8)
    if length in _UNSTATED:
        length = path.stat().st_size - start
        contents.notes.append("The recording does not state its length, and is read to the end of the file.")
    require_length(path, start + length)
    frames = Array.mapped(path, start, (length // frame, channels, width), np.uint8)
    names = _NAMES.get(channels) or [f"channel_{index + 1}" for index in range(channels)]
    for index, name in enumerate(names):
        contents.arrays[name] = _channel(
            frames.part([slice(None), index]), np.dtype(order + _TYPES[code, width])
        )
    contents.arrays["sample_rate"] = replace(Array.of(rate), units="Hz", attribute=True)
    return contents


def _chunks(file: BinaryIO, order: str) -> tuple[dict[bytes, bytes], int]:
    """The first bytes of each chunk before the samples, and the samples' length. The file is left at them."""
    chunks: dict[bytes, bytes] = {}
    for _ in range(_MOST_CHUNKS):
        if len(head := file.read(8)) < 8:
            break
        name, length = struct.unpack(f"{order}4sI", head)
        if name == b"data":
            return chunks, length
        end = file.tell() + length + length % 2
        chunks[name] = file.read(min(length, _FORMAT_BYTES))
        file.seek(end)
    raise damaged("it has no chunk of samples")


def _channel(stored: Array, dtype: np.dtype) -> Array:
    """The numbers in bytes (sample, byte). Three bytes become the high ones of four."""
    spare = dtype.itemsize - stored.shape[1]
    padding = (0, spare) if dtype.str[0] == ">" else (spare, 0)

    def fetch(window: Window) -> NDArray:
        padded = np.pad(stored.read((window[0], slice(None))), ((0, 0), padding))
        values = np.ascontiguousarray(padded).view(dtype)[:, 0]
        return values >> 8 * spare if spare else values

    return Array(stored.shape[:1], dtype, fetch)
