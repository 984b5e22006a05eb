"""The echo that a user brings: files or a dataset, known to the cache by content."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from sarflow.catalogs.recipe import INPUT, Recipe, blaming
from sarflow.catalogs.sources import own_digest
from sarflow.catalogs.validation import validate
from sarflow.pipeline.datasets import BLOCK_BYTES, plain
from sarflow.pipeline.readers.contents import Contents
from sarflow.pipeline.readers.files import expand, open_files
from sarflow.pipeline.readers.images import read_input, starts_from_image
from sarflow.pipeline.readers.keys import Keys
from sarflow.pipeline.readers.options import InputOptions
from sarflow.stages.errors import InputError

Input = xr.Dataset | str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class EchoSource:
    given: xr.Dataset | tuple[Path, ...]
    options: InputOptions
    folders: tuple[Path, ...] = ()  # where files that keys name are sought, after the data's own folder
    wants_image: bool | None = None  # None leaves it to the file

    @classmethod
    def of(cls, given: Input | None, recipe: Recipe) -> "EchoSource | None":
        """The input named by the caller or else by the recipe's `input.path`; None means to simulate."""
        table = {key: each for key, each in recipe.tables.get(INPUT, {}).items() if not _is_blank(each)}
        folders = (*recipe.folders[:1], Path())
        own_paths = table.pop("path", None)
        with blaming(recipe.source):
            options = validate(InputOptions, table, INPUT)
            if isinstance(given, xr.DataTree):
                given = given.to_dataset()
            if isinstance(given, xr.Dataset):
                return cls(given, options, folders, starts_from_image(recipe))
            if given is None and own_paths is None:
                if table:
                    raise InputError(
                        f"'input.{next(iter(table))}' describes a file, but none is given. Add --input PATH."
                    )
                return None
        from_recipe = given is None and f"{INPUT}.path" not in recipe.set_keys
        paths: Any = own_paths if given is None else given
        paths = [paths] if not isinstance(paths, list | tuple) else paths
        if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
            raise InputError("the input must be an echo dataset, a path, or a list of paths.")
        folder = recipe.folders[0] if from_recipe else Path()
        files = tuple(expand([folder / Path(path).expanduser() for path in paths]))
        return cls(files, options, folders, starts_from_image(recipe))

    @property
    def names(self) -> list[str]:
        return ["the input dataset"] if isinstance(self.given, xr.Dataset) else list(map(str, self.given))

    @property
    def label(self) -> str:
        return self.names[0] + (f" and {len(self.names) - 1} more" if len(self.names) > 1 else "")

    def identity(self) -> dict[str, Any]:
        """All that the echo's cache key hashes."""
        with self.keys() as keys:
            # A bad file or key is refused before a large file is read through.
            is_image = "image" in read_input(keys, self.wants_image)
            content = (
                _hash_dataset(self.given) if isinstance(self.given, xr.Dataset) else _hash_files(self.given)
            )
            linked = {path for each in (keys.contents, *keys.files.values()) for path in each.linked}
            if others := [*keys.files, *sorted(linked)]:
                content += _hash_files(others)
        options = plain(self.options.model_dump(exclude_defaults=True))
        return {
            "stage": "read image" if is_image else "read",
            "code": own_digest(__name__),
            "parameters": options,
            "content": content,
            "inputs": {},
        }

    @contextmanager
    def open(self) -> Iterator[xr.Dataset]:
        """The validated echo, lazy where the format allows."""
        with self.keys() as keys:
            yield read_input(keys, self.wants_image)

    @contextmanager
    def keys(self, label: str = "") -> Iterator[Keys]:
        """What the input holds, with its keys. A refusal begins with `label`, by default the input's name."""
        with blaming(label or self.label), ExitStack() as closing:
            if isinstance(self.given, xr.Dataset):
                yield Keys(Contents.of(self.given), self.options, self.folders, closing)
            else:
                contents = open_files(self.given, self.options, closing)
                yield Keys(contents, self.options, (self.given[0].parent, *self.folders), closing)


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def _hash_files(paths: Sequence[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        for file in sorted(each for each in path.rglob("*") if each.is_file()) if path.is_dir() else [path]:
            digest.update(file.relative_to(path).as_posix().encode(errors="replace"))
            try:
                with file.open("rb") as stream:
                    digest.update(hashlib.file_digest(stream, "sha256").digest())
            except OSError as error:
                raise InputError(f"it cannot be read ({error.strerror}). Check its rights.") from None
    return digest.hexdigest()[:20]


def _hash_dataset(dataset: xr.Dataset) -> str:
    digest = hashlib.sha256(_described(dataset.attrs))
    for name, variable in sorted(dataset.variables.items(), key=lambda item: str(item[0])):
        digest.update(
            f"{name}{variable.dims}{variable.shape}{variable.dtype}".encode() + _described(variable.attrs)
        )
        for values in _in_order(variable):
            digest.update(repr(values.tolist()).encode() if values.dtype.kind in "OT" else values.tobytes())
    return digest.hexdigest()[:20]


def _in_order(variable: xr.Variable) -> Iterator[NDArray]:
    """The values in C order, a block at a time."""
    if variable.nbytes <= BLOCK_BYTES or not variable.ndim:
        yield variable.values
    elif rows := BLOCK_BYTES * len(variable) // variable.nbytes:
        for first in range(0, len(variable), rows):
            yield variable[first : first + rows].values
    else:  # one row, such as a channel, is itself too large
        for index in range(len(variable)):
            yield from _in_order(variable[index])


def _described(attributes: Mapping[Any, Any]) -> bytes:
    return repr(sorted(plain(attributes).items())).encode()
