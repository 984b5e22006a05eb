"""The store: results under content keys, on a disk or at an fsspec URL.

    sarflow-store.json                  the format version
    results/STEP-KEY/ATTEMPT.zarr       a dataset; each attempt to compute it has a name of its own
    results/STEP-KEY/manifest.json      names the attempt that counts, and is written last
    sweeps/NAME-KEY.zarr                a sweep's result as it stands
    sweeps/trials-KEY/FIRST-ID.json     a batch of trials of one method in one cell
    reports/COMMAND-NAME-KEY.html       a report; index.html lists them
    leases/, memos/

Readers trust the manifest alone, so a result becomes visible only when it is whole.
"""

import errno
import hashlib
import json
import math
import os
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import product
from pathlib import Path
from typing import Any

import fsspec
import google_crc32c
from fsspec.implementations.local import LocalFileSystem

import sarflow
from sarflow.stages.errors import InputError

FORMAT_VERSION = 1
DEFAULT_STORE = "sarflow-store"
# S3's codes for keys that it does not take. The answer to a HEAD request has only a status.
_BAD_KEYS = (
    "ExpiredToken",
    "InvalidToken",
    "TokenRefreshRequired",
    "InvalidAccessKeyId",
    "SignatureDoesNotMatch",
    "400",
)
MARKER, MANIFEST, SWEEPS = "sarflow-store.json", "manifest.json", "sweeps"
REPORTS, INDEX, MEMOS = "reports", "index.html", "memos"


class StoreError(OSError):
    """The store cannot take a result. The message says why, and what to do."""


def content_key(parts: Any) -> str:
    """The hash of plain data."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:20]


def plain(value: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes or parameters as JSON would hold them."""
    return json.loads(
        json.dumps(dict(value), default=lambda each: each.tolist() if hasattr(each, "tolist") else str(each))
    )


def stamp(provenance: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that every stored dataset carries."""
    made = {"sarflow": sarflow.__version__, "created": datetime.now(UTC).isoformat(timespec="seconds")}
    return {"sarflow_format": FORMAT_VERSION, "provenance": json.dumps({**provenance, **made}, default=str)}


@dataclass(frozen=True)
class Entry:
    """A committed result."""

    name: str  # STEP-KEY
    url: str  # of the dataset
    manifest: dict[str, Any]

    @property
    def size(self) -> int:
        return sum(self.manifest["files"].values())


class Store:
    def __init__(self, location: str | os.PathLike[str] | None = None) -> None:
        self.location = os.fspath(location or os.environ.get("SARFLOW_STORE") or DEFAULT_STORE)
        try:
            self.fs, root = fsspec.core.url_to_fs(self.location, use_listings_cache=False)
        except (ValueError, ImportError) as error:
            cause = f"{error}. Give a folder, or install that file system."
            if isinstance(error, ImportError) and self.location.startswith(("s3://", "s3a://")):
                reason = error.__cause__ or error
                cause = f"S3 needs the package s3fs ({reason}). Install it, or sarflow with the extra [s3]."
            raise InputError(f"--store {self.location}: {cause}") from None
        self.root: str = root.rstrip("/")
        self.local = isinstance(self.fs, LocalFileSystem)
        if self.local:
            self.location = self.root
        elif self.fs._get_kwargs_from_urls(self.location):  # such as a host, which the root no longer names
            self.location = self.location.rstrip("/")
        else:
            self.location = self.fs.unstrip_protocol(self.root)
        if not self.local and not self.fs._strip_protocol(self.url(MARKER)).endswith(f"/{MARKER}"):
            raise InputError(
                f"--store {self.location}: it must end in a folder. Put its options in fsspec's configuration."
            )
        self._check_format()

    def url(self, *parts: str) -> str:
        return "/".join([self.location, *parts])

    def read(self, *parts: str) -> bytes | None:
        try:
            with self._reaching():
                return self.fs.cat_file(self.url(*parts))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names(self, *parts: str) -> list[str]:
        """What a folder of the store holds; nothing if it is absent."""
        try:
            with self._reaching():
                paths = self.fs.ls(self.url(*parts), detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(path.rstrip("/").rpartition("/")[2] for path in paths)

    def write(self, *parts: str, content: bytes, replace: bool = True) -> bool:
        """Write a file all at once. Without `replace`, says whether this writer was the first."""
        with self.writing():
            if not self.local:
                if first := replace or not self.fs.exists(self.url(*parts)):
                    self.fs.pipe_file(self.url(*parts), content)
                return first
            path = Path(self.url(*parts))
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f"{uuid.uuid4().hex[:12]}.partial")
            try:
                draft.write_bytes(content)
                if not replace:
                    try:
                        os.link(draft, path)
                        return True
                    except OSError:  # it exists, or this file system has no hard links
                        if path.exists():
                            return path.samefile(draft)  # NFS may repeat a call that had succeeded
                _rename(draft, path)
                return True
            finally:
                with suppress(OSError):
                    draft.unlink()

    def upload(self, draft: str, url: str, *, last: str) -> None:
        """Copy a small dataset to where nothing can be renamed. Names that start with `last` follow the rest."""
        source, root = fsspec.core.url_to_fs(draft)
        contents = {path[len(root) + 1 :]: source.cat_file(path) for path in source.find(root)}
        group = contents.pop("zarr.json")
        for late in (False, True):
            self.fs.pipe(
                {f"{url}/{name}": each for name, each in contents.items() if name.startswith(last) == late}
            )
        self.fs.pipe_file(f"{url}/zarr.json", group)

    def write_json(self, *parts: str, content: Any, replace: bool = True) -> bool:
        """Write plain data with a checksum."""
        sealed = {"checksum": content_key(content), "content": content}
        return self.write(*parts, content=json.dumps(sealed, default=str).encode(), replace=replace)

    def read_json(self, *parts: str) -> Any:
        """What `write_json` wrote, or None if it is absent or damaged."""
        text = self.read(*parts)
        try:
            sealed = json.loads(text or "")
            if content_key(content := sealed["content"]) != sealed["checksum"]:
                return None
        except (ValueError, KeyError, TypeError):
            return None
        require_known_format(content.get("format", FORMAT_VERSION), self.url(*parts))
        return content

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        """Turn refused keys, and a lost connection to S3, which is no OSError, into a clear error."""
        try:
            yield
        except StoreError:
            raise
        except Exception as error:
            if _s3_code(error) in _BAD_KEYS:
                raise StoreError(
                    f"{self.location}: the store refuses the request ({error}), as it does when keys are wrong or "
                    "have expired. Finished results are kept: renew the keys on every machine, and run again."
                ) from error
            if type(error).__module__.partition(".")[0] not in ("botocore", "aiobotocore"):
                raise
            raise StoreError(
                f"{self.location}: the store no longer answers ({error}). Finished results are kept: "
                "check the connection, and run again."
            ) from error

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a full or read-only store into a clear error."""
        try:
            with self._reaching():
                yield
        except StoreError:
            raise
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise StoreError(
                    f"{self.location}: the disk is full. Finished results are kept: free some space "
                    "(`sarflow cache prune`), or choose another --store, and run again."
                ) from error
            refused = isinstance(error, PermissionError) or error.errno == errno.EROFS
            if refused and not self.local:
                raise InputError(
                    f"{self.location}: the store refuses to write ({error}). Renew its keys or, if it is "
                    "read-only, choose another with --store."
                ) from None
            if refused and str(error.filename).startswith(self.root[: len(str(error.filename))]):
                raise InputError(
                    f"{self.location}: the store is read-only. Choose another with --store."
                ) from None
            raise

    def create(self) -> None:
        if self.read(MARKER) is None:
            try:
                self.write(MARKER, content=json.dumps({"format": FORMAT_VERSION}).encode())
            except StoreError:
                raise
            except OSError as error:
                raise InputError(
                    f"{self.location}: no store can be made here ({error}). Choose another --store."
                ) from None

    def entry(self, name: str) -> Entry | None:
        """The committed result of this name, unchecked; see `damage`."""
        manifest = self.read_json("results", name, MANIFEST)
        return (
            None if manifest is None else Entry(name, self.url("results", name, manifest["data"]), manifest)
        )

    def entries(self, prefix: str = "") -> Iterator[Entry]:
        yield from filter(
            None, (self.entry(name) for name in self.names("results") if name.startswith(prefix))
        )

    def damage(self, entry: Entry, *, thorough: bool) -> str | None:
        """What is wrong with a result, if anything. Only a thorough check reads the chunks."""
        present = self.files(entry.url)
        for name, size in entry.manifest["files"].items():
            if present.get(name) != size:
                return f"{name} is {'missing' if name not in present else 'cut short'}"
        names = entry.manifest["files"] if thorough else ["zarr.json"]
        return self._failed_checksum(entry.url, names, entry.manifest["metadata"])

    def dataset_damage(self, url: str) -> str | None:
        """What is wrong with the chunks of a dataset that has no manifest, such as a sweep's result."""
        try:
            chunks = _chunk_names(self.read(self._relative(url), "zarr.json"))
        except (ValueError, KeyError, TypeError):
            return "zarr.json cannot be read"
        return self._failed_checksum(url, chunks, {})

    def _failed_checksum(self, url: str, names: Collection[str], metadata: Mapping[str, int]) -> str | None:
        for name in names:
            if (content := self.read(self._relative(url), name)) is None:
                return f"{name} is missing"
            if name in metadata:
                intact = _checksum(content) == metadata[name]
            else:  # a chunk ends in its own checksum
                intact = len(content) > 4 and _checksum(content[:-4]) == int.from_bytes(
                    content[-4:], "little"
                )
            if not intact:
                return f"{name} fails its checksum"
        return None

    def _relative(self, url: str) -> str:
        return url[len(self.location) + 1 :]

    def files(self, url: str) -> dict[str, int]:
        """The size of each file below a folder, by its relative path."""
        base = self.fs._strip_protocol(url)
        with self._reaching():
            found = self.fs.find(base, detail=True)
        return {path[len(base) + 1 :]: info["size"] for path, info in found.items()}

    @contextmanager
    def attempt(self, name: str) -> Iterator[str]:
        """A new place to write a result. It is cleared if the writing fails."""
        self.create()
        url = self.url("results", name, f"{uuid.uuid4().hex[:12]}.{'partial' if self.local else 'zarr'}")
        try:
            with self.writing():
                yield url
        except BaseException:
            with suppress(Exception):
                self.fs.rm(url, recursive=True)
            raise

    def commit(self, name: str, url: str, details: Mapping[str, Any], *, replace: bool) -> Entry:
        """Make an attempt the result. If another run was first, its result is taken, unless `replace`."""
        files = self.files(url)
        for torn in [path for path in files if path.endswith(".partial")]:  # a lost worker's last write
            del files[torn]
            with suppress(FileNotFoundError):
                self.fs.rm_file(f"{url}/{torn}")
        texts = {path: self.fs.cat_file(f"{url}/{path}") for path in files if path.endswith("zarr.json")}
        needed = _chunk_names(texts["zarr.json"]) if "zarr.json" in texts else ["zarr.json"]
        if lost := [path for path in needed if path not in files]:
            raise StoreError(
                f"{url}: {lost[0]} vanished while the result was written. Finished results are kept: run again."
            )
        metadata = {path: _checksum(text) for path, text in texts.items()}
        data = url.rpartition("/")[2].replace(".partial", ".zarr")
        if self.local:
            _rename(Path(url), Path(url).with_name(data))
        created = datetime.now(UTC).isoformat(timespec="microseconds")
        manifest = {
            "format": FORMAT_VERSION,
            "data": data,
            "created": created,
            **details,
            "files": files,
            "metadata": metadata,
        }
        mine = Entry(name, self.url("results", name, data), manifest)
        if not self.write_json("results", name, MANIFEST, content=manifest, replace=replace):
            if (first := self.entry(name)) and not self.damage(first, thorough=False):
                if first.url != mine.url:
                    self.fs.rm(mine.url, recursive=True)
                return first
            self.write_json("results", name, MANIFEST, content=manifest)
        return mine

    def _check_format(self) -> None:
        if self.local and Path(self.root).is_file():
            raise InputError(f"{self.location}: it is a file. Give --store a folder.")
        try:
            marker = self.read(MARKER)
        except Exception as error:  # each remote file system has errors of its own
            cause = error.__cause__ if isinstance(error, StoreError) else error
            raise InputError(
                f"{self.location}: the store cannot be reached ({cause}). Check its address and keys."
            ) from None
        try:
            version = FORMAT_VERSION if marker is None else int(json.loads(marker)["format"])
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.url(MARKER)}: it is damaged. Delete this one file; no result is lost."
            ) from None
        require_known_format(version, self.location)


def require_known_format(version: int, place: str) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{place}: it has format version {version}, and sarflow {sarflow.__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade sarflow, or choose another --store."
        )


def _rename(source: Path, target: Path) -> None:
    """NFS may repeat a call that had succeeded, and then reports that the source is missing."""
    moved = source.stat()
    try:
        source.replace(target)
    except FileNotFoundError:
        if not os.path.samestat(moved, target.stat()):
            raise


def _s3_code(error: Exception) -> str | None:
    """The service's name for an error, which s3fs has turned into a plain OSError."""
    response = getattr(error.__cause__ or error, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None


def _chunk_names(group: bytes | None) -> list[str]:
    """Every chunk that a dataset's consolidated metadata calls for."""
    names = []
    for name, array in json.loads(group or "")["consolidated_metadata"]["metadata"].items():
        sides = zip(array["shape"], array["chunk_grid"]["configuration"]["chunk_shape"], strict=True)
        counts = [math.ceil(size / side) for size, side in sides]
        names += ["/".join([name, "c", *map(str, index)]) for index in product(*map(range, counts))]
    return names


def _checksum(content: bytes) -> int:
    return int(google_crc32c.value(content))
