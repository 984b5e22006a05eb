"""`sarflow inspect`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from sarflow.catalogs.recipe import INPUT, Recipe
from sarflow.catalogs.text import parse_setting
from sarflow.pipeline.commands.conventions import show_conventions
from sarflow.pipeline.datasets import plain
from sarflow.pipeline.readers.assemble import assemble
from sarflow.pipeline.readers.contents import Array, shown, text_of
from sarflow.pipeline.readers.images import image_advice, is_image
from sarflow.pipeline.readers.keys import Keys
from sarflow.pipeline.readers.missing import is_complete, starter
from sarflow.pipeline.readers.samples import find_samples
from sarflow.pipeline.readers.source import EchoSource
from sarflow.pipeline.tables import Table, target_table, transposed
from sarflow.pipeline.terminal import Screen
from sarflow.pipeline.upkeep import open_result
from sarflow.stages.errors import InputError

_MOST_ROWS = 200
_LONGEST_VECTOR = 2**20  # whose ends are shown


def inspect(path: str, settings: Sequence[str] = ()) -> dict[str, Any]:
    stored = open_result(path, verified=False) if "://" in path else None
    source = _source(path, stored, settings)
    screen = Screen()
    with source.keys(path) as keys:
        contents = keys.contents
        arrays = {name: each for name, each in contents.arrays.items() if not each.attribute}
        rows = [
            [name, _dimensions(each), _type(each), each.units, _glimpse(each)]
            for name, each in list(arrays.items())[:_MOST_ROWS]
        ]
        title = f"{path}: {contents.format if stored is None else 'Zarr'}"
        if rows:
            screen.table(Table(title, ["variable", "dimensions", "type", "units", "values"], rows))
        else:
            screen.line(f"{title}, {Path(source.names[0]).stat().st_size:,} bytes")
        if len(arrays) > len(rows):
            screen.line(f"{len(arrays) - len(rows)} more are listed by --json.")
        attributes = plain({name: _value(each) for name, each in contents.arrays.items() if each.attribute})
        for name, value in list(attributes.items())[:_MOST_ROWS]:
            screen.line(f"{name} = {value if isinstance(value, str) else json.dumps(value)}")
        if table := target_table("Targets", _targets(arrays)):
            screen.table(transposed(table))
        recipe = _advise(screen, path, keys)
        focus = _try_conventions(screen, keys)
    variables = {
        name: {
            "dims": list(each.dims or ()),
            "shape": list(each.shape),
            "dtype": _type(each),
            "units": each.units or None,
        }
        for name, each in arrays.items()
    }
    return {
        "path": path,
        "format": contents.format if stored is None else "Zarr",
        "variables": variables,
        "attributes": attributes,
        "starter": recipe,
        "focus": focus,
    }


def _source(path: str, stored: xr.Dataset | None, settings: Sequence[str]) -> EchoSource:
    """The file, or a recipe's, with the keys so far. Those of other steps may stay, as in a run's command."""
    is_recipe = path.endswith(".toml")
    keys = {key: value for key, value in map(parse_setting, settings) if key.partition(".")[0] == INPUT}
    recipe = Recipe.load(path if is_recipe else "spotlight").with_settings(keys)
    source = EchoSource.of(None if is_recipe else path if stored is None else stored, recipe)
    if source is None:
        raise InputError(f"{path}: the recipe names no file. Give it input.path, or inspect the file itself.")
    return source


def _advise(screen: Screen, path: str, keys: Keys) -> str | None:
    """Say how the file would be read, and return a recipe to fill in."""
    if keys.contents.is_result:
        return None
    typed = path.endswith(".toml") or bool(keys.options.model_fields_set)
    recipe = None
    screen.line()
    if advice := image_advice(path, keys):
        screen.line(advice)
        return None
    try:
        samples = find_samples(found := keys.anew())
        recipe = None if typed else starter(path, samples, found)
        if typed or is_complete(samples, found):
            echo = assemble(keys.anew())
            sizes = ", ".join(f"{dim}: {size}" for dim, size in echo["echo"].sizes.items())
            screen.line(
                f"With {'these' if typed else 'no further'} keys, --input reads it as an echo of {sizes}."
            )
            for text in echo.attrs.get("notes", []):
                screen.line(f"Note: {text}")
            if found.labelled and keys.contents.format != "Touchstone":
                return recipe
    except InputError as error:
        screen.line(f"As an echo: {error}".partition("\n`sarflow inspect` on it")[0])
    if recipe:
        screen.line(
            "Save this as my-radar.toml, and fill in the blanks that apply. `sarflow inspect my-radar.toml` then "
            "tries the signs and orders, and `sarflow run my-radar.toml` runs it.\n"
        )
        screen.line(recipe)
    return recipe


def _try_conventions(screen: Screen, keys: Keys) -> dict[str, Any] | None:
    try:
        return None if keys.contents.is_result or is_image(keys) else show_conventions(screen, keys.anew())
    except InputError:  # what is lacking has been said
        return None


def _dimensions(array: Array) -> str:
    if array.dims is None:
        return shown(array.shape)
    return ", ".join(f"{dim}: {size}" for dim, size in zip(array.dims, array.shape, strict=True))


def _type(array: Array) -> str:
    if fields := array.complex_fields:
        return f"complex of {array.dtype[fields[0]].name}"
    return "text" if array.dtype.kind in "SUT" else array.dtype.name


def _value(array: Array) -> Any:
    values = array.read()
    if values.size != 1:
        return values.tolist()
    return text_of(values) if values.dtype.kind == "S" else values.item()


def _glimpse(array: Array) -> str:
    """A scalar's value, or a vector's ends."""
    if array.size == 1 and array.dtype.kind in "SUT":
        return text_of(array.read())[:60]
    if not array.is_real or len(array.long_shape) > 1 or not 0 < array.size <= _LONGEST_VECTOR:
        return ""
    values = array.read().ravel()
    return (
        ", ".join(f"{each:.7g}" for each in values)
        if len(values) < 4
        else f"{values[0]:.7g} ... {values[-1]:.7g}"
    )


def _targets(arrays: dict[str, Array]) -> xr.Dataset:
    return xr.Dataset(
        {
            name: (
                "target",
                [text_of(item) for item in each.read()] if each.dtype.kind in "OS" else each.read(),
                {"units": each.units or "1"},
            )
            for name, each in arrays.items()
            if each.dims == ("target",) and name != "target" and each.size <= _LONGEST_VECTOR
        }
    )
