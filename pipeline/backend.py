"""The xarray backend: `xarray.open_dataset(path, engine="sarflow", **keys)`.

xarray imports this module whenever it lists its engines, so the readers are imported only on use.
"""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint, CachingFileManager
from xarray.core import indexing

if TYPE_CHECKING:
    from sarflow.pipeline.readers.source import EchoSource


class SarflowBackend(BackendEntrypoint):
    """Opens any file that `sarflow run --input` reads, as an echo or a focused image that is read on demand.

    It takes the `[input]` keys as arguments. It is used only when named, and claims no file by its suffix.
    """

    description = "Open radar echoes and complex images: MATLAB, NumPy, HDF5, CPHD, SICD, MSTAR and more"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        return False

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None, **keys: Any
    ) -> xr.Dataset:
        from sarflow.pipeline.in_memory import keys_as_arguments, warn_of_notes

        with keys_as_arguments():
            manager = CachingFileManager(_OpenEcho, _source(filename_or_obj, keys), mode="r")
            echo = manager.acquire().echo
        warn_of_notes(echo, stacklevel=4)
        name = "echo" if "echo" in echo else "image"
        samples = echo.variables[name]
        lazy = indexing.LazilyIndexedArray(_Samples(manager, name, samples))
        echo = echo.assign({name: xr.Variable(samples.dims, lazy, samples.attrs)})
        echo = echo.drop_vars(drop_variables or [], errors="ignore")
        echo.set_close(manager.close)
        return echo


def _source(path: Any, keys: dict[str, Any]) -> "EchoSource":
    from sarflow.catalogs.keys import flatten
    from sarflow.catalogs.validation import validate
    from sarflow.pipeline.readers.files import expand
    from sarflow.pipeline.readers.options import InputOptions
    from sarflow.pipeline.readers.source import EchoSource
    from sarflow.stages.errors import InputError

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the engine 'sarflow' cannot open a {type(path).__name__}. Give a file's path.")
    files = expand([Path(path).expanduser().absolute()])
    return EchoSource(tuple(files), validate(InputOptions, flatten(keys), ""), (Path.cwd(),))


class _OpenEcho:
    """An echo with its files open."""

    def __init__(self, source: "EchoSource", mode: str) -> None:  # xarray passes every opener a mode
        self._closing = ExitStack()
        self.echo = self._closing.enter_context(source.open())

    def close(self) -> None:
        self._closing.close()


class _Samples(BackendArray):
    """Holds no open file, so that it can travel to a worker, which opens its own."""

    def __init__(self, manager: CachingFileManager, name: str, like: xr.Variable) -> None:
        self.manager = manager
        self.name = name
        self.shape = like.shape
        self.dtype = like.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        return self.manager.acquire().echo.variables[self.name][key].values
