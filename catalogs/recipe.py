"""Recipes: TOML files that name stages, their inputs and their parameters."""

import hashlib
import json
import math
import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel

from sarflow.catalogs.keys import assign, copied, flatten, merged
from sarflow.catalogs.pictures import read_picture, read_terrain
from sarflow.catalogs.sources import own_module
from sarflow.catalogs.stages import Stage, find_stage
from sarflow.catalogs.text import locate, read_toml
from sarflow.catalogs.truth import ECHO, ESTIMATORS, Link, guard_truth
from sarflow.catalogs.validation import validate
from sarflow.catalogs.wiring import (
    FALLBACK,
    INPUT,
    WIRING,
    Method,
    before_changes,
    chosen_method,
    chosen_methods,
    fallback_method,
    methods,
    ordered,
)
from sarflow.stages.errors import InputError, suggest
from sarflow.stages.limits import MAX_PIXELS, MAX_SAMPLES

_SWEEP_KEYS = ("recipe", "trials", "methods", "set", "axes", "draw")
_RESULTS = {"estimate", "image"}  # run even if they only feed other steps


@contextmanager
def blaming(place: object) -> Iterator[None]:
    """Name the file or step in any InputError raised inside."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{place}: "):
            raise
        raise InputError(f"{place}: {error}") from error.__cause__


def is_sweep(keys: Mapping[str, Any]) -> bool:
    """Whether a file has keys that only a sweep has."""
    wired = {name for name, each in keys.items() if isinstance(each, dict) and each.keys() & {*WIRING}}
    return any(key in keys and key not in wired for key in _SWEEP_KEYS)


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
    # What checking each step gave, as plain data. With it, a cached run imports no stage.
    checked: dict[str, Any] = field(default_factory=dict, repr=False)
    _found: dict[Any, Stage] = field(default_factory=dict, repr=False)

    @classmethod
    def load(cls, name: str | Path, folder: Path = Path(), _through: tuple[Path, ...] = ()) -> "Recipe":
        path = locate(name, "recipes", folder)
        tables = read_toml(path)
        description = tables.pop("description", "")
        base = tables.pop("extends", None)
        folders: tuple[Path, ...] = (path.parent,)
        source = str(name) if path.stem == name else str(path)
        with blaming(source):
            if is_sweep(tables):
                raise InputError(
                    "it is a sweep. Use `sarflow sweep`; a recipe builds on another with 'extends'."
                )
            for key, table in tables.items():
                if isinstance(table, list) and table and isinstance(table[0], dict):
                    raise InputError(f"[[{key}]] makes a list of tables. Write [{key}], once.")
                if not isinstance(table, dict):
                    raise InputError(
                        f"'{key}' lies outside any table. Put it under its stage, as [scene]; "
                        "only 'description' and 'extends' come before the first."
                    )
            if base is not None:
                if not isinstance(base, str):
                    raise InputError(f"'extends' cannot be {base!r}. Name one recipe, in quotes.")
                if path.resolve() in _through:
                    raise InputError("it extends itself. Name another recipe in 'extends'.")
                parent = cls.load(base, path.parent, (*_through, path.resolve()))
                folders += parent.folders
                description = description or parent.description
                tables = merged(_inherited(parent.tables, tables), tables)
        return cls(path.stem, source, str(description), tables, folders)

    def based_in(self, folder: Path) -> "Recipe":
        """A copy that also seeks users' files in `folder`, as those of a sweep that lies there."""
        return replace(self, folders=(folder, *self.folders))

    def with_settings(self, settings: Mapping[str, Any]) -> "Recipe":
        """A copy with dotted keys, such as `image.size`, set."""
        tables = copied(self.tables)
        flat = flatten(settings)
        with blaming(self.source):
            for key, value in flat.items():
                step, _, rest = key.partition(".")
                if not rest or (step not in tables and step != INPUT):
                    raise InputError(f"there is no key '{key}'. {self._nearest_key(key)}")
                tables[step] = before_changes(step, tables.get(step, {}), [rest])
                if rest == "stage":  # a step that has gained methods still takes another stage
                    tables[step].pop("methods", None)
                    tables[step].pop("method", None)
                assign(tables[step], rest, value, step)
                offered = tables[step].get("methods")
                for method in offered.values() if isinstance(offered, dict) else ():
                    if isinstance(method, dict) and rest not in WIRING:
                        method.pop(rest, None)
        return replace(self, tables=tables, set_keys=(*self.set_keys, *flat))

    def steps(
        self,
        *,
        from_file: bool = False,
        wanted: Iterable[str] | None = None,
        estimators: Sequence[str] = ESTIMATORS,
    ) -> list[Step]:
        """The steps to run, inputs first: those that `wanted` needs, or all that the chosen methods use.

        With `from_file`, `echo` is read instead: it, the simulation and all that reads the truth are left out.
        The steps in `estimators` may not see the truth, whatever their stages declare.
        """
        with blaming(self.source):
            names = [name for name in self.tables if name != INPUT]
            if not names:
                raise InputError("it has no stages. Start from `sarflow show accelerating-mover`.")
            chosen = chosen_methods(self.tables, names)
            order = ordered({name: method.inputs for name, method in chosen.items()})
            absent = self._simulation(chosen, order) if from_file else set()
            needed = self._final_steps(chosen) if wanted is None else set(wanted)
            if unknown := sorted(needed - {*names}):
                raise InputError(f"there is no stage '{unknown[0]}'. {suggest(unknown[0], names)}")
            if wanted is not None and (lost := sorted(needed.intersection(absent) - {ECHO})):
                raise InputError(
                    f"'{lost[0]}' belongs to the simulation, which an input replaces. Name another stage."
                )
            for name in reversed(order):
                if name in needed:
                    needed.update(chosen[name].inputs)
            steps: dict[str, Step] = {}
            handed_on: dict[str, str] = {}
            links: dict[str, Link] = {}
            for name in (each for each in order if each not in absent):
                stage, inputs, _ = chosen[name]
                inputs = tuple(handed_on.get(each, each) for each in inputs)
                if stage is None:
                    handed_on[name] = inputs[0]
                    self._check_keys(name)
                    links[name] = Link(None, chosen[name].inputs[:1])
                else:
                    steps[name], links[name] = self._step(name, chosen[name], inputs)
            guard_truth(links, estimators)
        return [step for name, step in steps.items() if name in needed]

    def _final_steps(self, chosen: Mapping[str, Method]) -> set[str]:
        """What a whole run is for. A step that feeds only other methods than the chosen ones is not run."""
        offered: list[Method] = []
        for name, method in chosen.items():
            if FALLBACK in self.tables[name]:
                offered += [method, fallback_method(self.tables, name)]
            else:
                offered += methods(self.tables, name).values()
        feeding = {each for method in offered for each in method.inputs}
        return {name for name in chosen if name not in feeding or name in _RESULTS}

    def stage(self, name: Any) -> Stage:
        key = name if isinstance(name, str) else id(name)
        if key not in self._found:
            self._found[key] = find_stage(name, self.folders)
        return self._found[key]

    def known_keys(self, name: str) -> dict[str, Any]:
        """The pydantic fields of a step, over all its methods, the chosen one's first."""
        stages = [
            each.stage for each in (chosen_method(self.tables, name), *methods(self.tables, name).values())
        ]
        models = [self.stage(stage).load().model for stage in stages if stage is not None]
        fields: dict[str, Any] = {}
        for model in filter(None, models):
            fields |= {key: value for key, value in model.model_fields.items() if key not in fields}
        return fields

    def _check_keys(self, name: str, own: Iterable[str] = ()) -> None:
        if strange := sorted(self.tables[name].keys() - {*WIRING, *own}):
            known = self.known_keys(name)
            for key in strange:
                if key not in known:
                    names = [*known, "method"] if "methods" in self.tables[name] else list(known)
                    raise InputError(
                        f"there is no key '{name}.{key}'. {suggest(key, names, prefix=f'{name}.')}"
                    )

    def _step(self, name: str, chosen: Method, inputs: tuple[str, ...]) -> tuple[Step, Link]:
        with blaming(f"[{name}]"):
            stage = self.stage(chosen.stage)
        request = self._request(name, stage, chosen)
        checked = self.checked.pop(request, None) or self._check(name, stage, inputs, chosen.values)
        with suppress(TypeError):  # an array that was read from a file, which may change
            if request and json.dumps(checked):
                self.checked[request] = checked
        method = self.tables[name].get("method")
        step = Step(name, stage, inputs, dict(checked["values"]), stage.name if callable(method) else method)
        return step, Link(stage, chosen.inputs, checked["reads_truth"], checked["arguments"])

    def _request(self, name: str, stage: Stage, chosen: Method) -> str:
        """A hash of all that checking a step of ours depends on. A user's stage may depend on anything."""
        if own_module(stage.module):
            with suppress(pickle.PicklingError, AttributeError, TypeError):
                asked = pickle.dumps([stage.function, stage.digest, self.tables[name], chosen])
                return hashlib.sha256(asked).hexdigest()
        return ""

    def _check(self, name: str, stage: Stage, inputs: tuple[str, ...], own: dict[str, Any]) -> dict[str, Any]:
        with blaming(f"[{name}]"):
            loaded = stage.load()
            if not loaded.required_datasets <= len(inputs) <= len(loaded.datasets):
                raise InputError(
                    f"'{stage.name}' takes the datasets {list(loaded.datasets)}, but 'inputs' is {list(inputs)}. "
                    "Name one stage for each."
                )
        fields = loaded.model.model_fields if loaded.model else {}
        self._check_keys(name, fields)
        values = {
            key: value for key, value in self.tables[name].items() if key in fields and key not in WIRING
        }
        return {
            "values": checked_values(stage, values | own, name, self.folders),
            "reads_truth": loaded.needs.reads_truth,
            "arguments": loaded.datasets,
        }

    def _simulation(self, chosen: dict[str, Method], order: list[str]) -> set[str]:
        """The steps that an input replaces or leaves without their inputs."""
        if ECHO not in chosen:
            raise InputError(f"it has no stage '{ECHO}' for the input to replace. Add one.")
        absent = {ECHO}
        for name in reversed(order):
            if name in absent:
                absent.update(chosen[name].inputs)
        for name in order:
            if any(each in absent and each != ECHO for each in chosen[name].inputs):
                absent.add(name)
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
        same_end.sort(key=lambda each: not each.startswith("estimate."))
        hint = f"Did you mean '{same_end[0]}'?" if same_end else suggest(key, keys)
        return (
            hint
            if hint.startswith("Did")
            else f"A key is STAGE.NAME, and the stages are: {', '.join(names)}."
        )


def _inherited(base: Mapping[str, dict[str, Any]], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The tables that a recipe's own are laid over. Its `methods` take the place of an inherited `stage`."""
    tables = {}
    for name, table in base.items():
        own = changes.get(name, {})
        tables[name] = dict(before_changes(name, table, own))
        if "methods" in own:
            tables[name].pop("stage", None)
    return tables


def checked_values(
    stage: Stage, values: Mapping[str, Any], name: str, folders: Sequence[Path]
) -> dict[str, Any]:
    """Every parameter of a stage, as plain data in SI units. Pictures that keys name are sought in `folders`."""
    from sarflow.stages.quantities import GivenArray, Terrain  # with NumPy, which a cached run does without

    model = stage.load().model
    if model is None:
        return {}
    given = dict(values)
    for key, value in values.items():
        kind = model.model_fields[key].annotation if key in model.model_fields else None
        for held, read in ((GivenArray, read_picture), (Terrain, read_terrain)):
            if held in (kind, *get_args(kind)) and isinstance(value, str | Path) and value != "auto":
                given[key] = read(value, folders)
    checked = validate(model, given, name).model_dump()
    if not stage.texts and stage.pickled is None:
        _check_size(name, checked)
    return checked


def _check_size(name: str, values: Mapping[str, Any]) -> None:
    """Refuse an echo or an image that is too large now, and not after the stages before it have run."""
    size = values.get("size")
    if isinstance(size, tuple) and math.prod(size) > MAX_PIXELS:
        raise InputError(
            f"'{name}.size' asks for {math.prod(size):,} pixels, past the limit of {MAX_PIXELS:,}. Lower it."
        )
    if (samples := (values.get("pulses") or 1) * (values.get("samples") or 1)) > MAX_SAMPLES:
        raise InputError(
            f"'{name}.pulses' and '{name}.samples' ask for {samples:,} samples, past the limit of "
            f"{MAX_SAMPLES:,}. Lower either."
        )
