"""A user's small stages with a known answer, some of which misbehave. Tests copy this file to `mine.py`."""

import os
import pathlib
import signal
import sys

import numpy as np
import xarray as xr

import sarflow

HERE = "."  # the test's folder, which a worker does not start in


class Size(sarflow.Parameters):
    rows: int = 16


def ramp(parameters: Size):
    return xr.Dataset({"echo": (("a", "b"), np.arange(parameters.rows * 512.0).reshape(-1, 512))})


@sarflow.stage(whole=["a"])
def double(echo):
    return 2 * echo


def total(double):
    return double.sum("a", skipna=False)


@sarflow.stage(lazy=True)
def meddled(double):
    exec(pathlib.Path("meddling").read_text())
    return total(double)


def in_parts(double, tasks):
    tasks.keep("half", lambda: double / 2)
    return total(double)


@sarflow.stage(whole=["a"])
def fatal_double(echo):
    if echo["echo"][0, 0] == 256:
        die_once_while_writing("double")
    return double(echo)


def fatal_total(double):
    die_once_while_writing("total")
    return total(double)


def die_once_while_writing(name):
    mark = pathlib.Path(HERE, f"died-{name}")

    def hook(event, arguments):
        path = pathlib.Path(str(arguments[0])) if event in ("os.rename", "open") else mark
        # Zarr renames a chunk into its place, and a small dataset's is written there.
        writes = event == "os.rename" or (
            event == "open" and arguments[1] == "w" and ".partial" not in path.name
        )
        if writes and "/echo/c/" in str(path) and not mark.exists():
            mark.touch()
            path.write_bytes(b"torn")
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


def first_sample(profiles):
    return xr.Dataset({"radial_velocity": ("target", [profiles["echo"].values.real.flat[0]])})
