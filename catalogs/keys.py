"""Nested tables and their dotted keys."""

from collections.abc import Mapping
from typing import Any

from sarflow.stages.errors import InputError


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
        raise InputError(
            f"there is no key '{step}.{key}'. Only tables and lists have parts, and a list's are numbered from 0."
        ) from None


def copied(table: dict[str, Any]) -> dict[str, Any]:
    # Not `deepcopy`: a value may be a user's callable object, which must stay itself.
    return {key: copied(value) if isinstance(value, dict) else value for key, value in table.items()}


def merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A recipe's tables laid over those that it extends."""
    result = dict(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        replaced = both and "stage" in value and value["stage"] != base[key].get("stage")
        if replaced:
            # Another stage has other parameters, so only the wiring carries over.
            result[key] = {name: each for name, each in base[key].items() if name == "inputs"} | value
        else:
            result[key] = merged(base[key], value) if both else value
    return result
