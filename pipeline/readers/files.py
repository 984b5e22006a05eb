"""Telling what a file is, and opening it."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from sarflow.pipeline.readers.gotcha import is_gotcha, read_gotcha
from sarflow.pipeline.readers.options import InputOptions
from sarflow.pipeline.readers.plain import read_plain
from sarflow.stages.errors import InputError, suggest


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def expand(paths: Sequence[Path]) -> list[Path]:
    """The files that these paths stand for: a plain folder means the data files in it."""
    files = []
    for path in paths:
        if not path.exists():
            hint = (
                suggest(path.name, [each.name for each in path.parent.iterdir()])
                if path.parent.is_dir()
                else ""
            )
            raise InputError(
                f"{path}: there is no such file or folder. {hint if 'Did' in hint else 'Check the path.'}"
            )
        inside = sorted(path.glob("*.mat")) if path.is_dir() and not is_zarr(path) else [path]
        if not inside:
            raise InputError(f"{path}: the folder holds no data file. Name a file, or a Zarr dataset.")
        files += inside
    return files


def open_files(paths: Sequence[Path], options: InputOptions) -> xr.Dataset:
    if all(path.is_file() and is_gotcha(path) for path in paths):
        return read_gotcha(paths)
    if len(paths) == 1 and paths[0].suffix == ".mat":
        return read_plain(paths[0], options)
    if len(paths) > 1 or not is_zarr(paths[0]):
        raise InputError("it is neither a Zarr dataset nor Gotcha data. Convert it to an echo dataset.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of metadata that is not consolidated
        return xr.open_zarr(paths[0], decode_timedelta=False)
