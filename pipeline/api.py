"""The Python interface."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from sarflow.catalogs.recipe import ECHO
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.readers.source import Input
from sarflow.pipeline.run import Run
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
    with progress_display(progress) as display, Executor(display, client) as executor:
        planned.complete(executor, rerun_from, report=report)
    for step, text in planned.notes():
        if step == ECHO:
            warnings.warn(text, stacklevel=2)
    return planned.tree()
