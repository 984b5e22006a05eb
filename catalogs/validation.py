"""Checking a table of a TOML file against a parameter model, with one clear message."""

import typing
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from sarflow.stages.errors import InputError, suggest

Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], values: Mapping[str, Any], table: str) -> Model:
    """`values` as the model. TOML has no null, so "auto" resets a key that may be left out."""
    given = {
        key: None if isinstance(value, str) and value == "auto" and _takes_none(model, key) else value
        for key, value in values.items()
    }
    try:
        return model.model_validate(given)
    except ValidationError as error:
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(_explain(model, problems[0], table)) from None


def _takes_none(model: type[BaseModel], key: str) -> bool:
    return key in model.model_fields and type(None) in typing.get_args(model.model_fields[key].annotation)


def _explain(model: type[BaseModel], problem: Any, table: str) -> str:
    path, description = [table] if table else [], None
    for part in problem["loc"]:
        if isinstance(part, int) or part in model.model_fields or problem["type"] == "extra_forbidden":
            path.append(str(part))
        if part in model.model_fields:
            description = model.model_fields[part].description
            model = _inner_model(model.model_fields[part].annotation) or model
    key, reason = (
        ".".join(path),
        problem["msg"].removeprefix("Value error, ").replace("Input should", "it must"),
    )
    about = f" ({description.splitlines()[0].rstrip('.')}.)" if description else ""
    if problem["type"] == "extra_forbidden":
        return f"there is no key '{key}'. {suggest(path[-1], model.model_fields)}"
    if problem["type"] == "missing":
        return f"'{key}' is missing. Give it a value.{about}"
    if not problem["loc"]:
        return f"in [{table}], {reason}." if table else f"{reason}."
    return f"'{key}' cannot be {str(problem['input'])[:80]!r}: {reason}.{about}"


def _inner_model(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_inner_model, typing.get_args(annotation))), None)
