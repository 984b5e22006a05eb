"""A plain array in a MATLAB file, described by the `[input]` keys."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.io import loadmat

from sarflow.pipeline.readers.options import InputOptions
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT


def read_plain(path: Path, options: InputOptions) -> xr.Dataset:
    arrays = {name: each for name, each in loadmat(path).items() if np.iscomplexobj(each) and each.size > 1}
    name = options.variable or (next(iter(arrays)) if len(arrays) == 1 else None)
    if name not in arrays:
        raise InputError(
            f"its complex arrays are {sorted(arrays)}. Choose one with --set input.variable=NAME."
        )
    if options.dims is None or len(options.dims) != arrays[name].ndim:
        raise InputError(
            f"'{name}' has the shape {arrays[name].shape}. Name its axes, as --set input.dims=frequency,pulse."
        )
    echo = xr.Dataset({"echo": (options.dims, arrays[name].astype(np.complex64))})
    if "frequency" in echo.dims and options.start_frequency and options.frequency_step:
        return echo.assign_coords(
            frequency=options.start_frequency + options.frequency_step * np.arange(echo.sizes["frequency"])
        )
    if "range" in echo.dims and (rate := options.sample_rate or options.bandwidth):
        return echo.assign_coords(
            range=(np.arange(echo.sizes["range"]) - echo.sizes["range"] // 2) * SPEED_OF_LIGHT / (2 * rate)
        )
    raise InputError(
        "its sample axis is not known. Set input.start_frequency and input.frequency_step, or input.bandwidth."
    )
