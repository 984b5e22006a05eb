"""Datasets in Zarr: written with checksums, in tiles, and so that a plain `xarray.open_zarr` is silent."""

import json
from typing import Any

import fsspec
import numpy as np
import xarray as xr

from sarflow.pipeline import small_datasets
from sarflow.pipeline.memory import BLOCK_BYTES
from sarflow.pipeline.store import plain
from sarflow.stages.errors import InputError

_WHOLE_BYTES = 2**23  # a smaller array is one chunk
_TILE_SIDE = 1024
_LEAST_TILE = 2**15  # samples: a thin tile grows longer, or a lopsided echo would be a million files


def tile_shape(shape: tuple[int, ...], itemsize: int, block_bytes: int = BLOCK_BYTES) -> tuple[int, ...]:
    """Chunks such that a strip of them along either of the last two axes fits in a block.

    One stage can then write by pulses and the next read by range: the corner turn goes through Zarr.
    """
    total = int(np.prod(shape, dtype=np.int64)) * itemsize
    if total <= min(_WHOLE_BYTES, block_bytes):
        return tuple(max(1, size) for size in shape)
    if len(shape) == 1:
        return (_WHOLE_BYTES // itemsize,)
    sides = [2 ** int(np.log2(max(1, block_bytes * size / total))) for size in shape[-2:]]
    longest = max(_TILE_SIDE, _LEAST_TILE // min(sides))
    tile = [min(size, side, longest) for size, side in zip(shape[-2:], sides, strict=True)]
    layers = max(1, _WHOLE_BYTES // (tile[0] * tile[1] * itemsize))
    leading = [1] * (len(shape) - 3) + [min(size, layers) for size in shape[-3:-2]]
    return (*leading, *tile)


def _encoding(shape: tuple[int, ...], dtype: np.dtype, block_bytes: int) -> dict[str, Any]:
    from zarr.codecs import Crc32cCodec  # slow to import, and a small run needs none

    encoding: dict[str, Any] = {
        "chunks": tile_shape(shape, dtype.itemsize, block_bytes),
        "compressors": [Crc32cCodec()],
    }
    if dtype.kind in "cf":
        # A lost chunk then reads as NaN, and not as a plausible zero.
        encoding["fill_value"] = complex(np.nan, np.nan) if dtype.kind == "c" else np.nan
    return encoding


def write_dataset(dataset: xr.Dataset, url: str, block_bytes: int = BLOCK_BYTES) -> None:
    """Write an in-memory dataset, beside any arrays that `create_array` put at `url`."""
    dataset = dataset.drop_encoding()
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "UT" or (variable.dtype.kind == "O" and not variable.size):
            dataset[name] = variable.astype(np.dtypes.StringDType())
    dataset.attrs = plain(dataset.attrs)
    small = all(each.nbytes <= min(_WHOLE_BYTES, block_bytes) for each in dataset.variables.values())
    if small and (contents := small_datasets.encode(dataset)):
        small_datasets.write(contents, url)
    else:
        _write_in_tiles(dataset, url, block_bytes)
    _consolidate(url)


def _write_in_tiles(dataset: xr.Dataset, url: str, block_bytes: int) -> None:
    encoding = {
        name: _encoding(each.shape, each.dtype, block_bytes) for name, each in dataset.variables.items()
    }
    try:
        dataset.to_zarr(
            url, mode="a", zarr_format=3, consolidated=False, encoding=encoding, write_empty_chunks=True
        )
    except TypeError as error:
        raise InputError(
            f"its result cannot be stored: {error}. Return numbers, booleans and text."
        ) from None


def clear(url: str) -> None:
    """Remove what an earlier try at writing this dataset left."""
    files, root = fsspec.core.url_to_fs(url, use_listings_cache=False)
    if files.exists(root):
        files.rm(root, recursive=True)


def _consolidate(url: str) -> None:
    """Copy each array's metadata into the group's, without which `xarray.open_zarr` warns.

    Zarr's own function for this warns too, and a warning cannot be silenced safely among threads.
    """
    files, root = fsspec.core.url_to_fs(url, use_listings_cache=False)
    names = [path.rpartition("/")[2] for path in files.ls(root, detail=False)]
    arrays = {
        name: json.loads(files.cat_file(f"{root}/{name}/zarr.json"))
        for name in sorted(set(names) - {"zarr.json"})
    }
    group = json.loads(files.cat_file(f"{root}/zarr.json"))
    group["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": arrays}
    files.pipe_file(f"{root}/zarr.json", json.dumps(group).encode())


def create_array(
    url: str, name: str, like: xr.Variable, shape: tuple[int, ...], chunks: tuple[int, ...]
) -> None:
    """An empty variable for tasks to fill by `write_region`."""
    import zarr

    encoding: dict[str, Any] = _encoding(shape, like.dtype, BLOCK_BYTES) | {"chunks": chunks}
    zarr.open_group(url, mode="a", zarr_format=3).create_array(
        name,
        shape=shape,
        dtype=like.dtype,
        dimension_names=list(map(str, like.dims)),
        attributes=plain(like.attrs),
        **encoding,
    )


def write_region(url: str, name: str, region: tuple[slice, ...], values: np.ndarray) -> None:
    """Write whole chunks only: two writers of one chunk would lose data without a word."""
    import zarr

    zarr.open_array(f"{url}/{name}", mode="r+").with_config({"write_empty_chunks": True})[region] = values


def open_dataset(url: str, *, dask: bool = False) -> xr.Dataset:
    """A stored dataset: lazily, unless it is small and not wanted as Dask arrays."""
    if not dask and (small := small_datasets.read(url, _WHOLE_BYTES)) is not None:
        return small
    return xr.open_dataset(
        url,
        engine="zarr",
        chunks={} if dask else None,
        cache=False,
        consolidated=True,
        decode_timedelta=False,
    )
