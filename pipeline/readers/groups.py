"""Formats with groups and attributes: HDF5 (so netCDF-4 and MATLAB v7.3), netCDF-3 and Zarr."""

import base64
import warnings
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sarflow.pipeline.readers.contents import Array, Contents, dotted, text_of
from sarflow.pipeline.readers.matlab import MOST_CELLS, characters, unreadable
from sarflow.stages.errors import InputError

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_FILTERS = {
    4: "szip",
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "bitshuffle",
    32013: "ZFP",
    32015: "Zstandard",
}
_BUILT_IN_FILTERS = (1, 2, 3, 5, 6, 32000)  # gzip, shuffle, checksum, N-bit, scale-offset, and h5py's LZF
_DEEPEST = 16  # groups within groups; links and references may form a loop


def open_hdf5(path: Path, matlab: bool, closing: ExitStack) -> Contents:
    import h5py

    file = closing.enter_context(h5py.File(path, "r"))
    netcdf = "_NCProperties" in file.attrs
    contents = Contents("MATLAB v7.3" if matlab else "netCDF-4" if netcdf else "HDF5")

    def visit(name: str, node: Any, parents: tuple[Any, ...]) -> None:
        if node in parents or len(parents) > _DEEPEST:
            return
        attributes = _attributes(node)
        if isinstance(node, h5py.Group):
            for key in node:
                if not key.startswith("#"):
                    visit(dotted(name, key), _member(node, key, contents, closing), (*parents, node))
            contents.add_attributes(name, attributes)
        elif not isinstance(node, h5py.Dataset) or node.shape is None or "MATLAB_empty" in attributes:
            return
        elif matlab and h5py.check_ref_dtype(node.dtype) and node.size <= MOST_CELLS:
            owner, _, leaf = name.rpartition(".")
            for index, reference in enumerate(node[()].flat, 1):
                cell = "MATLAB_class" in attributes
                visit(
                    f"{name}{{{index}}}" if cell else f"{owner}({index}).{leaf}",
                    file[reference],
                    (*parents, node),
                )
        elif not text_of(attributes.get("NAME", "")).startswith(_BARE_DIMENSION):
            if (
                node.dtype.kind in "fc"
            ):  # of the rows that were never written; an integer's may be a true sample
                attributes.setdefault("_FillValue", node.fillvalue)
            contents.add(name, _hdf5_array(node, attributes, matlab), attributes)

    visit("", file, ())
    contents.linked.discard(Path(file.filename))
    return contents


def _member(group: Any, key: str, contents: Contents, closing: ExitStack) -> Any:
    """A group's member, which may lie in another file; None, with a note, if a link leads nowhere."""
    import h5py

    try:
        member = group[key]
    except (KeyError, OSError, RuntimeError):
        link = group.get(key, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            contents.notes.append(
                f"'{key}' is a link to '{link.path}' in {link.filename}, which cannot be opened. "
                "If it is needed, put that file beside this one."
            )
        return None
    if member.id.fileno != group.id.fileno:
        linked = closing.enter_context(member.file)  # closing the master leaves it open
        contents.linked.add(Path(linked.filename))
    return member


def _read(node: Any, window: tuple[slice, ...]) -> Any:
    """A dataset's numbers. If a filter that is no part of HDF5 fails or is absent, it is named."""
    try:
        return node[window]
    except OSError:
        pipeline = node.id.get_create_plist()
        filters = [pipeline.get_filter(index) for index in range(pipeline.get_nfilters())]
        plugins = [
            f"{code} ({_FILTERS.get(code) or text_of(name)[:40] or 'unnamed'})"
            for code, _, _, name in filters
            if code not in _BUILT_IN_FILTERS
        ]
        if not plugins:
            raise
    with suppress(ImportError, OSError):
        import hdf5plugin  # noqa: F401  (registers its filters)

        return node[window]
    raise InputError(
        f"'{node.name}' needs the HDF5 filter {', '.join(plugins)}, which is not installed or cannot decode it. "
        "`pip install hdf5plugin` adds the usual ones. Or save the file with gzip."
    )


def _attributes(node: Any) -> dict[str, Any]:
    attributes = {}
    for key in getattr(node, "attrs", ()):
        try:
            attributes[key] = node.attrs[key]
        except (OSError, TypeError):  # a type that NumPy lacks
            continue
    return attributes


def _hdf5_array(node: Any, attributes: dict[str, Any], matlab: bool) -> Array:
    def fetch(window: tuple[slice, ...]) -> Any:
        if node.external or node.is_virtual:
            raise InputError(f"the numbers of '{node.name}' lie in other files. Copy them into this one.")
        return _read(node, window)

    array = Array(node.shape, node.dtype, fetch)
    if node.dtype.kind == "O" and node.size == 1 and isinstance(text := array.read().item(), bytes):
        array = Array.of(np.full(node.shape, text_of(text), np.dtypes.StringDType()))
    if node.dtype.subdtype:  # an array type, such as a pair
        base, inner = node.dtype.subdtype
        array = Array(
            node.shape + inner, base, lambda window: fetch(window[: node.ndim])[(..., *window[node.ndim :])]
        )
    if matlab or "MATLAB_class" in attributes:
        array = array.transposed(range(len(array.shape))[::-1])
        kind = text_of(attributes.get("MATLAB_class", ""))
        if "MATLAB_object_decode" in attributes:
            return unreadable(array.shape)
        return characters(array) if kind == "char" else array
    if node.is_scale and node.ndim == 1:
        return replace(array, dims=(node.name.rpartition("/")[2],))
    dims = [axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "") for axis in node.dims]
    return replace(array, dims=tuple(dims)) if all(dims) and len(dims) == len(array.shape) else array


def open_netcdf3(path: Path, closing: ExitStack) -> Contents:
    # A name that ends in .gz would be taken at its word; an open file is told by its content.
    source: Any = closing.enter_context(path.open("rb")) if path.suffix == ".gz" else path
    dataset = xr.open_dataset(source, engine="scipy", decode_cf=False, cache=False)
    return Contents.of(closing.enter_context(dataset), "netCDF-3")


def open_zarr(path: Path) -> Contents:
    import zarr

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of stray files among the arrays
        root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        if isinstance(root, zarr.Array):
            nodes: dict[str, Any] = {"array": root}
        else:
            root = zarr.open_group(root.store, mode="r", use_consolidated=False)
            nodes = dict(sorted(root.members(max_depth=_DEEPEST), key=lambda item: item[0])) | {"": root}
    contents = Contents(f"Zarr v{root.metadata.zarr_format}")
    for key, node in nodes.items():
        name = key.replace("/", ".")
        attributes = dict(node.attrs)
        if isinstance(node, zarr.Group):
            contents.add_attributes(name, attributes)
            continue
        if "pickle" in repr([node.filters, node.compressors]).lower():
            contents.arrays[name] = unreadable(node.shape)
            continue
        dims = getattr(node.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
        named = tuple(map(str, dims)) if dims and all(dims) and len(dims) == node.ndim else None
        array = Array(node.shape, np.dtype(node.dtype), node.__getitem__, named)
        contents.add(name, array, attributes | {"_FillValue": _zarr_fill(node)})
        if array.is_complex and node.ndim > 1 and (absent := node.nchunks - node.nchunks_initialized) > 0:
            contents.notes.append(
                f"{absent} of the {node.nchunks} chunks of '{name}' are absent, and read as {node.fill_value}. "
                "Unless that is their value, the copy is incomplete."
            )
    return contents


def _zarr_fill(node: Any) -> Any:
    """The value that marks a missing sample. In version 3, xarray writes it as an attribute, a float in base 64."""
    fill = node.attrs.get("_FillValue")
    if fill is None:
        return node.fill_value if node.metadata.zarr_format == 2 or node.dtype.kind in "fc" else None
    parts = fill if isinstance(fill, list) else [fill]
    if node.dtype.kind in "fc" and all(isinstance(part, str) for part in parts):
        with suppress(ValueError):
            return complex(*np.frombuffer(b"".join(map(base64.b64decode, parts[:2])), "<f8")[:2])
    return fill
