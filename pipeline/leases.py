"""Leases, by which a live run keeps `cache prune` away from its results."""

import os
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from sarflow.pipeline.store import Store
from sarflow.stages.errors import InputError

_RENEWAL, EXPIRY = 60.0, 900.0  # s
_LEASE = re.compile(r"[0-9a-f]{12}\.json")


@contextmanager
def lease(store: Store, keys: Iterable[str]) -> Iterator[None]:
    """While this lasts, pruning leaves everything under these keys alone."""
    name = f"{uuid.uuid4().hex[:12]}.json"
    stop = threading.Event()
    holder = {
        "host": socket.gethostname(),
        "process_table": _process_table(),
        "process": os.getpid(),
        "started": psutil.Process().create_time(),
        "keys": sorted(keys),
    }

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
        with suppress(OSError, InputError), store.writing():
            store.fs.rm_file(store.url("leases", name))


def leases(store: Store) -> Iterator[tuple[str, list[str] | None]]:
    """Each lease's file name, with its keys, or None if its run has ended."""
    for name in store.names("leases"):
        if _LEASE.fullmatch(name) and (holder := store.read_json("leases", name)):
            yield name, holder["keys"] if _is_live(holder) else None


def _is_live(holder: dict[str, Any]) -> bool:
    renewed = time.time() - holder["renewed"] < EXPIRY
    if (holder["host"], holder.get("process_table")) != (socket.gethostname(), _process_table()):
        return renewed
    try:
        process = psutil.Process(holder["process"])
        # A suspended run renews nothing. Another start means that the id was reused, or that the clock was set.
        return process.status() != psutil.STATUS_ZOMBIE and (
            renewed or process.create_time() == holder["started"]
        )
    except psutil.Error:  # it is gone, or another user's and hidden
        return renewed and psutil.pid_exists(holder["process"])


def _process_table() -> str:
    """Where this process's id has its meaning. Containers, and machines too, may share a host name."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + str(
            Path("/proc/self/ns/pid").readlink()
        )
    except OSError:
        return ""


def in_use(store: Store, key: str) -> bool:
    return any(key in (keys or ()) for _, keys in leases(store))
