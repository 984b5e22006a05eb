"""Reading the picture or array that a parameter names."""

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

    paths = [folder / Path(name).expanduser() for folder in (*folders, Path())]
    path = next((each for each in paths if each.is_file()), None)
    if path is None:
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
