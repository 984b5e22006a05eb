"""Importing a user's modules from their text, so that a worker needs no copy of the files."""

import linecache
import sys
import threading
from collections.abc import Mapping
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

import cloudpickle

from sarflow.catalogs.sources import Source

_lock = threading.RLock()


class _TextImporter:
    """Serves the modules in `sources`, under their original file names."""

    def __init__(self) -> None:
        self.sources: dict[str, Source] = {}

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_package = any(other.startswith(f"{name}.") for other in self.sources)
        if name not in self.sources:
            return ModuleSpec(name, None, is_package=True) if is_package else None
        origin = self.sources[name].path
        spec = ModuleSpec(name, self, origin=origin, is_package=is_package or origin.endswith("__init__.py"))  # type: ignore[arg-type]
        spec.has_location = True
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        path, text = self.sources[module.__name__]
        linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
        exec(compile(text, path, "exec", dont_inherit=True), module.__dict__)


_importer = _TextImporter()


def import_from_text(module: str, sources: Mapping[str, Source]) -> ModuleType:
    """Import `module` afresh. `sources` holds its text and that of the user's modules that it imports."""
    with _lock:
        _importer.sources.update(sources)
        earlier = {name: sys.modules.pop(name) for name in sources if name in sys.modules}
        sys.meta_path[:] = [_importer, *(finder for finder in sys.meta_path if finder is not _importer)]  # type: ignore[list-item]
        try:
            loaded = import_module(module)
            cloudpickle.register_pickle_by_value(loaded)
            return loaded
        finally:
            # It stays, last in line, for imports inside functions. What the caller had imported comes back.
            sys.meta_path.append(sys.meta_path.pop(0))
            sys.modules.update(
                {name: old for name, old in earlier.items() if old.__loader__ is not _importer}
            )
