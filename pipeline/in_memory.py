"""Stages and echoes in memory: no recipe, no store and no cluster."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sarflow.catalogs.keys import assign, flatten
from sarflow.catalogs.recipe import Step, blaming, checked_values
from sarflow.catalogs.stages import find_stage
from sarflow.catalogs.validation import validate
from sarflow.pipeline.readers.contents import Array, Contents
from sarflow.pipeline.readers.images import read_input
from sarflow.pipeline.readers.keys import Keys
from sarflow.pipeline.readers.options import InputOptions
from sarflow.pipeline.readers.screening import screening_for
from sarflow.stages.echo import SAMPLE_DIMS
from sarflow.stages.errors import InputError, suggest

_RECORDS = ("provenance", "sarflow_format", "notes")  # attributes that a run hands to no stage
_ECHO_ARGUMENTS = ("echo", "profiles")
_ROUNDING = 1e-12  # relative; validation lays an axis out anew


def apply(
    stage: str | Callable[..., xr.Dataset], /, *datasets: xr.Dataset | xr.DataTree, **keys: Any
) -> xr.Dataset:
    """Call one stage, in memory.

    Parameters
    ----------
    stage
        A name from `sarflow list`, ``FILE.py:FUNCTION``, or a function of yours.
    *datasets
        The stage's inputs, in the order that `sarflow show STAGE` gives: datasets, or nodes of a run's tree.
        An echo is checked and brought to standard form, as by `run`.
    **keys
        The stage's keys, as in a recipe: ``spacing="50 cm"``.

    Returns
    -------
    The stage's dataset. Nothing is stored.

    Raises
    ------
    sarflow.InputError
        For anything that the caller can mend.
    """
    found = find_stage(stage)
    loaded = found.load()
    if not loaded.required_datasets <= len(datasets) <= len(loaded.datasets):
        raise InputError(
            f"'{found.name}' takes the datasets {list(loaded.datasets)}, but got {len(datasets)}. "
            "Give one for each, in that order, and keys by name."
        )
    name = found.function
    known = loaded.model.model_fields if loaded.model else {}
    values: dict[str, Any] = {}
    for key, value in flatten(keys).items():
        if key.partition(".")[0] not in known:
            hint = suggest(key, known) if known else "The stage has no keys."
            raise InputError(f"there is no key '{name}.{key}'. {hint}")
        assign(values, key, value, name)
    step = Step(name, found, (), checked_values(found, values, name, [Path()]))
    inputs = []
    for argument, given in zip(loaded.datasets, datasets, strict=False):
        with blaming(f"the dataset '{argument}' of '{name}'"), _no_file(), keys_as_arguments():
            inputs.append(_as_input(given, argument))
    with blaming(f"stage '{name}'"):
        return loaded(inputs, step.parameters()).compute()


def echo(samples: ArrayLike, dims: str | Sequence[str], **keys: Any) -> xr.Dataset:
    """Make an echo dataset, in standard form, from an array.

    Parameters
    ----------
    samples
        The samples. They are copied.
    dims
        Their axes in order, as ``"pulse,frequency"``.
    **keys
        The `[input]` keys, as ``prf=100`` or ``start_frequency="9 GHz"``. A key that would name a variable of
        a file takes the array itself, as ``tx_position=track``.

    Returns
    -------
    The echo. What had to be assumed is in its attribute `notes`, and is raised as warnings.

    Raises
    ------
    sarflow.InputError
        For anything that the caller can mend.
    """
    if not _is_numeric_array(samples):
        raise InputError(
            'the samples must be an array of numbers. For a file, use xarray.open_dataset(PATH, engine="sarflow").'
        )
    contents = Contents("array", {"samples": Array.of(samples)})
    options: dict[str, Any] = {"variable": "samples", "dims": dims}
    for key, value in keys.items():
        if _is_numeric_array(value):
            contents.add(key, Array.of(value), getattr(value, "attrs", {}))
            options[key] = key
        else:
            options |= flatten({key: value})
    with _no_file(), keys_as_arguments():
        made = _read(contents, validate(InputOptions, options, ""))
    warn_of_notes(made, stacklevel=3)
    return made


@contextmanager
def keys_as_arguments() -> Iterator[None]:
    """Word a reader's refusal for a caller who writes prf=100, and not --set input.prf=100."""
    try:
        yield
    except InputError as error:
        raise InputError(_as_arguments(str(error))) from error.__cause__


@contextmanager
def _no_file() -> Iterator[None]:
    """Take the talk of files out of a reader's refusal."""
    try:
        yield
    except InputError as error:
        text = re.sub(r"\n`sarflow inspect`.*", "", str(error))
        raise InputError(text.replace("the file ", "the echo ")) from error.__cause__


def warn_of_notes(dataset: xr.Dataset, stacklevel: int) -> None:
    for text in dataset.attrs.get("notes", []):
        warnings.warn(_as_arguments(text), stacklevel=stacklevel)


def _as_arguments(text: str) -> str:
    keys = "|".join([*InputOptions.model_fields, "KEY"])
    return re.sub(rf"(?:--set )?\binput\.(?=(?:{keys})\b)", "", text)


def _is_numeric_array(value: Any) -> bool:
    try:
        array = np.asarray(value)
    except ValueError:  # a ragged list
        return False
    return array.ndim > 0 and array.dtype.kind in "iufcmV"


def _read(contents: Contents, options: InputOptions) -> xr.Dataset:
    """The whole echo, checked as a run checks its input."""
    with ExitStack() as closing:
        made = read_input(Keys(contents, options, [Path()], closing)).compute()
    screening = screening_for(made)
    screening.take(made[screening.variable].values, slice(None))
    notes = [*made.attrs.get("notes", []), *screening.notes()]
    return made.assign_attrs(notes=notes) if notes else made


def _as_input(given: Any, argument: str) -> xr.Dataset:
    if isinstance(given, xr.DataTree):
        given = given.to_dataset()
    if not isinstance(given, xr.Dataset):
        raise InputError(
            f"it is of type {type(given).__name__}. Give an xarray Dataset; sarflow.echo makes one from an array."
        )
    dataset = _without_records(given.compute())
    if not _stands_for_echo(dataset, argument):
        return dataset
    checked = _read(Contents.of(dataset), InputOptions())
    if "echo" in dataset and _same(dataset.variables["echo"], checked.variables["echo"]):
        checked = _with_additions(checked, dataset)
        if "long_name" in dataset["echo"].attrs:  # whatever made it has said all this
            return _without_records(checked)
    warn_of_notes(checked, stacklevel=4)
    return _without_records(checked)


def _without_records(dataset: xr.Dataset) -> xr.Dataset:
    bare = dataset.copy()
    bare.attrs = {key: value for key, value in dataset.attrs.items() if key not in _RECORDS}
    return bare


def _stands_for_echo(dataset: xr.Dataset, argument: str) -> bool:
    """Later stages also call their samples `echo`: labelled, but on other dimensions or with no carrier."""
    if "echo" not in dataset:
        return argument in _ECHO_ARGUMENTS
    if argument == "echo" or "long_name" not in dataset["echo"].attrs:
        return True
    dims = set(dataset["echo"].dims) - {"channel"}
    has_echo_dims = any(dims == {"pulse", dim} for dim in SAMPLE_DIMS)
    return has_echo_dims and "carrier_frequency" in dataset.attrs


def _same(given: xr.Variable, checked: xr.Variable) -> bool:
    if (given.dims, given.shape, given.dtype) != (checked.dims, checked.shape, checked.dtype):
        return False
    return np.array_equal(given, checked) or np.allclose(given, checked, rtol=_ROUNDING, atol=0)


def _with_additions(checked: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """The checked echo, with what earlier stages had put beside its samples."""
    variables = dict(given.variables)
    for name, variable in checked.variables.items():
        if name not in variables or not _same(variables[name], variable):
            variables[name] = variable
    whole = xr.Dataset(variables, attrs=given.attrs | checked.attrs)
    return whole.set_coords([*given.coords, *checked.coords])
