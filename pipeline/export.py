"""Results as files for other programs: netCDF, MATLAB, PNG, CSV and SICD."""

import base64
import io
import json
import math
import os
import re
import uuid
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sarflow.catalogs.recipe import blaming
from sarflow.pipeline.datasets import plain
from sarflow.pipeline.sweeps.table import summary_rows
from sarflow.pipeline.tables import ERROR_SUFFIXES, csv_text, heading
from sarflow.pipeline.upkeep import open_result
from sarflow.stages.errors import InputError
from sarflow.stages.labels import COMMON

_MAX_MATLAB_BYTES = 2**31  # of one variable, in version 5 of the format
_MAX_ROWS = 2**20 - 1  # what a spreadsheet opens, under a header
_MATLAB_NAME_LENGTH = 58  # of 63 allowed, which leaves room to tell like names apart
_MATLAB_LABELS = ("units", "long_name", "dims", "attributes")
_SICD_SUFFIXES = (".nitf", ".ntf", ".sicd")
_OF_A_RUN = {
    ".png": ("image",),
    **dict.fromkeys(_SICD_SUFFIXES, ("image",)),
    ".gif": ("animation",),
    ".csv": ("estimates",),
    ".nc": ("image", "estimates"),
    ".mat": ("image", "estimates"),
}


def export(
    result: xr.Dataset | xr.DataArray | xr.DataTree | str | os.PathLike[str],
    file: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> Path:
    """Write a result to a file, whole or not at all.

    Parameters
    ----------
    result
        A dataset, the path of a stored one, or the tree of a run. Of a tree, a picture takes the image, a
        table the estimates, and the other formats both.
    file
        Its suffix gives the format. ``.nc`` is netCDF-4: ``xarray.open_dataset(file, engine="h5netcdf")`` reads
        it back with its complex values, which the engine netCDF4 would leave as pairs. ``.mat`` holds
        each variable and coordinate, and the structs `units`, `long_name`, `dims` and `attributes`. ``.png`` is
        a picture in dB, or a sweep's first RMSE curves. ``.gif`` is an `animation`.
        ``.csv`` has a row for each target, each cell of a
        sweep, or else each sample. ``.nitf`` (or ``.ntf``, ``.sicd``) is a SICD of the image of `spotlight`.
    overwrite
        Replace the file if it exists.

    Returns
    -------
    The file's path.
    """
    path = destination(file, overwrite)
    dataset = _dataset(result, path)
    draft = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        with blaming(path):
            if not dataset.data_vars:
                raise InputError("the dataset has no variables, so there is nothing to export. Name another.")
            _WRITERS[path.suffix.lower()](dataset, draft)
        draft.replace(destination(path, overwrite))  # it may have appeared meanwhile
    finally:
        draft.unlink(missing_ok=True)
    return path


def destination(file: str | os.PathLike[str], overwrite: bool) -> Path:
    """The path, if a result can be written there."""
    path = Path(file).expanduser()
    if path.suffix.lower() not in _WRITERS:
        raise InputError(
            f"{path}: the suffix names no format. End the name in .nc, .mat, .png, .gif, .csv or .nitf."
        )
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Make it, or name another.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: its folder is read-only. Name another.")
    if path.is_dir():
        raise InputError(f"{path}: it is a folder. Name a file.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path}: it exists. Name another file, or add --overwrite (overwrite=True in Python)."
        )
    return path


def results_for(path: Path, made: Collection[str]) -> list[str]:
    """Which of a run's results go into this file."""
    wanted = _OF_A_RUN[path.suffix.lower()]
    if present := [name for name in wanted if name in made]:
        return present
    raise InputError(
        f"{path}: this run makes no {' or '.join(wanted)}, so there is nothing to export. "
        "Choose another format, or give one stage's result to `sarflow export`."
    )


def _dataset(result: Any, path: Path) -> xr.Dataset:
    if isinstance(result, xr.DataTree):
        if not result.children:
            return result.to_dataset()
        return _joined(
            {name: result.children[name].to_dataset() for name in results_for(path, result.children)}
        )
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=result.name or "image")
    if isinstance(result, xr.Dataset):
        return result
    if not isinstance(result, str | os.PathLike):
        raise InputError(
            f"a {type(result).__name__} cannot be exported. Give an xarray Dataset, or a run's tree."
        )
    return open_result(os.fspath(result), verified=True)


def _joined(parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """The datasets as one, which every program opens. A name that is taken gets its dataset's name in front."""
    joined = xr.Dataset()
    for name, part in parts.items():
        taken = {*part.variables, *part.dims} & {*joined.variables, *joined.dims}
        attributes = {
            f"{name}_{key}" if key in joined.attrs else key: each for key, each in part.attrs.items()
        }
        part = part.rename({key: f"{name}_{key}" for key in taken})
        joined = joined.merge(part, compat="override", join="exact").assign_attrs(joined.attrs | attributes)
    return joined


def _simple(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as text, numbers and lists of numbers. Anything else becomes JSON text."""

    def simple(value: Any) -> Any:
        items = value if isinstance(value, list) else [value]
        numeric = items and all(type(each) in (int, float) for each in items)
        return value if numeric or isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    return {key: simple(value) for key, value in plain(attributes).items()}


def _is_text(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "OUT"


def _texts(variable: xr.Variable) -> np.ndarray:
    return np.array([str(each) for each in variable.values.flat], object).reshape(variable.shape)


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    variables = {
        name: (each.dims, _texts(each).astype(str) if _is_text(each) else each.data, _simple(each.attrs))
        for name, each in dataset.variables.items()
    }
    stored = xr.Dataset(variables, attrs=_simple(dataset.attrs)).set_coords(list(dataset.coords))
    # One writer, in this process: a cluster's workers may not see the file.
    stored.to_netcdf(path, engine="h5netcdf", compute=False).compute(scheduler="synchronous")


def _write_matlab(dataset: xr.Dataset, path: Path) -> None:
    from scipy.io import savemat

    for name, variable in dataset.variables.items():
        if variable.nbytes >= _MAX_MATLAB_BYTES:
            raise InputError(f"'{name}' is past the 2 GiB that this format holds. Export to .nc.")
    content: dict[str, Any] = {name: {} for name in _MATLAB_LABELS}
    for key, variable in dataset.variables.items():
        name = _matlab_name(key, content)
        content[name] = _texts(variable) if _is_text(variable) else variable.values
        content["units"][name] = str(variable.attrs.get("units", ""))
        content["long_name"][name] = str(variable.attrs.get("long_name", key))
        content["dims"][name] = ",".join(map(str, variable.dims))
    for key, value in _simple(dataset.attrs).items():
        content["attributes"][_matlab_name(key, content["attributes"])] = value
    with path.open("wb") as file:
        savemat(file, content, long_field_names=True, oned_as="column")


def _matlab_name(key: Any, taken: Collection[str]) -> str:
    name = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9_]", "_", str(key)))[:_MATLAB_NAME_LENGTH]
    while name in taken:
        name += "_"
    return name


def _is_sweep(dataset: xr.Dataset) -> bool:
    return {"method", "trial"} <= set(dataset.dims) and {"axes", "quantities"} <= dataset.attrs.keys()


def _write_picture(dataset: xr.Dataset, path: Path) -> None:
    (_write_curves if _is_sweep(dataset) else _write_map)(dataset, path)


def _write_curves(result: xr.Dataset, path: Path) -> None:
    from sarflow.pipeline.report.sweep import sweep_pictures

    if (picture := next(sweep_pictures(result.compute(), distributions=False), None)) is None:
        raise InputError("the sweep has no finished trial to draw. Run it first.")
    path.write_bytes(base64.b64decode(picture.data))


def _write_map(dataset: xr.Dataset, path: Path) -> None:
    from sarflow.pipeline.report.drawing import draw_map, literal, panels  # matplotlib is slow to import

    maps = [
        each
        for name, each in dataset.data_vars.items()
        if each.ndim > 1
        and each.size
        and (each.dtype.kind == "c" or name == "image" or str(name).endswith("_plane"))
    ]
    if not maps:
        raise InputError("the dataset holds no image or echo to draw. Export it to .csv, .nc or .mat.")
    array = max(maps, key=lambda each: (each.name == "image", each.size))
    first = dict.fromkeys(array.dims[:-2], 0)
    array = array.isel(first)
    height, width = (float(np.ptp(array[dim].values)) or 1.0 for dim in array.dims)
    in_metres = all(array[dim].attrs.get("units") == "m" for dim in array.dims)
    figure, [axes] = panels(height=4.6)
    draw_map(axes, array, equal=in_metres and 1 / 4 < height / width < 4)
    axes.set_title(
        literal(", ".join([str(array.attrs.get("long_name", array.name)), *(f"{dim} 0" for dim in first)]))
    )
    figure.savefig(path, format="png", dpi=200)


def _write_animation(dataset: xr.Dataset, path: Path) -> None:
    from PIL import Image

    from sarflow.pipeline.report.frames import animation

    if (picture := next(animation(dataset), None)) is None:
        raise InputError("the dataset holds no animation. Export the step 'animation' of ship-isar.")
    with Image.open(io.BytesIO(base64.b64decode(picture.data))) as steps:
        steps.save(path, "gif", save_all=True, loop=0)


def _write_sicd(dataset: xr.Dataset, path: Path) -> None:
    from sarflow.pipeline.export_sicd import write_sicd  # its imaging code is slow to import

    write_sicd(dataset, path)


def _write_table(dataset: xr.Dataset, path: Path) -> None:
    if _is_sweep(dataset):
        text = csv_text(summary_rows(dataset.compute()))
    else:
        columns = dict(_columns(dataset))
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        text = csv_text(rows) or csv_text([dict.fromkeys(columns, "")]).partition("\r\n")[0] + "\r\n"
    path.write_bytes(text.encode("utf-8-sig"))  # the mark makes a spreadsheet read UTF-8


def _columns(dataset: xr.Dataset) -> Iterator[tuple[str, list[Any]]]:
    """Each variable that has one value for each target, or else for each sample of the largest variable."""
    by_target = any(each.dims == ("target",) for each in dataset.values()) and "image" not in dataset
    dims = ("target",) if by_target else max(dataset.values(), key=lambda each: each.size).dims
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    if (rows := math.prod(sizes.values())) > _MAX_ROWS:
        raise InputError(
            f"it would have {rows:,} rows, past the limit of {_MAX_ROWS:,}. Export to .nc or .mat."
        )
    names = sorted(map(str, dataset.data_vars), key=_column_order)
    for name in dict.fromkeys([*dims, *dataset.coords, *names]):
        array = dataset[name]
        if set(array.dims) <= set(dims):
            values = array.variable.to_base_variable().compute().set_dims(sizes).values.ravel()
            if values.dtype.kind == "c":
                yield heading(array.rename(f"{name}_real")), values.real.tolist()
                yield heading(array.rename(f"{name}_imag")), values.imag.tolist()
            else:
                yield heading(array), values.tolist()


def _column_order(name: str) -> tuple[int, str, str]:
    """The common names first, and each value's errors right after it."""
    stem = name.rpartition("_")[0] if name.endswith(ERROR_SUFFIXES) else name
    return list(COMMON).index(stem) if stem in COMMON else len(COMMON), stem, name


_WRITERS = {".nc": _write_netcdf, ".mat": _write_matlab, ".png": _write_picture, ".csv": _write_table}
_WRITERS[".gif"] = _write_animation
_WRITERS |= dict.fromkeys(_SICD_SUFFIXES, _write_sicd)
