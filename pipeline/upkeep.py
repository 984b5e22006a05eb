"""Looking after a store: opening, verifying and pruning its results."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from sarflow.pipeline.datasets import open_dataset
from sarflow.pipeline.leases import EXPIRY, in_use, leases
from sarflow.pipeline.report import index
from sarflow.pipeline.store import (
    MANIFEST,
    MARKER,
    MEMOS,
    REPORTS,
    SWEEPS,
    Store,
    StoreError,
    require_known_format,
)
from sarflow.stages.errors import InputError

_KEYED = re.compile(r".+-([0-9a-f]{20})(\.zarr|\.partial|\.html|\.json|\.csv)?")
_BATCH = re.compile(r"\d+-[0-9a-f]{12}\.json")
_ATTEMPT = re.compile(r"[0-9a-f]{12}\.(zarr|partial)")
_DRAFT = re.compile(r"[0-9a-f]{12}\.(partial|probe)")
_OUR_FILE = re.compile(
    r"([^/]+/)?(zarr\.json|c(/\d+)*|[^/]*[0-9a-f]{12}\.partial)|[^/]+/c(/\d+)*/[^/]+\.partial"
)


def require_store(store: Store) -> None:
    if store.read(MARKER) is None and not all(map(_DRAFT.fullmatch, store.names())):
        raise InputError(f"{store.location}: it is not a sarflow store. Name one with --store.")


def open_result(path: str, *, verified: bool) -> xr.Dataset:
    """A stored dataset, by the path or URL that a command printed.

    A lost chunk reads as NaN, and outside the store nothing would tell it from a true one: hence `verified`.
    """
    url = path.rstrip("/") if "://" in path else Path(path).resolve().as_posix()
    place = re.fullmatch(r"(.+)/(?:results/([^/]+-[0-9a-f]{20})/[^/]+|sweeps/[^/]+-[0-9a-f]{20})\.zarr", url)
    if place and (store := Store(place[1])).files(url) and verified:
        entry = store.entry(place[2]) if place[2] else None
        damage = (
            store.damage(entry, thorough=True) if entry and entry.url == url else store.dataset_damage(url)
        )
        if damage:
            raise InputError(
                f"{path}: it is damaged ({damage}). Run `sarflow cache prune`, then its recipe again."
            )
    try:
        dataset = open_dataset(path, dask=True)
    except (OSError, ValueError, KeyError, ImportError):
        raise InputError(
            f"{path}: it is no stored result. Give a .zarr path that `sarflow run` or `sarflow sweep` printed."
        ) from None
    require_known_format(dataset.attrs.get("sarflow_format", 0), path)
    return dataset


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
    for name in store.names(SWEEPS):
        if (match := _KEYED.fullmatch(name)) and match[2] == ".zarr":
            damage = store.dataset_damage(store.url(SWEEPS, name))
            if not (damage and in_use(store, match[1])):  # a live sweep replaces its result now and then
                findings[f"{SWEEPS}/{name}"] = damage
    return findings


def _trial_folders(store: Store) -> list[str]:
    names = filter(re.compile(r"trials-[0-9a-f]{20}").fullmatch, store.names(SWEEPS))
    return [name for name in names if not _is_link(store, SWEEPS, name)]


def _batches(store: Store) -> Iterator[tuple[str, str]]:
    for folder in _trial_folders(store):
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
        # The group's metadata goes first: what is half removed must not open.
        for name in () if dry_run else sorted(files, key=lambda name: name != "zarr.json"):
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
        if in_use(store, match[1]) or store.entry(name) != entry:
            continue
        had_manifest = store.read("results", name, MANIFEST) is not None
        if reason and had_manifest and not dry_run and not _withdraw(store, name, match[1]):
            continue
        for attempt in attempts:
            current = had_manifest and (entry is None or attempt == entry.manifest["data"])
            if (reason or not current) and not _is_link(store, "results", name, attempt):
                files = store.files(store.url("results", name, attempt))
                ours = {path: size for path, size in files.items() if not path or _OUR_FILE.fullmatch(path)}
                remove(("results", name, attempt), ours, reason if current and reason else "left over")
        if store.local and not dry_run and not in_use(store, match[1]):
            with suppress(OSError):
                store.fs.rmdir(store.url("results", name))

    def remove_if(stale: bool, key: str, *path: str, reason: str = "old") -> None:
        if stale and not in_use(store, key) and not _is_link(store, *path):
            files = store.files(store.url(*path))
            remove(
                path,
                {name: size for name, size in files.items() if not name or _OUR_FILE.fullmatch(name)},
                reason,
            )

    def is_old_file(*path: str) -> bool:
        return older_than is not None and _age(store, *path) >= older_than

    # A draft bears no key and lives for a moment, so only its age shows that its writer is gone.
    for place in [
        (),
        ("leases",),
        (REPORTS,),
        (MEMOS,),
        *((SWEEPS, folder) for folder in _trial_folders(store)),
    ]:
        for name in filter(_DRAFT.fullmatch, store.names(*place)):
            remove_if(_age(store, *place, name) > EXPIRY, "", *place, name, reason="left over")
    for folder, name in list(_batches(store)):
        damaged = store.read_json(SWEEPS, folder, name) is None
        stale = damaged or is_old_file(SWEEPS, folder, name)
        remove_if(stale, folder[-20:], SWEEPS, folder, name, reason="damaged" if damaged else "old")
    for folder in (SWEEPS, REPORTS, MEMOS):
        for name in store.names(folder):
            if (match := _KEYED.fullmatch(name)) and match[2] == ".partial":
                remove_if(True, match[1], folder, name, reason="left over")
            elif match and match[2] == ".zarr" and store.dataset_damage(store.url(folder, name)):
                remove_if(True, match[1], folder, name, reason="damaged")
            elif match and match[2] in (
                ".html",
                ".json",
            ):  # no lease names a report: its key is known at the end
                idle = is_old_file(folder, name) and all(keys is None for _, keys in leases(store))
                remove_if(idle, match[1], folder, name)
            elif match and match[2]:
                dated = (folder, name, "zarr.json") if match[2] == ".zarr" else (folder, name)
                remove_if(is_old_file(*dated), match[1], folder, name)
            elif match and not dry_run and not in_use(store, match[1]):
                _remove_empty_folders(store, (folder, name))
    for name, keys in list(leases(store)):
        if keys is None and not dry_run:
            with suppress(FileNotFoundError):
                store.fs.rm_file(store.url("leases", name))
    if not dry_run and any(each.path.startswith(f"{REPORTS}/") for each in removals):
        with suppress(StoreError):  # the disk may still be full
            index.refresh(store)
    return removals


def _withdraw(store: Store, name: str, key: str) -> bool:
    """Take a result's manifest away, unless a run that has just begun may have seen it.

    A run writes its lease and then reads manifests. Here the order is the reverse, so one sees the other.
    """
    manifest = store.read("results", name, MANIFEST)
    with suppress(FileNotFoundError):
        store.fs.rm_file(store.url("results", name, MANIFEST))
    if not in_use(store, key):
        return True
    if manifest:
        store.write("results", name, MANIFEST, content=manifest, replace=False)
    return False


def _age(store: Store, *parts: str) -> float:
    """Seconds since a file was written; negative if it is gone."""
    try:
        return max(0.0, time.time() - store.fs.modified(store.url(*parts)).timestamp())
    except FileNotFoundError:
        return -1.0


def _is_link(store: Store, *parts: str) -> bool:
    return store.local and store.fs.islink(store.url(*parts))


def _remove_empty_folders(store: Store, folder: tuple[str, ...]) -> None:
    if store.local:
        for path, _, _ in os.walk(store.url(*folder), topdown=False):
            with suppress(OSError):
                store.fs.rmdir(path)
