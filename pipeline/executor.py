"""Where tasks run: on local threads, on a local cluster, or on a cluster that the user names."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from sarflow.pipeline.memory import BLOCK_BYTES, machine_memory
from sarflow.pipeline.progress import Progress
from sarflow.stages.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

    from sarflow.pipeline.workers import Workers

_TRIES = 4  # of a map whose shared values were lost with their workers
_BLOCKS_IN_MEMORY = 16  # a worker's memory, in blocks: a task holds several copies of one


@dataclass
class Shared:
    """A value that was, or will be, sent to the workers once.

    It travels in this wrapper: Dask weighs what it scatters, and would read a lazy dataset whole to do so.
    """

    value: Any
    future: Any = None


class Call:
    """A function and its arguments, hidden from Dask, which would search every container for keys."""

    def __init__(self, function: Callable[..., Any], arguments: Iterable[Any]) -> None:
        self.function = function
        self.arguments = [Shared if isinstance(each, Shared) else each for each in arguments]

    def __call__(self, *shared: Shared) -> Any:
        values = (each.value for each in shared)
        return self.function(*(next(values) if each is Shared else each for each in self.arguments))


class Executor:
    """Starts or joins a cluster only when there is something to compute."""

    def __init__(
        self,
        progress: Progress,
        client: "Client | None" = None,
        scheduler: str | None = None,
        workers: int | None = None,
        memory_limit: str | int | None = None,
        *,
        prefer_cluster: bool = False,
    ) -> None:
        if (client is not None or scheduler) and (workers or memory_limit):
            raise InputError(
                "--workers and --memory-limit size a local cluster. Leave them out with --scheduler."
            )
        if workers is not None and not 1 <= workers <= 1024:
            raise InputError(f"--workers cannot be {workers}. Give a number from 1 to 1024.")
        self._memory_limit = None if memory_limit is None else _parse_size(memory_limit)
        self.progress = progress
        self._given = client
        self._scheduler = scheduler
        self._worker_count = workers
        self.distributed = bool(client is not None or scheduler or workers or memory_limit or prefer_cluster)
        self._workers: Workers | None = None
        self._lock = threading.Lock()
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def workers(self) -> "Workers":
        """The cluster's workers, of which one at least has taken a task."""
        from sarflow.pipeline.workers import (
            Workers,  # `distributed` is slow to import; a small run needs none
        )

        with self._lock:
            if self._workers is None:
                workers = self._cleanup.enter_context(Workers(self._join()))
                with workers.explained():
                    with suppress(KeyError):
                        self.progress.message(f"Dask dashboard: {workers.client.dashboard_link}")
                    workers.wait_for_one()
                self._workers = workers
            return self._workers

    @property
    def client(self) -> "Client":
        return self.workers.client

    def _join(self) -> "Client":
        from sarflow.pipeline import cluster

        if self._given is not None:
            return self._given
        if self._scheduler:
            return self._cleanup.enter_context(cluster.connect(self._scheduler))
        return self._cleanup.enter_context(cluster.start_local(self._worker_count, self._memory_limit))

    def threads(self) -> int:
        """How many tasks the cluster runs at once."""

        with self.workers.explained():
            return max(1, self.workers.threads())

    def task_memory(self) -> int:
        """The bytes that one task may use."""
        if not self.distributed:
            return machine_memory()
        with self.workers.explained():
            workers = self.workers.described().values()
        return min(
            ((each["memory_limit"] or machine_memory()) // each["nthreads"] for each in workers),
            default=2**30,
        )

    def block_bytes(self) -> int:
        return min(BLOCK_BYTES, self.task_memory() // _BLOCKS_IN_MEMORY)

    def map(
        self,
        function: Callable[..., Any],
        items: Iterable[Any],
        *shared: Any,
        name: str,
        done: Callable[[], None] | None = None,
    ) -> list[Any]:
        """`function(item, *shared)` for each item, as Dask tasks called `name`. `done` hears of each."""
        calls = [Call(function, (item, *shared)) for item in items]
        large = [each for each in shared if isinstance(each, Shared)]
        if not self.distributed:
            return _on_threads(calls, large, name, done)
        from distributed.comm import CommClosedError  # raised if a worker dies while a value is sent to it

        with self.workers.explained():
            for _ in range(_TRIES):
                try:
                    return self._on_cluster(calls, large, name, done)
                except (CancelledError, CommClosedError):
                    if self.client.status != "running":
                        raise
                    for each in large:
                        each.future = None
            raise _lost_workers(name)

    def _on_cluster(
        self, calls: list[Call], large: list[Shared], name: str, done: Callable[[], None] | None
    ) -> list[Any]:
        from distributed import KilledWorker, as_completed

        client = self.client
        batch = os.urandom(6).hex()
        for each in large:
            if each.future is None:
                each.future = self.workers.scatter(Shared(each.value))
        values = [each.future for each in large]
        futures = [
            self.workers.submit(call, *values, key=(f"{name}-{batch}", index))
            for index, call in enumerate(calls)
        ]
        try:
            for future in as_completed(futures, loop=client.loop):
                if future.status != "finished":
                    future.result()
                if done:
                    done()
            return client.gather(futures)
        except BaseException as error:
            if client.status == "running":
                client.cancel(futures)
            if isinstance(error, KilledWorker):
                raise _lost_workers(name) from None
            raise


def _lost_workers(name: str) -> ChildProcessError:
    return ChildProcessError(
        f"'{name}' ended its worker again and again: out of memory, or a crash in compiled code. "
        "Give the workers more memory, or see their logs."
    )


def _on_threads(
    calls: list[Call], values: list[Shared], name: str, done: Callable[[], None] | None
) -> list[Any]:
    def task(call: Call) -> Callable[[], Any]:
        def run() -> Any:
            result = [call(*values)]
            if done:
                done()
            return result

        return run

    from dask import get, threaded  # a cached run needs none

    graph = {(name, index): (task(call),) for index, call in enumerate(calls)}
    scheduler: Any = threaded.get if len(calls) > 1 else get
    return [result for [result] in scheduler(graph, list(graph))]


def _parse_size(size: str | int) -> int:
    from dask.utils import parse_bytes

    try:
        parsed = parse_bytes(size)
    except ValueError:
        parsed = 0
    if parsed < 2**28:
        raise InputError(
            f"--memory-limit cannot be {size!r}. Give each worker's memory, 300MB or more, as 4GB."
        )
    return parsed
