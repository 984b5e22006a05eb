"""Distributions that a sweep draws recipe keys from."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from sarflow.catalogs.validation import validate
from sarflow.stages.contract import Parameters
from sarflow.stages.errors import InputError

_KINDS = ("uniform", "normal", "choice")


class Draw(Parameters):
    """One of `uniform`, `normal` and `choice`."""

    uniform: tuple[Any, Any] | None = None
    """[lowest, highest]."""
    normal: tuple[Any, Any] | None = None
    """[mean, standard deviation]."""
    choice: tuple[Any, ...] | None = Field(None, min_length=1)
    """Values that are equally likely."""
    either_sign: bool = False
    """Negate half of the draws."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in _KINDS) != 1:
            raise ValueError("give exactly one of 'uniform', 'normal' and 'choice'")
        return self

    @classmethod
    def of(cls, key: str, table: Any, in_si: Callable[[str, Any], Any]) -> "Draw":
        """The distribution that a table states, with its numbers in SI units."""
        if not isinstance(table, Mapping):
            raise InputError(f"'draw.{key}' must be a distribution, as {{ uniform = [5, 40] }}.")
        draw = validate(cls, table, f"draw.{key}")
        [kind] = [kind for kind in _KINDS if getattr(draw, kind) is not None]
        values = [
            in_si(key, value) if kind != "normal" or index == 0 or isinstance(value, str) else value
            for index, value in enumerate(getattr(draw, kind))
        ]
        if kind != "choice" or draw.either_sign:
            if not all(isinstance(value, int | float) and np.isfinite(value) for value in values):
                raise InputError(f"'draw.{key}' must hold finite numbers. For other values, use 'choice'.")
            if kind != "choice" and values[1] < (values[0] if kind == "uniform" else 0):
                raise InputError(
                    f"'draw.{key}' has a negative width. Give {cls.model_fields[kind].description}"
                )
        return draw.model_copy(update={kind: tuple(values)})

    @classmethod
    def tables(cls, nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
        """Distributions by dotted key, however the file nests them."""
        flat: dict[str, Any] = {}
        for key, value in nested.items():
            if (
                isinstance(value, Mapping)
                and value
                and all(isinstance(each, Mapping) for each in value.values())
            ):
                flat |= cls.tables(value, f"{prefix}{key}.")
            else:
                flat[prefix + key] = value
        return flat

    def sample(self, generator: np.random.Generator) -> Any:
        value: Any
        if self.choice:
            value = self.choice[generator.integers(len(self.choice))]
        elif self.uniform and all(isinstance(end, int) for end in self.uniform):
            value = int(generator.integers(*self.uniform, endpoint=True))
        else:
            value = (
                generator.uniform(*self.uniform) if self.uniform else generator.normal(*(self.normal or ()))
            )
        return -value if self.either_sign and generator.random() < 0.5 else value

    def __str__(self) -> str:
        [(kind, values)] = self.model_dump(include=set(_KINDS), exclude_none=True).items()
        return f"{kind} {list(values)}" + ", either sign" * self.either_sign
