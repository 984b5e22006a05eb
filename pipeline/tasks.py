"""What a stage's argument `tasks` does in a run: it spreads work, and keeps parts in the store."""

import re
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from sarflow.pipeline.datasets import open_dataset, write_dataset
from sarflow.pipeline.executor import Executor, Shared
from sarflow.pipeline.plan import Node, part_name
from sarflow.pipeline.store import Store, stamp
from sarflow.stages.contract import Tasks

_PART_BLOCK_BYTES = (
    2**23
)  # gives small chunks: Zarr holds ten at once, twice over, beside the task's own data
_LEAST_TASK_SECONDS = 0.2
_FIRST_TASKS = 16  # for each thread, until the time of an item is known


@dataclass(frozen=True)
class KeptParts(Tasks):
    """Keeps a stage's parts in the store. It travels to workers, so that no part passes through the client."""

    node: Node
    store: Store
    stopped: threading.Event | None  # only within one process
    prefix: str = ""

    def part(self, name: str) -> Tasks:
        return replace(self, prefix=f"{self.prefix}{name}.") if name else self

    def recall(self, name: str) -> xr.Dataset | None:
        entry = self.store.entry(part_name(self.node, self.prefix + name))
        if entry is None or self.node.forced or self.store.damage(entry, thorough=True):
            return None
        return open_dataset(entry.url)

    def keep(self, name: str, make: Callable[[], xr.Dataset]) -> None:
        entry_name = part_name(self.node, self.prefix + name)
        details = {"step": f"{self.node.name}.{self.prefix}{name}", "identity": self.node.identity}
        with self.store.attempt(entry_name) as url:
            write_dataset(make().assign_attrs(stamp(details)), url, _PART_BLOCK_BYTES)
            replaces = self.node.forced or bool(self.store.entry(entry_name))
            self.store.commit(entry_name, url, details, replace=replaces)
        if self.stopped and self.stopped.is_set():
            raise KeyboardInterrupt


class StoredTasks(Tasks):
    """Spreads a stage's own work over the executor, and keeps its parts in the store."""

    def __init__(self, node: Node, store: Store, executor: Executor, stopped: threading.Event) -> None:
        self.node = node
        self.store = store
        self.executor = executor
        self.stopped = stopped
        self._kept = KeptParts(node, store, None if executor.distributed else stopped)
        self._item_seconds: dict[str, float] = {}  # as last measured, by function

    def share(self, value: Any) -> Any:
        return Shared(value)

    def map(self, function: Callable[..., Any], items: Iterable[Any], *shared: Any) -> list[Any]:
        if self.stopped.is_set():
            raise KeyboardInterrupt
        items = list(items)
        name = getattr(function, "__name__", "task").strip("_")
        # Quick items share a task, since each task costs the cluster some milliseconds.
        count = len(items)
        if self.executor.distributed:
            threads = self.executor.threads()
            worthwhile = (
                count * self._item_seconds.get(name, 0) / _LEAST_TASK_SECONDS or _FIRST_TASKS * threads
            )
            count = min(count, max(int(worthwhile), threads))
        lots = [items[first::count] for first in range(count)]
        with self.executor.progress.task(f"  {name.replace('_', ' ')}", count) as advance:
            done = self.executor.map(
                _timed_lot, lots, function, *shared, name=f"{self.node.name}_{name}", done=advance
            )
        if items:
            self._item_seconds[name] = sum(seconds for _, seconds in done) / len(items)
        return [done[index % count][0][index // count] for index in range(len(items))]

    def warn(self, text: str) -> None:
        self.executor.progress.message(f"Warning: {text}")

    def part(self, name: str) -> Tasks:
        return self._kept.part(name)

    def recall(self, name: str) -> xr.Dataset | None:
        return self._kept.recall(name)

    def keep(self, name: str, make: Callable[[], xr.Dataset]) -> None:
        self._kept.keep(name, make)

    def parts(self) -> list[str]:
        """The names of all that the stage has kept, here or on workers, in natural order."""
        before, after = part_name(self.node, "*").split("*")
        entries = [
            name for name in self.store.names("results") if name.startswith(before) and name.endswith(after)
        ]
        names = [name[len(before) : -len(after)] for name in entries]
        return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(9), name))


def _timed_lot(items: list[Any], function: Callable[..., Any], *shared: Any) -> tuple[list[Any], float]:
    started = time.perf_counter()
    return [function(item, *shared) for item in items], time.perf_counter() - started
