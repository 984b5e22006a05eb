"""Phase histories of the Gotcha Volumetric SAR Data Set (US Air Force Research Laboratory)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import io

from sarflow.stages.echo import require_finite, validate_echo
from sarflow.stages.errors import InputError
from sarflow.stages.labels import note

_NAME = re.compile(r"data_3dsar_pass(?P<pass>\d+)_az\d+_(?P<polarisation>[HV]{2})", re.IGNORECASE)
_FIELDS = ("fp", "freq", "x", "y", "z")
_LARGEST_FILE = 2**26  # bytes that are worth loading to recognise a file; the released ones hold 0.4 MB
_GAP = 3  # pulse spacings between two files that count as a gap


@dataclass(frozen=True)
class _File:
    path: Path
    samples: NDArray  # (pulse, frequency)
    frequency: NDArray
    position: NDArray  # (pulse, 3)

    @property
    def azimuth(self) -> NDArray:
        return np.unwrap(np.arctan2(self.position[:, 1], self.position[:, 0]))


def is_gotcha(path: Path) -> bool:
    """Whether a .mat file is named as Gotcha's are, or else holds their struct `data`."""
    path = Path(path)
    try:
        if _NAME.fullmatch(path.stem) and path.suffix.lower() == ".mat":
            return True
        if path.stat().st_size > _LARGEST_FILE or ("data", (1, 1), "struct") not in io.whosmat(str(path)):
            return False
        return set(_FIELDS) <= set(_struct(path).dtype.names or ())
    except Exception:  # SciPy raises many kinds on a file that is not what it expects
        return False


def read_gotcha(paths: Sequence[Path]) -> xr.Dataset:
    """Files of one pass and polarisation, joined in order of azimuth, as an echo over `frequency`.

    The reference range is recomputed from the positions: the stored `r0` is rounded to single precision,
    which blurs the image. The `af` corrections are left out, as the data focus without them. The files hold
    no pulse times.
    """
    if not paths:
        raise InputError("no Gotcha file was given. Pass --input with the files or their folder.")
    paths = [Path(path) for path in paths]
    _require_one_collection(paths)
    files = _in_azimuth_order([_read(path) for path in paths])
    doubts = [doubt for one, other in pairwise(files) for doubt in _check_neighbours(one, other)]
    position = np.concatenate([file.position for file in files])
    echo = xr.Dataset(
        {
            "echo": (("pulse", "frequency"), np.concatenate([file.samples for file in files])),
            "tx_position": (("pulse", "xyz"), position),
            "reference_range": ("pulse", np.linalg.norm(position, axis=1)),
        },
        {"frequency": files[0].frequency},
    )
    try:
        return note(validate_echo(echo), *doubts)
    except InputError as error:
        raise InputError(f"{files[0].path}: {error}") from error


def _require_one_collection(paths: Sequence[Path]) -> None:
    names = [match for path in paths if (match := _NAME.search(path.stem))]
    for key in ("pass", "polarisation"):
        for one, other in pairwise(names):
            if one[key].upper() != other[key].upper():
                raise InputError(
                    f"{one.string} and {other.string} differ in {key}. Give files of one {key} only."
                )


def _struct(path: Path) -> NDArray:
    return io.loadmat(str(path), variable_names=["data"], appendmat=False)["data"]


def _read(path: Path) -> _File:
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    try:
        struct = _struct(path)[0, 0]
        samples = np.asarray(struct["fp"]).T
        frequency, *axes = (np.asarray(struct[name], np.float64).ravel() for name in _FIELDS[1:])
        position = np.stack(axes, axis=1)
    except Exception as error:  # as in `is_gotcha`
        raise InputError(
            f"{path} is damaged, or lacks the struct 'data' with the fields {', '.join(_FIELDS)} "
            f"({error}). Fetch the file again, or leave it out."
        ) from error
    if samples.shape != (len(position), len(frequency)) or samples.dtype.kind != "c" or not samples.size:
        raise InputError(
            f"{path}: 'fp' is {samples.dtype} of shape {samples.T.shape}, not complex with {len(frequency)} "
            f"frequencies by {len(position)} pulses. Fetch the file again, or leave it out."
        )
    if not (np.isfinite(position).all() and np.isfinite(frequency).all()):
        raise InputError(
            f"{path}: 'x', 'y', 'z' or 'freq' is not finite. Fetch the file again, or leave it out."
        )
    try:
        require_finite(samples)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    file = _File(path, samples, frequency, position)
    return (
        file if file.azimuth[0] <= file.azimuth[-1] else _File(path, samples[::-1], frequency, position[::-1])
    )


def _in_azimuth_order(files: list[_File]) -> list[_File]:
    """Sorted round the circle from its widest gap, so that 360 degrees comes before 1."""
    files = sorted(files, key=lambda file: file.azimuth[0] % (2 * np.pi))
    gaps = [
        (file.azimuth[0] - files[index - 1].azimuth[-1]) % (2 * np.pi) for index, file in enumerate(files)
    ]
    first = int(np.argmax(gaps))
    return files[first:] + files[:first]


def _check_neighbours(one: _File, other: _File) -> list[str]:
    """Refuse files that cannot be joined, and describe a gap between them."""
    names = f"{one.path.name} and {other.path.name}"
    if one.frequency.shape != other.frequency.shape or not np.allclose(one.frequency, other.frequency, 2e-7):
        raise InputError(f"{names} have different frequency axes. Give files of one collection only.")
    span = np.ptp(one.azimuth)
    gap = (other.azimuth[0] - one.azimuth[0]) % (2 * np.pi) - span
    if gap <= 0:
        raise InputError(f"{names} overlap in azimuth. Give each file once, from one pass and polarisation.")
    if gap > _GAP * span / len(one.position):
        return [
            f"{np.degrees(gap):.2f} degrees of azimuth are missing between {names}; sidelobes will be high."
        ]
    return []
