"""Telling what a file is, and opening it."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from sarflow.pipeline.readers import binary, groups, matlab, mstar, sicd, tiff, touchstone, wav
from sarflow.pipeline.readers.contents import Contents, damaged, reading
from sarflow.pipeline.readers.cphd import open_cphd
from sarflow.pipeline.readers.gotcha import is_gotcha, read_gotcha
from sarflow.pipeline.readers.options import InputOptions
from sarflow.pipeline.readers.table import open_table
from sarflow.pipeline.readers.text import as_text
from sarflow.stages.errors import InputError, suggest

_HDF5 = b"\x89HDF\r\n\x1a\n"
_NAMES_SHOWN = 6  # in a message
_HEAD_BYTES = 4096
_LEAST_USER_BLOCK = 512  # before an HDF5 file; a larger one is a power of two
_FORMATS = (
    "MATLAB, NumPy, HDF5, netCDF, Zarr, CPHD, SICD, MSTAR, TIFF, Touchstone, WAV, text and flat binary files"
)
_OTHERS = {
    rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!": "is a compressed archive. Unpack it first.",
    rb"\x89PNG|\xff\xd8\xff|NITF0": f"is a picture. sarflow reads {_FORMATS}.",
    rb"\x80[\4\5]\x95|\x80[\2\3][c}]": "is a Python pickle, which could run code. Save arrays with numpy.savez.",
    rb"version https://git-lfs": "is a Git LFS pointer. Fetch the data with `git lfs pull`.",
    rb"CDF\x05": "is netCDF of the kind CDF-5. Convert it to netCDF-4.",
    rb"CPHD/0": "is CPHD of a version before 1.0. Convert it to version 1.0 or 1.1.",
    rb"# Created by Octave": "is in Octave's text format. Save it with `save -v7`.",
}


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
        inside = _data_files(path) if path.is_dir() and not is_zarr(path) else [path]
        if not inside:
            raise InputError(
                f"{path}: the folder is no Zarr dataset, and holds no .mat or Touchstone file. Name a file in it."
            )
        files += inside
    return files


def _data_files(folder: Path) -> list[Path]:
    """Its Touchstone files, or else its MATLAB files. Hidden files, such as macOS leaves, do not count."""
    files = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    sweeps = [path for path in files if touchstone.SUFFIX.fullmatch(path.suffix)]
    return sweeps or [path for path in files if path.suffix == ".mat"]


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _is_touchstone(path: Path) -> bool:
    with reading():
        return path.is_file() and touchstone.is_touchstone(path, as_text(_head(path)) or "")


def _is_hdf5(path: Path) -> bool:
    doublings = (path.stat().st_size // _LEAST_USER_BLOCK).bit_length()
    with path.open("rb") as file:
        for start in (0, *(_LEAST_USER_BLOCK << each for each in range(doublings))):
            file.seek(start)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def open_files(paths: Sequence[Path], options: InputOptions, closing: ExitStack) -> Contents:
    """What the files hold. `closing` keeps them open for as long as their arrays may be read."""
    if len(paths) == 1:
        contents = open_file(paths[0], options, closing)
        as_released = contents.format == "MATLAB v5" and "data.fp" in contents.arrays
        if not (as_released and options.variable is None and is_gotcha(paths[0])):
            return contents
    elif all(map(_is_touchstone, paths)):
        return touchstone.open_touchstone(paths)
    elif not all(path.is_file() and is_gotcha(path) for path in paths):
        names = ", ".join(path.name for path in paths[:_NAMES_SHOWN]) + (
            ", ..." if len(paths) > _NAMES_SHOWN else ""
        )
        raise InputError(f"only Gotcha and Touchstone files can be joined. Give --input one of {names}.")
    return Contents.of(read_gotcha(paths), "Gotcha")


def open_file(path: Path, options: InputOptions, closing: ExitStack) -> Contents:
    """The format is told by the first bytes, whatever the name."""
    with reading():
        if is_zarr(path):
            return groups.open_zarr(path)
        if not path.is_file():
            raise InputError("it is neither a file nor a Zarr dataset. Name one.")
        if not (head := _head(path)):
            raise InputError("it is empty. Copy or save it again.")
        if _is_hdf5(path):
            return groups.open_hdf5(path, head.startswith(b"MATLAB"), closing)
        if head[124:128] in (b"\0\1IM", b"\1\0MI") and 0 not in head[:4]:
            return matlab.open_v5(path)
        if re.match(rb"MATLAB \d\.\d MAT-file", head):
            raise damaged("its header is not whole")
        if head.startswith(b"\x93NUMPY"):
            return binary.open_npy(path)
        if head.startswith((b"PK\3\4", b"PK\5\6")):
            return binary.open_npz(path)
        if head.startswith((b"CDF\1", b"CDF\2")):
            return groups.open_netcdf3(path, closing)
        if head.startswith(b"CPHD/1."):
            return open_cphd(path)
        if sicd.START.match(head) and options.dtype is None:
            return sicd.open_sicd(path)
        if mstar.START.match(head):
            return mstar.open_mstar(path)
        if tiff.START.match(head) and options.dtype is None:
            return tiff.open_tiff(path, closing)
        if wav.START.match(head) and options.dtype is None:
            return wav.open_wav(path)
        if matlab.v4_header(head):
            return matlab.open_v4(path)
        for start, verdict in _OTHERS.items():
            if options.dtype is None and re.match(start, head):
                raise InputError(f"it {verdict}")
        if options.dtype is None and (text := as_text(head)) is not None:
            return (
                touchstone.open_touchstone([path])
                if touchstone.is_touchstone(path, text)
                else open_table(path)
            )
        return binary.open_flat(path, options)
