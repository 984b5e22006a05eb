"""The source text behind a stage: what its cache key covers, and what travels to workers."""

import ast
import hashlib
import sys
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from importlib.util import decode_source
from pathlib import Path
from typing import NamedTuple

from sarflow.stages.errors import InputError

_HOME = Path(__file__).parent.parent  # holds `stages`, `catalogs` and `pipeline`
_first_seen: dict[str, str] = {}


class Source(NamedTuple):
    path: str
    text: str


def find_module(name: str, root: Path) -> Path | None:
    base = root.joinpath(*name.split("."))
    return next((path for path in (base / "__init__.py", base.with_suffix(".py")) if path.is_file()), None)


def gather(module: str, find: Callable[[str], Path | None]) -> dict[str, Source]:
    """A module's source, with that of all it imports, directly or not, that `find` knows."""
    found: dict[str, Source] = {}
    waiting, seen = [module], set()
    while waiting:
        name = waiting.pop()
        if name in seen or name.partition(".")[0] in sys.stdlib_module_names:
            continue
        seen.add(name)
        if "." in name:
            waiting.append(name.rpartition(".")[0])
        if path := find(name):
            try:
                found[name] = Source(str(path), decode_source(path.read_bytes()))
                package = name if path.name == "__init__.py" else name.rpartition(".")[0]
                waiting += _imports(found[name].text, package)
            except (SyntaxError, UnicodeDecodeError, ValueError) as error:
                raise InputError(f"{path}: it is not valid Python ({error}). Mend it.") from None
    return found


@lru_cache(maxsize=1024)
def _imports(text: str, package: str) -> list[str]:
    names = []
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parents = package.split(".")[: len(package.split(".")) + 1 - node.level] if node.level else []
            base = ".".join(filter(None, [*parents, node.module]))
            names += filter(None, [base, *(f"{base}.{alias.name}".lstrip(".") for alias in node.names)])
    return names


@cache
def own_module(name: str) -> Path | None:
    """The file of one of sarflow's modules."""
    return find_module(name.removeprefix("sarflow."), _HOME) if name.startswith("sarflow.") else None


def digest(sources: Mapping[str, Source]) -> str:
    """A hash of the text alone: neither paths, times nor blank lines count."""
    for name, source in sources.items():
        # The loaded code is the old text. A result of it must not be filed under the new text's key.
        if own_module(name) and _first_seen.setdefault(name, source.text) != source.text:
            raise InputError(
                f"{source.path} has changed since it was loaded. Restart Python and the workers."
            )
    lines = [line for name in sorted(sources) for line in sources[name].text.split("\n") if line.strip()]
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16]


def own_digest(module: str) -> str:
    """The hash of one of sarflow's modules and all of sarflow that it imports."""
    return digest(gather(module, own_module))
