"""A plain array in a MATLAB file, described by the `[input]` keys."""

import re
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
    if "fast_time" in echo.dims and options.sample_rate and (options.start_range or options.start_delay):
        return _raw(echo, path, options)
    raise InputError(
        "its sample axis is not known. Set input.start_frequency and input.frequency_step, or input.bandwidth."
    )


def _raw(echo: xr.Dataset, path: Path, options: InputOptions) -> xr.Dataset:
    start = options.start_delay or 2 * (options.start_range or 0) / SPEED_OF_LIGHT
    delays = start + np.arange(echo.sizes["fast_time"]) / (options.sample_rate or 1)
    echo, pulses = echo.assign_coords(fast_time=delays), echo.sizes["pulse"]
    if match := re.fullmatch(r"(.+):(\w+)\[(\d+):(\d+)\]", options.pulse_gain_db or ""):
        gain = loadmat(path.parent / match[1])[match[2]].ravel()[int(match[3]) : int(match[4])]
        echo["echo"] = echo["echo"] * xr.Variable("pulse", (10 ** (gain / 20)).astype(np.float32))
    if options.speed and options.prf:
        first = -(pulses - 1) / 2 / options.prf if options.start_time is None else options.start_time
        time, height = first + np.arange(pulses) / options.prf, options.height or 0
        echo["tx_position"] = (
            ("pulse", "xyz"),
            np.outer(time, [options.speed, 0, 0]) + np.array([0, 0, height]),
        )
        ground = np.sqrt((delays.mean() * SPEED_OF_LIGHT / 2) ** 2 - height**2)
        echo.attrs["scene_centre"] = [0, ground, 0]
    return echo
