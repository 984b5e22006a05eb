"""Recipes: TOML files that name stages, their inputs and their parameters."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel

from sarflow.catalogs.pictures import read_picture
from sarflow.catalogs.stages import Stage, find_stage
from sarflow.catalogs.text import locate, read_toml
from sarflow.catalogs.validation import validate
from sarflow.stages.arrays import GivenArray
from sarflow.stages.errors import InputError, suggest

ECHO, TRUTH, INPUT = (
    "echo",
    "scene",
    "input",
)  # the step that a file replaces, the truth, and the file's table
SKIP = "none"  # the method that hands its input on
_WIRING = ("stage", "inputs", "method", "methods")


@contextmanager
def blaming(place: object) -> Iterator[None]:
    """Name the file or step in any InputError raised inside."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{place}: "):
            raise
        raise InputError(f"{place}: {error}") from error.__cause__


@dataclass(frozen=True)
class Step:
    """One stage of a recipe, with its method chosen and its parameters checked."""

    name: str
    stage: Stage
    inputs: tuple[str, ...]
    values: dict[str, Any]  # every parameter, as plain data in SI units
    method: str | None = None

    def parameters(self, changes: Mapping[str, Any] | None = None) -> BaseModel | None:
        model = self.stage.load().model
        return validate(model, {**self.values, **(changes or {})}, self.name) if model else None


@dataclass(frozen=True)
class Recipe:
    """A recipe as written, with any settings applied. `steps` checks it."""

    name: str
    source: str  # what messages call it
    description: str
    tables: dict[str, dict[str, Any]]
    folders: tuple[Path, ...]  # where its relative paths start: its own, and those of what it extends
    set_keys: tuple[str, ...] = ()
    _found: dict[Any, Stage] = field(default_factory=dict, repr=False)

    @classmethod
    def load(cls, name: str | Path, folder: Path = Path(), _through: tuple[Path, ...] = ()) -> "Recipe":
        path = locate(name, "recipes", folder)
        tables = read_toml(path)
        description, base = tables.pop("description", ""), tables.pop("extends", None)
        folders: tuple[Path, ...] = (path.parent,)
        source = str(name) if path.stem == name else str(path)
        with blaming(source):
            if "recipe" in tables and not isinstance(tables["recipe"], dict):
                raise InputError(
                    "it is a sweep. Use `sarflow sweep`; a recipe builds on another with 'extends'."
                )
            for key, table in tables.items():
                if not isinstance(table, dict):
                    raise InputError(
                        f"'{key}' lies outside any table. {suggest(key, ['description', 'extends'])}"
                    )
            if base is not None:
                if path.resolve() in _through:
                    raise InputError("it extends itself. Name another recipe in 'extends'.")
                parent = cls.load(str(base), path.parent, (*_through, path.resolve()))
                folders += parent.folders
                description, tables = description or parent.description, _merged(parent.tables, tables)
        return cls(path.stem, source, str(description), tables, folders)

    def based_in(self, folder: Path) -> "Recipe":
        """A copy that also seeks users' files in `folder`, as those of a sweep that lies there."""
        return replace(self, folders=(folder, *self.folders))

    def with_settings(self, settings: Mapping[str, Any]) -> "Recipe":
        """A copy with dotted keys, such as `image.size`, set."""
        tables, flat = _copied(self.tables), flatten(settings)
        with blaming(self.source):
            for key, value in flat.items():
                step, _, rest = key.partition(".")
                if not rest or (step not in tables and step != INPUT):
                    raise InputError(f"there is no key '{key}'. {self._nearest_key(key)}")
                assign(tables.setdefault(step, {}), rest, value, step)
                for method in tables[step].get("methods", {}).values():
                    if isinstance(method, dict) and rest not in _WIRING:
                        method.pop(rest, None)
        return replace(self, tables=tables, set_keys=(*self.set_keys, *flat))

    def steps(self, *, from_file: bool = False, wanted: Iterable[str] | None = None) -> list[Step]:
        """The steps to run, inputs first: those that `wanted` needs, or all that the chosen methods use.

        With `from_file`, `echo` is read instead: it, the simulation and all that reads the truth are left out.
        """
        with blaming(self.source):
            names = [name for name in self.tables if name != INPUT]
            if not names:
                raise InputError("it has no stages. Start from `sarflow show accelerating-mover`.")
            chosen = {name: self._choose(name) for name in names}
            order = _ordered({name: inputs for name, (_, inputs, _) in chosen.items()})
            absent = self._simulation(chosen, order) if from_file else set()
            feeding = {
                name
                for table in names
                for method in self._methods(table).values()
                for name in method["inputs"]
            }
            # A step that feeds only other methods than the chosen ones is not run.
            needed = (
                set(wanted) if wanted is not None else {*names} - feeding | {"estimate", "image"} & {*names}
            )
            if unknown := sorted(needed - {*names}):
                raise InputError(f"there is no stage '{unknown[0]}'. {suggest(unknown[0], names)}")
            if wanted is not None and (lost := sorted(needed & absent - {ECHO})):
                raise InputError(
                    f"'{lost[0]}' belongs to the simulation, which an input replaces. Name another stage."
                )
            for name in reversed(order):
                needed |= set(chosen[name][1]) if name in needed else set()
            steps: dict[str, Step] = {}
            handed_on: dict[str, str] = {}
            for name in (each for each in order if each not in absent):
                stage, inputs, values = chosen[name]
                inputs = tuple(handed_on.get(each, each) for each in inputs)
                if stage is None:
                    handed_on[name] = inputs[0]
                    self._check_keys(name)
                else:
                    steps[name] = self._step(name, stage, inputs, values)
        return [step for name, step in steps.items() if name in needed]

    def stage(self, name: Any) -> Stage:
        key = name if isinstance(name, str) else id(name)
        if key not in self._found:
            self._found[key] = find_stage(name, self.folders)
        return self._found[key]

    def known_keys(self, name: str) -> dict[str, Any]:
        """The pydantic fields of a step, over all its methods, the chosen one's first."""
        stages = [self._choose(name)[0], *(method["stage"] for method in self._methods(name).values())]
        models = [self.stage(stage).load().model for stage in stages if stage not in (None, SKIP)]
        fields: dict[str, Any] = {}
        for model in filter(None, models):
            fields |= {key: value for key, value in model.model_fields.items() if key not in fields}
        return fields

    def _methods(self, name: str) -> dict[str | None, dict[str, Any]]:
        """Each method's `stage`, `inputs` and own parameters. A step without methods has one, None."""
        table = self.tables[name]
        if not re.fullmatch(r"\w[\w-]{0,63}", name):
            raise InputError(f"{name!r} cannot name a stage. Use letters, digits, '_' and '-'.")
        if ("stage" in table) == ("methods" in table) or not isinstance(table.get("methods", {}), dict):
            others = [
                INPUT,
                *(other for other, each in self.tables.items() if each.keys() & {"stage", "methods"}),
            ]
            hint = suggest(name, set(others) - {name})
            raise InputError(
                f"[{name}] needs either 'stage' or a table 'methods'. {hint if 'Did' in hint else ''}".strip()
            )
        methods = {}
        for key, given in (table.get("methods") or {None: table.get("stage")}).items():
            method = {
                "inputs": table.get("inputs", []),
                **(given if isinstance(given, dict) else {"stage": given}),
            }
            method["inputs"] = [method["inputs"]] if isinstance(method["inputs"], str) else method["inputs"]
            if not method.get("stage") or not isinstance(method["inputs"], list | tuple):
                raise InputError(
                    f"in [{name}], each method needs a 'stage', and 'inputs' is a list of names."
                )
            methods[key] = method | {"inputs": tuple(map(str, method["inputs"]))}
        return methods

    def _choose(self, name: str) -> tuple[Any, tuple[str, ...], dict[str, Any]]:
        table, methods = self.tables[name], self._methods(name)
        choice = table.get("method", next(iter(methods)))
        if callable(choice) or (isinstance(choice, str) and ":" in choice):
            method = {"stage": choice, "inputs": next(iter(methods.values()))["inputs"]}
        elif isinstance(choice, str | None) and choice in methods:
            method = methods[choice]
        else:
            hint = (
                suggest(str(choice), filter(None, methods))
                if "methods" in table
                else "It has no choice of methods."
            )
            raise InputError(f"'{name}.method' cannot be {choice!r}. {hint} Yours is FILE.py:FUNCTION.")
        values = {key: value for key, value in method.items() if key not in _WIRING}
        return (
            None if method["stage"] == SKIP and method["inputs"] else method["stage"],
            method["inputs"],
            values,
        )

    def _check_keys(self, name: str, own: Iterable[str] = ()) -> None:
        if strange := sorted(self.tables[name].keys() - {*_WIRING, *own}):
            known = self.known_keys(name)
            for key in strange:
                if key not in known:
                    names = [*known, *(["method"] * ("methods" in self.tables[name]))]
                    raise InputError(
                        f"there is no key '{name}.{key}'. {suggest(key, names, prefix=f'{name}.')}"
                    )

    def _step(self, name: str, given: Any, inputs: tuple[str, ...], own: dict[str, Any]) -> Step:
        with blaming(f"[{name}]"):
            stage = self.stage(given)
            loaded = stage.load()
            if not loaded.required_datasets <= len(inputs) <= len(loaded.datasets):
                raise InputError(
                    f"'{stage.name}' takes the datasets {list(loaded.datasets)}, but 'inputs' is {list(inputs)}. "
                    "Name one stage for each."
                )
            if TRUTH in inputs and name != ECHO and not loaded.needs.reads_truth:
                raise InputError(
                    f"'{stage.name}' may not see the truth. Take '{TRUTH}' out of its inputs, or, if it only "
                    "scores, declare it with @sarflow.stage(reads_truth=True)."
                )
        fields = loaded.model.model_fields if loaded.model else {}
        self._check_keys(name, fields)
        values = {
            key: value for key, value in self.tables[name].items() if key in fields and key not in _WIRING
        }
        values |= own
        for key, value in values.items():
            takes_array = key in fields and GivenArray in (
                fields[key].annotation,
                *get_args(fields[key].annotation),
            )
            if takes_array and isinstance(value, str | Path) and value != "auto":
                values[key] = read_picture(value, self.folders)
        checked = validate(loaded.model, values, name).model_dump() if loaded.model else {}
        method = self.tables[name].get("method")
        return Step(name, stage, inputs, checked, stage.name if callable(method) else method)

    def _simulation(self, chosen: dict[str, Any], order: list[str]) -> set[str]:
        """The steps that an input replaces or leaves without their inputs."""
        if ECHO not in chosen:
            raise InputError(f"it has no stage '{ECHO}' for the input to replace. Add one.")
        absent = {ECHO}
        for name in reversed(order):
            absent |= set(chosen[name][1]) if name in absent else set()
        for name in order:
            absent |= {name} if absent & set(chosen[name][1]) - {ECHO} else set()
        for key in self.set_keys:
            if key.partition(".")[0] in absent:
                raise InputError(
                    f"'{key}' sets the simulation, which an input replaces. Describe the file with input.KEY."
                )
        return absent

    def _nearest_key(self, key: str) -> str:
        names = [name for name in self.tables if name != INPUT]
        keys = [f"{name}.{each}" for name in names for each in (*self.known_keys(name), *self.tables[name])]
        same_end = [each for each in keys if each.endswith(f".{key}")]
        hint = f"Did you mean '{same_end[0]}'?" if same_end else suggest(key, keys)
        return (
            hint
            if hint.startswith("Did")
            else f"A key is STAGE.NAME, and the stages are: {', '.join(names)}."
        )


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted keys, with NumPy values as plain ones."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value.tolist() if hasattr(value, "tolist") else value
    return flat


def assign(table: dict[str, Any], key: str, value: Any, step: str) -> None:
    """Set a dotted key inside a table. A number picks an item of a list."""
    *parents, last = key.split(".")
    node: Any = table
    try:
        for part in parents:
            index: Any = int(part) if isinstance(node, list) else part
            child = node[index] if isinstance(node, list) else node.get(part, {})
            node[index] = list(child) if isinstance(child, list | tuple) else dict(child)
            node = node[index]
        node[int(last) if isinstance(node, list) else last] = value
    except (ValueError, IndexError, TypeError):
        raise InputError(f"there is no key '{step}.{key}'. Items of a list are numbered from 0.") from None


def _copied(table: dict[str, Any]) -> dict[str, Any]:
    # Not `deepcopy`: a value may be a user's callable object, which must stay itself.
    return {key: _copied(value) if isinstance(value, dict) else value for key, value in table.items()}


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        replaced = both and "stage" in value and value["stage"] != base[key].get("stage")
        if replaced:
            # Another stage has other parameters, so only the wiring carries over.
            merged[key] = {name: each for name, each in base[key].items() if name == "inputs"} | value
        else:
            merged[key] = _merged(base[key], value) if both else value
    return merged


def _ordered(inputs: Mapping[str, tuple[str, ...]]) -> list[str]:
    """The names as written, but each after its inputs."""
    order: list[str] = []

    def visit(name: str, trail: tuple[str, ...]) -> None:
        if name in trail:
            raise InputError(f"the stages {' -> '.join([*trail, name])} form a loop. Mend their 'inputs'.")
        if name not in inputs:
            raise InputError(
                f"[{trail[-1]}] has the input '{name}', which is no stage. {suggest(name, inputs)}"
            )
        if name not in order:
            for each in inputs[name]:
                visit(each, (*trail, name))
            order.append(name)

    for name in inputs:
        visit(name, ())
    return order
