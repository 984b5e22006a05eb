"""TIFF and BigTIFF with complex pixels, or with I and Q as two bands, through tifffile."""

import re
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sarflow.pipeline.readers.contents import Array, Contents, Window, paired, require_length, require_memory
from sarflow.stages.errors import InputError

START = re.compile(rb"II[*+]\0|MM\0[*+]")


def open_tiff(path: Path, closing: ExitStack) -> Contents:
    """The first page, as `array`. Only the strips or tiles that a window needs are read."""
    import tifffile

    page = closing.enter_context(tifffile.TiffFile(path)).pages.first
    is_complex = page.dtype is not None and page.dtype.kind == "c"
    if page.dtype is None or page.imagedepth != 1 or page.samplesperpixel != (1 if is_complex else 2):
        raise InputError(
            "it is a picture with no phase. Give a TIFF of complex pixels, or one with I and Q as its two bands."
        )
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise InputError("its compression needs imagecodecs. Install it: pip install imagecodecs.")
    require_length(path, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))
    bands = [_band(path, page, band) for band in range(page.samplesperpixel)]
    return Contents("TIFF", {"array": bands[0] if is_complex else paired(*bands)})


def _band(path: Path, page: Any, band: int) -> Array:
    planes, _, rows, columns, interleaved = page.shaped
    plane, sample = divmod(band, interleaved)
    if page.is_final:  # the pixels lie in the file as they would in memory
        stored = page.dtype.newbyteorder(page.parent.byteorder)
        whole = Array.mapped(path, page.dataoffsets[0], (planes, rows, columns, interleaved), stored)
        return whole.part([plane, slice(None), slice(None), sample])
    height, width = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, columns)
    require_memory(height * width * interleaved * page.dtype.itemsize)
    layout = planes, -(-rows // height), -(-columns // width)

    def segment(down: int, along: int) -> NDArray:
        index = int(np.ravel_multi_index((plane, down, along), layout))
        with path.open("rb") as file:
            file.seek(page.dataoffsets[index])
            values = page.decode(file.read(page.databytecounts[index]) or None, index)[0]
        return np.zeros((height, width), page.dtype) if values is None else values[0, :, :, sample]

    def fetch(window: Window) -> NDArray:
        down, row = divmod(np.arange(rows)[window[0]], height)
        along, column = divmod(np.arange(columns)[window[1]], width)
        values = np.empty((len(row), len(column)), page.dtype)
        for first, second in product(np.unique(down), np.unique(along)):
            wanted = np.ix_(row[down == first], column[along == second])
            values[np.ix_(down == first, along == second)] = segment(first, second)[wanted]
        return values

    return Array((rows, columns), page.dtype, fetch)
