"""Small datasets, written and read as Zarr 3 without the library, which takes 10 ms for each variable.

A run stores some two hundred variables, most of them a few numbers. Those of plain types that fit one chunk
come here, and give the files that xarray would have written. All else goes through xarray and Zarr.
"""

import base64
import json
import math
import re
import struct
from collections.abc import Mapping
from typing import Any

import fsspec
import google_crc32c
import numpy as np
import xarray as xr
from fsspec.implementations.local import LocalFileSystem
from numpy.typing import NDArray

METADATA = "zarr.json"
_STRING = "string"
_WORD = struct.Struct("<I")
_CHECKSUM = {"name": "crc32c"}
_FLOAT_MARK = base64.b64encode(struct.pack("<d", math.nan)).decode()  # xarray's `_FillValue` for floats
_FILL_VALUES: dict[str, Any] = {
    _STRING: "",
    "bool": False,
    **{f"{sign}int{bits}": 0 for sign in ("", "u") for bits in (8, 16, 32, 64)},
    **dict.fromkeys(("float32", "float64"), "NaN"),
    **dict.fromkeys(("complex64", "complex128"), ["NaN", "NaN"]),  # noqa: RUF024
}
# Attributes by which xarray changes a variable as it writes or reads it.
_CODING = {
    "_FillValue",
    "_Unsigned",
    "_Encoding",
    "add_offset",
    "coordinates",
    "dtype",
    "missing_value",
    "scale_factor",
}


def encode(dataset: xr.Dataset) -> dict[str, bytes] | None:
    """The files of a dataset with one chunk for each variable, by path; None if it needs the library."""
    if "coordinates" in dataset.attrs or not all(_is_plain(*each) for each in dataset.variables.items()):
        return None
    auxiliary = sorted(str(name) for name in dataset.coords if name not in dataset.dims)
    unattached = set(auxiliary)
    files = {}
    for name, variable in dataset.variables.items():
        attributes = dict(variable.attrs)
        attached = [each for each in auxiliary if set(dataset.variables[each].dims) <= set(variable.dims)]
        if attached and name not in dataset.coords and name not in variable.dims:
            attributes["coordinates"] = " ".join(attached)
            unattached.difference_update(attached)
        if variable.dtype.kind == "f":
            attributes["_FillValue"] = _FLOAT_MARK
        array = _layout(variable.shape, _data_type(variable))
        array["attributes"] = attributes
        if variable.dims:
            array["dimension_names"] = variable.dims
        try:
            files[f"{name}/{METADATA}"] = json.dumps(array, default=lambda each: each.tolist()).encode()
        except (TypeError, AttributeError):
            return None
        if variable.size:
            files[_chunk_name(name, variable.ndim)] = _chunk(variable.values)
    attributes = dataset.attrs | ({"coordinates": " ".join(sorted(unattached))} if unattached else {})
    files[METADATA] = json.dumps({"attributes": attributes, "zarr_format": 3, "node_type": "group"}).encode()
    return files


def write(contents: Mapping[str, bytes], url: str) -> None:
    files, root = fsspec.core.url_to_fs(url, use_listings_cache=False)
    if isinstance(files, LocalFileSystem):
        files = LocalFileSystem(auto_mkdir=True)
    files.pipe({f"{root}/{path}": content for path, content in contents.items()})


def read(url: str, most_bytes: int) -> xr.Dataset | None:
    """A stored dataset, in memory; None if it is larger than this, or needs the library."""
    files, root = fsspec.core.url_to_fs(url, use_listings_cache=False)
    group = json.loads(files.cat_file(f"{root}/{METADATA}"))
    arrays = (group.get("consolidated_metadata") or {}).get("metadata")
    if arrays is None or not all(map(_was_plain, arrays.values())):
        return None
    if (
        sum(math.prod(each["shape"]) * _dtype(each["data_type"]).itemsize for each in arrays.values())
        > most_bytes
    ):
        return None
    paths = {name: f"{root}/{_chunk_name(name, len(each['shape']))}" for name, each in arrays.items()}
    stored = [paths[name] for name, each in arrays.items() if all(each["shape"])]
    chunks = dict(zip(stored, files.cat_ranges(stored, None, None, on_error="return"), strict=True))
    if not all(map(_is_intact, chunks.values())):
        return None  # the library says what is wrong, when the variable is read
    coordinates = set(group["attributes"].pop("coordinates", "").split())
    variables = {}
    for name, array in arrays.items():
        attributes = array["attributes"]
        attributes.pop("_FillValue", None)
        coordinates.update(attributes.pop("coordinates", "").split())
        values = _values(chunks.get(paths[name]), array["data_type"]).reshape(array["shape"])
        variables[name] = xr.Variable(array.get("dimension_names") or (), values, attributes)
    return xr.Dataset(variables, attrs=group["attributes"]).set_coords(coordinates & variables.keys())


def _is_plain(name: Any, variable: xr.Variable) -> bool:
    named = all(isinstance(each, str) and re.fullmatch(r"[^\W_]\w*", each) for each in (name, *variable.dims))
    return named and _data_type(variable) in _FILL_VALUES and not _is_coded(variable.attrs)


def _was_plain(array: Mapping[str, Any]) -> bool:
    data_type = array.get("data_type")
    if not isinstance(data_type, str) or data_type not in _FILL_VALUES:
        return False
    attributes = {key: value for key, value in array["attributes"].items() if key != "coordinates"}
    if attributes.get("_FillValue") == _FLOAT_MARK:
        del attributes["_FillValue"]
    layout = _layout(array["shape"], data_type)
    return all(array.get(key) == value for key, value in layout.items()) and not _is_coded(attributes)


def _is_coded(attributes: Mapping[Any, Any]) -> bool:
    return not _CODING.isdisjoint(attributes) or " since " in str(attributes.get("units"))


def _data_type(variable: xr.Variable) -> str:
    if not isinstance(variable.dtype, np.dtype):
        return ""
    if variable.dtype.kind in "OT":
        return _STRING if all(isinstance(each, str) for each in variable.values.ravel().tolist()) else ""
    return variable.dtype.name if variable.dtype.isnative else ""


def _dtype(data_type: str) -> np.dtype:
    return np.dtypes.StringDType() if data_type == _STRING else np.dtype(data_type).newbyteorder("<")


def _layout(shape: Any, data_type: str) -> dict[str, Any]:
    codec: dict[str, Any] = {"name": "bytes"}
    if data_type == _STRING:
        codec = {"name": "vlen-utf8", "configuration": {}}
    elif _dtype(data_type).itemsize > 1:
        codec["configuration"] = {"endian": "little"}
    return {
        "shape": list(shape),
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [max(1, size) for size in shape]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": _FILL_VALUES[data_type],
        "codecs": [codec, _CHECKSUM],
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
    }


def _chunk_name(name: Any, ndim: int) -> str:
    return f"{name}/c" + "/0" * ndim


def _chunk(values: NDArray) -> bytes:
    if values.dtype.kind in "OT":
        texts = [each.encode() for each in values.ravel().tolist()]
        content = _WORD.pack(len(texts)) + b"".join(_WORD.pack(len(text)) + text for text in texts)
    else:
        content = values.astype(_dtype(values.dtype.name), copy=False).tobytes()
    return content + _WORD.pack(google_crc32c.value(content))


def _is_intact(chunk: bytes | Exception) -> bool:
    if not isinstance(chunk, bytes) or len(chunk) <= _WORD.size:
        return False
    return chunk[-_WORD.size :] == _WORD.pack(google_crc32c.value(chunk[: -_WORD.size]))


def _values(chunk: bytes | None, data_type: str) -> NDArray:
    if chunk is None:
        return np.empty(0, _dtype(data_type))
    if data_type != _STRING:
        return np.frombuffer(memoryview(chunk)[: -_WORD.size], _dtype(data_type)).astype(data_type)
    texts = []
    end = _WORD.size
    for _ in range(_WORD.unpack_from(chunk)[0]):
        start = end + _WORD.size
        end = start + _WORD.unpack_from(chunk, end)[0]
        texts.append(chunk[start:end].decode())
    return np.array(texts, _dtype(data_type))
