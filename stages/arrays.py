"""A parameter that is an array, known to the cache by its content."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import core_schema


class GivenArray:
    """A finite 2-D array. In a recipe it is the path of a file, which the loader reads."""

    def __init__(self, values: Any) -> None:
        self.values = np.asarray(values)
        if (
            self.values.ndim != 2
            or self.values.dtype.kind not in "biufc"
            or not np.isfinite(self.values).all()
        ):
            raise ValueError("it must be a 2-D array of finite numbers, or the path of one")
        self.digest = hashlib.sha256(self.values.dtype.str.encode() + self.values.tobytes()).hexdigest()[:16]

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray:
        return np.asarray(self.values, dtype)

    def __repr__(self) -> str:
        return f"array of {self.values.shape[0]} x {self.values.shape[1]}, {self.digest}"

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> Any:
        return core_schema.no_info_plain_validator_function(
            lambda value: value if isinstance(value, cls) else cls(value)
        )
