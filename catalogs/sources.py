"""The source text behind a stage: what its cache key covers, and what travels to workers."""

import ast
import hashlib
import re
import sys
import tomllib
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from importlib.util import decode_source
from pathlib import Path
from typing import NamedTuple

from sarflow.catalogs.moved import new_homes
from sarflow.stages.errors import InputError

_FOLDERS = ("stages", "catalogs", "pipeline")
_HOME = Path(__file__).parent.parent  # holds those; in a clone, the face of the package lies elsewhere
# What the package's face hands out lazily, and so by no import statement.
_FACE = {"sarflow.apply": "sarflow.pipeline.in_memory", "sarflow.echo": "sarflow.pipeline.in_memory"}
_OWN_IMPORT = re.compile(r"^ *(?:from (sarflow\S*) import (\([^)]*\)|.*)|import (sarflow\S*))", re.MULTILINE)
_first_seen: dict[str, str] = {}


class Source(NamedTuple):
    path: str
    text: str


@cache
def built_in_stages() -> dict[str, str]:
    """Each built-in stage's `module:function`, by name."""
    modules = tomllib.loads(Path(__file__).with_name("stages.toml").read_text("utf-8"))
    return {name: f"sarflow.stages.{module}:{name}" for name, module in modules.items()}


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
                text = found[name].text
                imported = _own_imports(text) if own_module(name) else _imports(text, package)
            except (SyntaxError, UnicodeDecodeError, ValueError) as error:
                raise InputError(f"{path}: it is not valid Python ({error}). Mend it.") from None
            waiting += imported
            if not own_module(name):
                waiting += [hidden for each in imported for hidden in _behind(each)]
    return found


def _behind(imported: str) -> list[str]:
    """The modules that a user's code reaches through a former path, or through the package's face."""
    hidden = [*new_homes(imported), *([_FACE[imported]] if imported in _FACE else [])]
    if imported == "sarflow.apply":
        hidden += [stage.partition(":")[0] for stage in built_in_stages().values()]
    return hidden


@lru_cache(maxsize=1024)
def _own_imports(text: str) -> list[str]:
    """What one of our modules imports of sarflow. They keep to one style, and parsing them all takes 0.5 s."""
    names = []
    for base, listed, module in _OWN_IMPORT.findall(text):
        names += [base or module, *(f"{base}.{name}" for name in re.findall(r"\w+", listed))]
    return names


@lru_cache(maxsize=1024)
def _imports(text: str, package: str) -> list[str]:
    names, nodes = [], list(ast.walk(ast.parse(text)))
    face = {"sarflow"}  # the names under which the package itself is known
    for node in nodes:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
            face.update(alias.asname for alias in node.names if alias.name == "sarflow" and alias.asname)
        elif isinstance(node, ast.ImportFrom):
            parents = package.split(".")[: len(package.split(".")) + 1 - node.level] if node.level else []
            base = ".".join(filter(None, [*parents, node.module]))
            names += filter(None, [base, *(f"{base}.{alias.name}".lstrip(".") for alias in node.names)])
    for node in nodes:
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id in face:
            names.append(f"sarflow.{node.attr}")
    if "sarflow.*" in names:
        names += ["sarflow.algorithms", *_FACE]
    return names


@cache
def own_module(name: str) -> Path | None:
    """The file of one of sarflow's modules."""
    if not name.startswith("sarflow."):
        return None
    inner, face = name.removeprefix("sarflow."), Path(sys.modules["sarflow"].__path__[0])
    return find_module(inner, _HOME if inner.partition(".")[0] in _FOLDERS else face)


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
