"""The Python interface."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from sarflow.catalogs.recipe import ECHO
from sarflow.catalogs.sweep import Sweep
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.readers.source import Input
from sarflow.pipeline.run import Run
from sarflow.pipeline.store import Store
from sarflow.pipeline.sweep import Options, SweepRun
from sarflow.pipeline.terminal import progress_display

if TYPE_CHECKING:
    from distributed import Client


def run(
    recipe: str | Path,
    input: Input | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    rerun_from: str | None = None,
    until: str | None = None,
    report: bool = True,
    progress: bool = False,
) -> xr.DataTree:
    """Run a recipe, computing only what the store lacks.

    Parameters
    ----------
    recipe
        A name from `sarflow list`, or the path of a TOML file.
    input
        An echo dataset, or the path of a file or folder. Without it the recipe simulates its scene.
    set
        Keys to change, as ``{"estimate.method": "paper"}``. A method may also be a function of yours.
    store
        A folder or an fsspec URL; by default $SARFLOW_STORE, or else ``sarflow-store``.
    client
        A Dask client to compute on; by default, local threads.
    rerun_from
        Compute this stage and those after it again, though they are cached.
    until
        Compute only this stage and what it needs.
    report
        Write the HTML report; its path is the tree's attribute `report`.
    progress
        Show progress on standard error.

    Returns
    -------
    A tree with `estimates`, `image` and a node for every stage. Large nodes are read lazily from the store.

    Raises
    ------
    sarflow.InputError
        For anything that the caller can mend.
    """
    planned = Run.plan(recipe, input, set or {}, store, until)
    with planned.held(), progress_display(progress) as display, Executor(display, client) as executor:
        planned.complete(executor, rerun_from, report=report)
        tree = planned.tree()
    for step, text in planned.notes():
        if step == ECHO:
            warnings.warn(text, stacklevel=2)
    return tree


def sweep(
    sweep: str | Path,
    trials: int | None = None,
    *,
    seed: int | None = None,
    set: Mapping[str, Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    batch_size: int | None = None,
    retry_failed: bool = False,
    report: bool = True,
    progress: bool = False,
) -> xr.Dataset:
    """Run a Monte-Carlo sweep, computing only the trials that the store lacks.

    Parameters
    ----------
    sweep
        A name from `sarflow list`, or the path of a TOML file.
    trials, seed
        Trials in each cell, and their seed; by default the sweep's own.
    set
        Keys of the sweep or of its recipe, as ``{"snr_db": [30, 40], "methods.mine": my_function}``.
    store, report, progress
        As for `run`.
    client
        A Dask client to compute on; by default a local cluster is started.
    batch_size
        Trials in one task; by default a second's worth. It never changes a number.
    retry_failed
        Run the trials that failed again.

    Returns
    -------
    Each trial's `<name>_error` and `status`, with `<name>_rmse`, `<name>_bias`, `<name>_bound` and more. Its
    attributes hold the paths `result`, `report` and `csv`, and the counts `computed`, `cached` and `failed`.
    Pick a method with ``result.sel(estimator="paper")``: xarray keeps ``sel(method=...)`` for itself.
    """
    counts = {key: value for key, value in {"trials": trials, "seed": seed}.items() if value is not None}
    changes = {**(set or {}), **counts}
    planned = SweepRun(Sweep.load(sweep, changes), Store(store), changes)
    with progress_display(progress) as display, Executor(display, client, prefer_cluster=True) as executor:
        return planned.complete(executor, Options(batch_size, retry_failed, report=report))
