"""A quick constructor for the datasets that every Monte-Carlo trial makes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from xarray.indexes import PandasIndex

# It is no part of xarray's public interface, so it may go away.
_HAS_SHORTCUT = hasattr(xr.Dataset, "_construct_direct")


def quick_dataset(
    variables: Mapping[Any, Any],
    coordinates: Mapping[Any, Any] | None = None,
    attributes: Mapping[Any, Any] | None = None,
) -> xr.Dataset:
    """`xr.Dataset` of Variables and (dims, values) pairs; a coordinate may also be a bare axis.

    It skips alignment and merging, which took a fifth of a trial. Sizes that disagree are still refused.
    """
    if not _HAS_SHORTCUT:
        return xr.Dataset(variables, coordinates, attributes)
    made = {name: _variable(name, each) for name, each in {**variables, **(coordinates or {})}.items()}
    indexes: dict[Any, Any] = {}
    for name, variable in made.items():
        if variable.dims == (name,):
            indexes[name] = PandasIndex.from_variables({name: variable}, options={})
            made[name] = indexes[name].create_variables({name: variable})[name]
    return xr.Dataset._construct_direct(
        made, {*(coordinates or ()), *indexes}, attrs=dict(attributes or {}), indexes=indexes
    )


def _variable(name: str, given: Any) -> xr.Variable:
    if isinstance(given, xr.Variable):
        return given.copy(deep=False)
    dims, values = given if isinstance(given, tuple) else (name, given)
    return xr.Variable(dims, np.asarray(values), fastpath=True)
