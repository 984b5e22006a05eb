"""`sarflow list` and `sarflow show`."""

import ast
import inspect
import json
import re
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo

from sarflow.catalogs.recipe import INPUT, Recipe
from sarflow.catalogs.sources import own_module
from sarflow.catalogs.stages import built_in_stages, find_stage
from sarflow.catalogs.text import catalog, locate, read_text, read_toml
from sarflow.stages.errors import InputError, suggest


def list_catalog() -> dict[str, Any]:
    listing = {
        kind: {name: read_toml(path)["description"] for name, path in catalog(kind).items()}
        for kind in ("recipes", "sweeps")
    }
    listing["stages"] = {name: _summary(place) for name, place in built_in_stages().items()}
    for kind, lines in listing.items():
        print(kind.capitalize())
        for name, text in lines.items():
            print(f"  {name:<22}{text}")
    return listing


def _summary(place: str) -> str:
    """The first line of a stage's docstring, read without importing it."""
    module, _, name = place.partition(":")
    tree = ast.parse(Path(str(own_module(module))).read_text("utf-8"))
    [function] = [node for node in tree.body if isinstance(node, ast.FunctionDef) and node.name == name]
    return (ast.get_docstring(function) or "").partition("\n")[0]


def show(name: str, sweep: bool) -> dict[str, Any]:
    if sweep or (name in catalog("sweeps") and name not in catalog("recipes")):
        text = read_text(locate(name, "sweeps"))
    elif name in catalog("recipes") or Path(name).is_file():
        text = _recipe_text(name)
    elif name in built_in_stages() or ":" in name:
        loaded = find_stage(name).load()
        keys = [_key_line(*field) for field in (loaded.model.model_fields.items() if loaded.model else ())]
        text = "\n".join(
            [f"{name}({', '.join(loaded.datasets)})\n", f"{inspect.getdoc(loaded.function)}\n", *keys, ""]
        )
    else:
        raise InputError(
            f"there is no recipe or stage '{name}'. {suggest(name, [*catalog('recipes'), *built_in_stages()])}"
        )
    print(text, end="")
    return {"name": name, "text": text}


def _recipe_text(name: str) -> str:
    """The file as written, with each key that it leaves at its default added as a comment."""
    recipe = Recipe.load(name)
    sections = re.split(
        r"(?m)^(?=(?:#.*\n)*\[[\w-]+\])(?<![^\n]\n)", read_text(catalog("recipes").get(name, Path(name)))
    )
    for index, section in enumerate(sections):
        header = re.search(r"(?m)^\[([\w-]+)\]", section)
        if header and header[1] != INPUT and header[1] in recipe.tables:
            fields = recipe.known_keys(header[1])
            lines = [
                _key_line(key, field) for key, field in fields.items() if key not in recipe.tables[header[1]]
            ]
            sections[index] = "\n".join([section.rstrip(), *lines, "", ""])
    return "".join(sections).rstrip() + "\n"


def _key_line(key: str, field: FieldInfo) -> str:
    default = (
        "..."
        if field.is_required()
        else json.dumps("auto" if field.default is None else field.default, default=str)
    )
    return f"# {key} = {default.replace('Infinity', 'inf')}  # {' '.join((field.description or '').split())}".rstrip(
        " #"
    )
