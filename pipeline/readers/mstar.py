"""MSTAR chips: a Phoenix header of text, then all the magnitudes, then all the phases."""

import math
import re
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.pipeline.readers.contents import Array, Contents, Window, damaged, joined
from sarflow.stages.errors import InputError
from sarflow.stages.image.windows import Window as Weighting
from sarflow.stages.limits import MAX_AXIS
from sarflow.stages.model.image_dataset import DIMS, WEIGHT_PLACES, with_weighting
from sarflow.stages.quantities import to_si

START = re.compile(rb"\s*\[PhoenixHeaderVer")
_END = b"[EndofPhoenixHeader]"
_LONGEST_HEADER = 2**16
_FIELD = re.compile(r"(?m)^[ \t]*(\w{1,80})[ \t]*=(.{0,200})")
_SPACINGS = ("RangePixelSpacing", "CrossRangePixelSpacing")
_WEIGHTINGS = ("RangeWeighting", "CrossRangeWeighting")
_TAYLOR = "-35dB_Taylor"
_TAYLOR_WIDTH = 1.184  # of its main lobe at -3 dB, times the bandwidth
_LENGTHS = (1e-6, 1e6)  # m: what a spacing or a resolution may be


def open_mstar(path: Path) -> Contents:
    """The chip as `image`, with range down its rows as in the file, and the header's fields as attributes."""
    with path.open("rb") as file:
        text, ended, _ = file.read(_LONGEST_HEADER).partition(_END)
    if not ended:
        raise damaged("its Phoenix header has no end")
    header = {key: value.strip() for key, value in _FIELD.findall(text.decode("ascii", "replace"))}
    shape = [_count(header, key, least=2, most=MAX_AXIS) for key in ("NumberOfRows", "NumberOfColumns")]
    start = _count(header, "PhoenixHeaderLength", least=len(text), most=_LONGEST_HEADER)
    if "native_header_length" in header:
        start += _count(header, "native_header_length", least=0, most=_LONGEST_HEADER)
    pixels = _pixels(path, start, shape)

    contents = Contents.of(_stated(header, shape), "MSTAR")
    contents.arrays["image"] = pixels
    contents.add_attributes("header", header)
    if header.get("RadarPosition") == "bottom":
        contents.notes.append("The rows are in the file's order, in which the radar lies beyond the last.")
    return contents


def _count(header: dict[str, str], key: str, *, least: int, most: int) -> int:
    text = header.get(key, "")
    if not text.isdecimal() or not least <= int(text) <= most:
        raise damaged(f"its {key} is {text[:20]!r}" if text else f"its header has no {key}")
    return int(text)


def _pixels(path: Path, start: int, shape: list[int]) -> Array:
    if path.stat().st_size - start == 2 * math.prod(shape) * np.dtype("u2").itemsize:
        raise InputError(
            "it is a whole MSTAR scene in 16-bit numbers, or a chip that is cut in half. Only chips are read: "
            "save a scene's complex pixels with numpy.save."
        )
    planes = Array.mapped(path, start, (2, *shape), ">f4")

    def fetch(window: Window) -> NDArray:
        magnitude, phase = planes.read((slice(None), *window))
        with np.errstate(invalid="ignore"):  # what is not finite is dealt with when the image is screened
            return joined(magnitude * np.cos(phase), magnitude * np.sin(phase))

    return Array(tuple(shape), np.dtype(np.complex64), fetch, DIMS)


def _stated(header: dict[str, str], shape: list[int]) -> xr.Dataset:
    """The axes and the weighting, as far as the header gives them."""
    spacings = [_length(header.get(key)) for key in _SPACINGS]
    axes = zip(DIMS, shape, spacings, strict=True)
    stated = xr.Dataset(
        coords={dim: (np.arange(size) - size // 2) * step for dim, size, step in axes if step}
    )
    if not all(spacings):
        return stated
    for dim, weighting, key in zip(
        DIMS, _WEIGHTINGS, ("RangeResolution", "CrossRangeResolution"), strict=True
    ):
        if header.get(weighting) == _TAYLOR and (resolution := _length(header.get(key))):
            weights = Weighting(window="taylor").taper(WEIGHT_PLACES)
            stated = with_weighting(stated, dim, _TAYLOR_WIDTH / resolution, weights)
    return stated


def _length(text: str | None) -> float | None:
    try:
        length = to_si(text or "", "m")
    except ValueError:
        return None
    return length if _LENGTHS[0] < length < _LENGTHS[1] else None
