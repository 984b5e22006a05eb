"""An array of a file as the lazy data of an xarray variable."""

from typing import Any

import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from sarflow.pipeline.readers.contents import Array


class _Lazy(BackendArray):
    def __init__(self, array: Array) -> None:
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray:
        window = tuple(each if isinstance(each, slice) else slice(each, each + 1) for each in key)
        return self.array.read(window)[tuple(slice(None) if isinstance(each, slice) else 0 for each in key)]


def lazy_variable(array: Array) -> xr.Variable:
    """A variable on the array's dimensions, which reads only what is asked of it."""
    return xr.Variable(array.dims, indexing.LazilyIndexedArray(_Lazy(array)))
