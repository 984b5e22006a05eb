"""How a recipe's tables are joined: each one's methods, the chosen one, and their order."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from sarflow.stages.errors import InputError, suggest

INPUT = "input"  # the table that describes a file
SKIP = "none"  # the method that hands its input on
FALLBACK = "fallback"  # the stage and inputs of a step whose own would form a loop, or are overridden
BORROWS = "borrows"  # in a method's table: keys of other steps that it takes too
WIRING = ("stage", "inputs", "method", "methods", FALLBACK)

Tables = Mapping[str, Mapping[str, Any]]


class Method(NamedTuple):
    stage: Any  # a name or a function; None if the input is handed on
    inputs: tuple[str, ...]
    values: dict[str, Any]  # the parameters that this method alone sets


def methods(tables: Tables, name: str) -> dict[str | None, Method]:
    """The methods of a step, by name. A step that offers no choice has one, None."""
    table = tables[name]
    if not re.fullmatch(r"\w[\w-]{0,63}", name):
        raise InputError(f"{name!r} cannot name a stage. Use letters, digits, '_' and '-'.")
    if ("stage" in table) == ("methods" in table):
        wired = [other for other, each in tables.items() if other != name and each.keys() & {*WIRING}]
        hint = suggest(name, [INPUT, *wired])
        remedy = hint if "Did" in hint else ""
        if "stage" in table:
            remedy = "To use another stage, name it in 'method'."
        raise InputError(f"[{name}] needs either 'stage' or a table 'methods'. {remedy}".strip())
    given = table.get("methods", {None: table.get("stage")})
    if not isinstance(given, dict) or not given:
        raise InputError(
            f"'{name}.methods' must be a table, as methods.mine = \"FILE.py:FUNCTION\". "
            f"To choose one, set '{name}.method'."
        )
    return {
        key: _method(f"{name}.methods.{key}" if key else name, each, table, tables)
        for key, each in given.items()
    }


def _method(place: str, given: Any, step: Mapping[str, Any], tables: Tables) -> Method:
    table = given if isinstance(given, dict) else {"stage": given}
    stage = table.get("stage")
    inputs = table.get("inputs", step.get("inputs", ()))
    if not (callable(stage) or (stage and isinstance(stage, str))):
        raise InputError(f"'{place}' needs a 'stage': a name from `sarflow list`, or FILE.py:FUNCTION.")
    if isinstance(inputs, str):
        inputs = [each.strip() for each in inputs.split(",")]
    if not isinstance(inputs, list | tuple) or not all(isinstance(each, str) for each in inputs):
        raise InputError(f"the 'inputs' of '{place}' cannot be {inputs!r}. List stages, as [\"compress\"].")
    values = {key: value for key, value in table.items() if key not in WIRING}
    values = _borrowed(place, values.pop(BORROWS, []), step, tables) | values
    return Method(None if stage == SKIP and inputs else stage, tuple(inputs), values)


def _borrowed(place: str, keys: Any, step: Mapping[str, Any], tables: Tables) -> dict[str, Any]:
    """The values of other steps' keys, if the first of them is set and the step has none of its own for it."""
    if not isinstance(keys, list | tuple) or not all(isinstance(key, str) and "." in key for key in keys):
        raise InputError(
            f"'{place}.{BORROWS}' cannot be {keys!r}. List keys of other steps, as [\"image.height\"]."
        )
    values = {}
    for key in keys:
        lender, _, name = key.partition(".")
        value = tables.get(lender, {}).get(name)
        if value is not None and name not in step:
            values[name] = value
        elif not values:
            break
    return values


def chosen_method(tables: Tables, name: str) -> Method:
    offered = methods(tables, name)
    choice = tables[name].get("method", next(iter(offered)))
    if callable(choice) or (isinstance(choice, str) and ":" in choice):
        return Method(choice, next(iter(offered.values())).inputs, {})
    if isinstance(choice, str | None) and choice in offered:
        return offered[choice]
    if isinstance(choice, list | tuple):
        hint = "Name one; `sarflow sweep` compares several."
    elif None in offered:
        hint = "It has no choice of methods."
    elif choice == SKIP:
        hint = (
            f"It cannot be skipped, but --until stops earlier. Choose from: {', '.join(map(str, offered))}."
        )
    else:
        hint = suggest(str(choice), filter(None, offered))
    raise InputError(f"'{name}.method' cannot be {choice!r}. {hint} Yours is FILE.py:FUNCTION.")


def chosen_methods(tables: Tables, names: Iterable[str]) -> dict[str, Method]:
    """Each step's chosen method, or its fallback if the step would otherwise feed itself."""
    chosen = {name: chosen_method(tables, name) for name in names}
    for name in chosen:
        if FALLBACK in tables[name] and _feeds_itself(name, chosen):
            chosen[name] = fallback_method(tables, name)
    return chosen


def fallback_method(tables: Tables, name: str) -> Method:
    """A step's fallback; its chosen method, if it has none."""
    return chosen_method({**tables, name: fallen_back(name, tables[name])}, name)


def fallen_back(name: str, table: Mapping[str, Any]) -> dict[str, Any]:
    """A step's table with its fallback in the place of its own wiring."""
    fallback = table.get(FALLBACK, {})
    if not isinstance(fallback, dict) or fallback.keys() - {"stage", "inputs"}:
        raise InputError(f"'{name}.{FALLBACK}' cannot be {fallback!r}. Give a table of 'stage' and 'inputs'.")
    replaced = (FALLBACK, "method", "methods") if "stage" in fallback else (FALLBACK,)
    return {key: value for key, value in table.items() if key not in replaced} | fallback


def before_changes(name: str, table: dict[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    """The table that a change of these keys starts from. One that rewires a step starts from its fallback.

    A user's stage is then never handed an input that only the built-in stage takes.
    """
    changed = {key.partition(".")[0] for key in keys}
    rewires = FALLBACK not in changed and not changed.isdisjoint(WIRING)
    return fallen_back(name, table) if rewires else table


def _feeds_itself(name: str, chosen: Mapping[str, Method]) -> bool:
    upstream: set[str] = set()
    waiting = set(chosen[name].inputs)
    while waiting:
        upstream |= waiting
        waiting = {each for step in waiting & chosen.keys() for each in chosen[step].inputs} - upstream
    return name in upstream


def ordered(inputs: Mapping[str, tuple[str, ...]]) -> list[str]:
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
