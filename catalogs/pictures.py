"""Reading the picture, array or terrain that a parameter names."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sarflow.stages.errors import InputError
from sarflow.stages.limits import MAX_SCATTERERS


def read_picture(name: str | Path, folders: Sequence[Path]) -> Any:
    """The 2-D array in a .npy or .mat file, or the grey levels of a picture from 0 to 1."""
    import numpy as np
    from PIL import Image
    from scipy.io import loadmat

    path = _found(name, folders)
    if path is None or not path.is_file():
        raise InputError(f"{name}: there is no such file. Give the path of a picture or a 2-D array.")
    try:
        if path.suffix.lower() == ".npy":
            return np.load(path, allow_pickle=False)
        if path.suffix.lower() == ".mat":
            [array] = [each for each in loadmat(path).values() if np.ndim(each) == 2 and min(each.shape) > 1]
            return array
        with Image.open(path) as picture:
            if picture.width * picture.height > MAX_SCATTERERS:
                raise ValueError(f"it has more than {MAX_SCATTERERS:,} pixels")
            levels = np.asarray(picture.convert("F"))
        return levels / (levels.max() or 1)
    except Exception as error:  # each decoder has errors of its own
        raise InputError(
            f"{path}: it cannot be read as one picture or 2-D array ({error}). Save it as .png or .npy."
        ) from None


def read_terrain(name: str | Path, folders: Sequence[Path]) -> Any:
    """The one 2-D array in a file, labelled if the file has `y` and `x` too. A height with a unit stays as it is."""
    import numpy as np
    import xarray as xr
    from scipy.io import loadmat

    path = _found(name, folders)
    if path is None and re.match(r"\W*\d", str(name)) and not Path(name).suffix[1:].isalpha():
        return name
    if path is None:
        raise InputError(f"{name}: there is no such file. Give a height in m, or the path of a terrain grid.")
    try:
        match path.suffix.lower():
            case ".npy":
                return np.load(path, allow_pickle=False)
            case ".npz":
                with np.load(path, allow_pickle=False) as file:
                    arrays = dict(file)
            case ".mat":
                arrays = loadmat(path, squeeze_me=True)
            case _:
                with xr.open_dataset(path, engine="zarr" if path.is_dir() else None) as dataset:
                    [heights] = [each for each in dataset.data_vars.values() if each.ndim == 2]
                    return heights.load()
        [heights] = [each for each in arrays.values() if np.ndim(each) == 2]
        if "y" in arrays or "x" in arrays:
            return xr.DataArray(heights, [("y", arrays["y"]), ("x", arrays["x"])])
        return heights
    except Exception as error:  # each decoder has errors of its own
        raise InputError(
            f"{path}: it cannot be read as one 2-D array of heights ({str(error).splitlines()[0][:120]}). "
            "Save it as .npy, or with its 'y' and 'x' as .npz, .mat, .nc or .zarr."
        ) from None


def _found(name: str | Path, folders: Sequence[Path]) -> Path | None:
    paths = [folder / Path(name).expanduser() for folder in (*folders, Path())]
    return next((each for each in paths if each.exists()), None)
