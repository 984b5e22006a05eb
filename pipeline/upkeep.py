"""Looking after a store: leases that protect a run's results, and verifying and pruning."""

import os
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import NamedTuple

import psutil

from sarflow.pipeline.store import MANIFEST, MARKER, SWEEPS, Store
from sarflow.stages.errors import InputError

_RENEWAL, _EXPIRY = 60.0, 900.0  # s
_KEYED = re.compile(r".+-([0-9a-f]{20})(\.zarr|\.partial|\.html|\.csv)?")
_BATCH = re.compile(r"\d+-[0-9a-f]{12}\.json")
_ATTEMPT = re.compile(r"[0-9a-f]{12}\.(zarr|partial)")
_OUR_FILE = re.compile(
    r"([^/]+/)?(zarr\.json|c(/\d+)*|[^/]*[0-9a-f]{12}\.partial)|[^/]+/c(/\d+)*/[^/]+\.partial"
)


@contextmanager
def lease(store: Store, keys: Iterable[str]) -> Iterator[None]:
    """While this lasts, pruning leaves everything under these keys alone."""
    name, stop = f"{uuid.uuid4().hex[:12]}.json", threading.Event()
    holder = {"host": socket.gethostname(), "process": os.getpid(), "keys": sorted(keys)}

    def renew() -> None:
        # A read-only or full store can still serve what it holds.
        with suppress(OSError, InputError):
            store.create()
            store.write_json("leases", name, content=holder | {"renewed": time.time()})

    def keep_renewing() -> None:
        while not stop.wait(_RENEWAL):
            renew()

    renew()
    threading.Thread(target=keep_renewing, daemon=True).start()
    try:
        yield
    finally:
        stop.set()
        with suppress(OSError):
            store.fs.rm_file(store.url("leases", name))


def _leases(store: Store) -> Iterator[tuple[str, list[str] | None]]:
    """Each lease's file name, with its keys, or None if its run has ended."""
    for name in store.names("leases"):
        if holder := store.read_json("leases", name):
            here = holder["host"] == socket.gethostname()
            alive = (
                psutil.pid_exists(holder["process"]) if here else time.time() - holder["renewed"] < _EXPIRY
            )
            yield name, holder["keys"] if alive else None


def _in_use(store: Store, key: str) -> bool:
    return any(key in (keys or ()) for _, keys in _leases(store))


def require_store(store: Store) -> None:
    if store.read(MARKER) is None and store.names():
        raise InputError(f"{store.location}: it is not a sarflow store. Name one with --store.")


def verify(store: Store) -> dict[str, str | None]:
    """For each committed result, what is wrong with it, or None."""
    findings = {}
    for name in store.names("results"):
        if entry := store.entry(name):
            findings[name] = store.damage(entry, thorough=True)
        elif store.read("results", name, MANIFEST) is not None:
            findings[name] = f"{MANIFEST} fails its checksum"
    for folder, name in _batches(store):
        intact = store.read_json(SWEEPS, folder, name) is not None
        findings[f"{SWEEPS}/{folder}/{name}"] = None if intact else "it fails its checksum"
    return findings


def _batches(store: Store) -> Iterator[tuple[str, str]]:
    for folder in store.names(SWEEPS):
        if (
            folder.startswith("trials-")
            and not folder.endswith(".zarr")
            and not _is_link(store, SWEEPS, folder)
        ):
            yield from ((folder, name) for name in store.names(SWEEPS, folder) if _BATCH.fullmatch(name))


class Removal(NamedTuple):
    path: str
    size: int
    reason: str


def prune(store: Store, *, older_than: float | None = None, dry_run: bool = False) -> list[Removal]:
    """Remove what killed runs left, damaged results and, if asked, all that is older than so many seconds.

    Only files that sarflow writes are touched, and nothing that a live run holds.
    """
    removals = []

    def remove(folder: tuple[str, ...], files: dict[str, int], reason: str) -> None:
        removals.append(Removal("/".join(folder), sum(files.values()), reason))
        for name in () if dry_run else files:
            with suppress(FileNotFoundError):
                store.fs.rm_file(store.url(*folder, name).rstrip("/"))
        if not dry_run:
            _remove_empty_folders(store, folder)

    def is_old(when: float) -> bool:
        return older_than is not None and time.time() - when >= older_than

    for name in store.names("results"):
        if not (match := _KEYED.fullmatch(name)) or _is_link(store, "results", name):
            continue
        # List first, and look at the leases after: whatever a live run had begun is then covered by one.
        attempts = [each for each in store.names("results", name) if _ATTEMPT.fullmatch(each)]
        entry = store.entry(name)
        reason = "damaged" if entry is None or store.damage(entry, thorough=True) else None
        if entry and not reason and is_old(datetime.fromisoformat(entry.manifest["created"]).timestamp()):
            reason = "old"
        if _in_use(store, match[1]) or store.entry(name) != entry:
            continue
        had_manifest = store.read("results", name, MANIFEST) is not None
        if reason and had_manifest and not dry_run:
            store.fs.rm_file(store.url("results", name, MANIFEST))
        for attempt in attempts:
            current = had_manifest and (entry is None or attempt == entry.manifest["data"])
            if (reason or not current) and not _is_link(store, "results", name, attempt):
                files = store.files(store.url("results", name, attempt))
                ours = {path: size for path, size in files.items() if not path or _OUR_FILE.fullmatch(path)}
                remove(("results", name, attempt), ours, reason if current and reason else "left over")
        if not dry_run:
            _remove_empty_folders(store, ("results", name))

    def remove_if(stale: bool, key: str, *path: str, reason: str = "old") -> None:
        if stale and not _in_use(store, key) and not _is_link(store, *path):
            files = store.files(store.url(*path))
            remove(
                path,
                {name: size for name, size in files.items() if not name or _OUR_FILE.fullmatch(name)},
                reason,
            )

    def is_old_file(*path: str) -> bool:
        return older_than is not None and is_old(store.fs.modified(store.url(*path)).timestamp())

    for folder, name in list(_batches(store)):
        damaged = store.read_json(SWEEPS, folder, name) is None
        stale = damaged or is_old_file(SWEEPS, folder, name)
        remove_if(stale, folder[-20:], SWEEPS, folder, name, reason="damaged" if damaged else "old")
    for folder in (SWEEPS, "reports"):
        for name in store.names(folder):
            if (match := _KEYED.fullmatch(name)) and match[2] == ".partial":
                remove_if(True, match[1], folder, name, reason="left over")
            elif match and match[2]:
                dated = (folder, name, "zarr.json") if match[2] == ".zarr" else (folder, name)
                remove_if(store.fs.exists(store.url(*dated)) and is_old_file(*dated), match[1], folder, name)
            elif match and not dry_run and not _in_use(store, match[1]):
                _remove_empty_folders(store, (folder, name))
    for name, keys in list(_leases(store)):
        if keys is None and not dry_run:
            with suppress(FileNotFoundError):
                store.fs.rm_file(store.url("leases", name))
    return removals


def _is_link(store: Store, *parts: str) -> bool:
    return store.local and store.fs.islink(store.url(*parts))


def _remove_empty_folders(store: Store, folder: tuple[str, ...]) -> None:
    if store.local:
        for path, _, _ in os.walk(store.url(*folder), topdown=False):
            with suppress(OSError):
                store.fs.rmdir(path)
