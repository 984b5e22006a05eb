"""Computing the steps of a plan that the store lacks, as a Dask graph."""

import threading
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import xarray as xr
from dask import threaded
from dask.utils import format_bytes

from sarflow.catalogs.recipe import ECHO, Step, blaming
from sarflow.pipeline import blocks, reduction
from sarflow.pipeline.datasets import BLOCK_BYTES, clear, open_dataset, write_dataset
from sarflow.pipeline.executor import Executor, machine_memory
from sarflow.pipeline.plan import Node, Watcher
from sarflow.pipeline.readers.screening import screening_for
from sarflow.pipeline.store import Entry, Store, StoreError, stamp
from sarflow.pipeline.tasks import StoredTasks
from sarflow.stages.contract import Tasks
from sarflow.stages.echo import ALIASED, IMPLAUSIBLE
from sarflow.stages.errors import InputError

if TYPE_CHECKING:
    from sarflow.pipeline.readers.source import EchoSource

_STEPS_AT_ONCE = 2
_WORKING_COPIES = 3  # of its inputs, that a stage is taken to hold


def _write_whole(
    url: str, compute: blocks.Compute, attributes: Mapping[str, Any], block_bytes: int
) -> list[str]:
    result = compute({})
    clear(url)  # Dask repeats the task of a lost worker, which may have begun to write
    write_dataset(result.assign_attrs(attributes), url, block_bytes)
    return result.attrs.get("notes", [])


def execute(
    nodes: dict[str, Node], recipe_name: str, store: Store, executor: Executor, watcher: Watcher
) -> None:
    """Give every node an entry. Steps that do not depend on each other run side by side."""
    missing = {name: node for name, node in nodes.items() if node.entry is None}
    if not missing:
        return
    store.create()
    if executor.distributed:
        from sarflow.pipeline.cluster import check_store

        check_store(executor.client, store)
    stopped = threading.Event()

    def task(node: Node) -> Callable[..., None]:
        def compute(*_: None) -> None:
            watcher.starting(node)
            started = time.perf_counter()
            with executor.progress.task(node.name):
                _compute(node, nodes, recipe_name, store, executor, stopped)
            node.seconds = time.perf_counter() - started
            watcher.finished(node)

        return compute

    graph = {
        name: (task(node), *(each for each in node.inputs if each in missing))
        for name, node in missing.items()
    }
    pool = ThreadPoolExecutor(_STEPS_AT_ONCE)
    try:
        threaded.get(graph, list(graph), pool=pool)
    except Exception as error:
        stopped.set()
        pool.shutdown(cancel_futures=True)  # a step that is under way still gets to commit
        echo = nodes[ECHO].entry if ECHO in nodes else None
        doubts = _doubts(echo.manifest.get("notes", [])) if echo else []
        if doubts and isinstance(error, ValueError | ArithmeticError | MemoryError):
            raise InputError(
                f"{str(error).rstrip('.')}. The input may be the cause. {' '.join(doubts)}"
            ) from error
        raise
    finally:
        stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _compute(
    node: Node,
    nodes: dict[str, Node],
    recipe_name: str,
    store: Store,
    executor: Executor,
    stopped: threading.Event,
) -> None:
    details: dict[str, Any] = {"step": node.name, "recipe": recipe_name, "identity": node.identity}
    with store.attempt(node.entry_name) as url:
        if not isinstance(node.work, Step):
            notes = _read(node.work, url, stamp(details | {"files": node.work.names}), executor)
        else:
            inputs = [entry for name in node.inputs if (entry := nodes[name].entry)]
            call = blocks.StageCall(node.work, tuple(entry.url for entry in inputs))
            tasks = StoredTasks(node, store, executor, stopped)
            with _kept_whole(inputs, store), blaming(f"stage '{node.name}'"):
                notes = _run_stage(call, url, stamp(details), tasks, executor)
            details["parts"] = tasks.parts()
            for text in notes:
                if text.startswith(ALIASED):
                    executor.progress.message(f"Warning: {text}")  # now, and not after a long run
        node.entry = store.commit(node.entry_name, url, details | {"notes": notes}, replace=node.replaces)


@contextmanager
def _kept_whole(inputs: list[Entry], store: Store) -> Iterator[None]:
    """Refuse a result whose inputs were harmed meanwhile: a lost chunk reads as NaN, without a word."""

    def check(*, thorough: bool) -> None:
        for entry in inputs:
            if damage := store.damage(entry, thorough=thorough):
                raise StoreError(
                    f"{entry.url}: it was damaged during the run ({damage}). Run again to compute it anew."
                ) from None

    try:
        yield
    except Exception as error:
        check(thorough="checksum" in str(error))
        raise
    check(thorough=False)


def _run_stage(
    call: blocks.StageCall, url: str, attributes: dict[str, Any], tasks: Tasks, executor: Executor
) -> list[str]:
    name = call.step.name
    loaded = call.step.stage.load()
    inputs = [open_dataset(each) for each in call.urls]
    size = sum(each.nbytes for each in inputs)
    block_bytes = executor.block_bytes()
    overlap = loaded.needs.overlap
    if inputs and overlap and not any(dim in inputs[0].dims for dim in overlap):
        raise InputError(
            f"its `overlap` names '{next(iter(overlap))}', which its first input lacks. "
            f"Name one of: {', '.join(map(str, inputs[0].dims))}."
        )
    if inputs and (dim := blocks.split_dim(inputs[0], loaded.needs.whole)):
        cut = _InBlocks(call, inputs, dim, executor)
        run = cut.joined if loaded.needs.reduce is None else cut.reduced
        if (result := run(url, attributes)) is not None:
            return result.attrs.get("notes", [])
    # A stage that spreads its own work runs here, and sends that work out.
    memory = machine_memory() if loaded.takes_tasks else executor.task_memory()
    if size * _WORKING_COPIES > memory and not loaded.needs.lazy:
        reason = f" ({loaded.needs.needs_whole.rstrip('.')})" if loaded.needs.needs_whole else ""
        raise InputError(
            f"it must hold its inputs whole{reason}, and needs about {format_bytes(size * _WORKING_COPIES)}, but has "
            f"{format_bytes(memory)}. Raise --memory-limit, use a larger machine, or cut the echo down."
        )
    if loaded.takes_tasks:
        return _write_whole(url, partial(call, tasks=tasks), attributes, block_bytes)
    return executor.map(_write_whole, [url], call, attributes, block_bytes, name=name)[0]


class _InBlocks:
    """A stage cut along one dimension. Each way to run it returns None if one block would do."""

    def __init__(
        self, call: blocks.StageCall, inputs: list[xr.Dataset], dim: Hashable, executor: Executor
    ) -> None:
        self.call = call
        self.inputs = inputs
        self.dim = dim
        self.executor = executor
        self.size = inputs[0].sizes[dim]
        self.margin = call.needs.overlap.get(str(dim), 0)
        self.block_bytes = executor.block_bytes()

    def joined(self, url: str, attributes: dict[str, Any]) -> xr.Dataset | None:
        """Each task writes its block of the result. Returns the small variables."""
        compute: blocks.Compute = self.call
        if self.margin:
            compute = blocks.Overlapped(self.call, self.dim, self.size, self.margin)
        length = blocks.probe_length(self.inputs[0], self.dim, self.block_bytes)
        layout = blocks.Blocks.create(
            url,
            self._first(blocks.probe, compute, self.dim, length),
            self.dim,
            self.size,
            input_bytes=sum(each.nbytes for each in self.inputs),
            block_bytes=self.block_bytes,
            margin=self.margin,
        )
        if layout is None:
            return None
        return layout.finish(self._each(blocks.write_block, layout.slices, compute, layout), attributes)

    def reduced(self, url: str, attributes: dict[str, Any]) -> xr.Dataset | None:
        """Tasks merge their blocks, and their results merge here."""
        input_bytes = sum(each.nbytes for each in self.inputs if self.dim in each.dims)
        if input_bytes <= self.block_bytes:
            return None
        length = blocks.block_length(input_bytes / self.size, self.block_bytes, self.margin)
        first, *others = blocks.cut(self.size, length)
        if not others:
            return None
        reducer = reduction.Reduction(self.call, self.dim, self.size)
        sample = self._first(reducer, [first])
        lots = reduction.lots(others, sample.nbytes, self.block_bytes)
        merged = reducer.merge([sample, *self._each(reducer, lots)])
        write_dataset(merged.assign_attrs(attributes), url, self.block_bytes)
        return merged

    def _first(self, function: Callable[..., Any], item: Any, *shared: Any) -> Any:
        return self.executor.map(function, [item], *shared, name=f"{self.call.step.name}_probe")[0]

    def _each(self, function: Callable[..., Any], items: list[Any], *shared: Any) -> list[Any]:
        with self.executor.progress.task("  blocks", len(items)) as advance:
            return self.executor.map(function, items, *shared, name=self.call.step.name, done=advance)


def _read(source: "EchoSource", url: str, attributes: dict[str, Any], executor: Executor) -> list[str]:
    """Copy the user's echo into the store, here: the workers need not see the user's files."""
    with source.open() as echo:
        screening = screening_for(echo)
        dim = screening.dim

        def load(selection: Mapping[Hashable, slice]) -> xr.Dataset:
            block = echo.isel(selection).compute()
            screening.take(block[screening.variable].values, selection.get(dim, slice(None)))
            return block

        def described() -> dict[str, Any]:
            notes = [*echo.attrs.get("notes", []), *screening.notes()]
            for text in _doubts(notes):
                executor.progress.message(f"Warning: {text}")  # now, and not after a long run
            return attributes | ({"notes": notes} if notes else {})

        block_bytes = executor.block_bytes() if executor.distributed else BLOCK_BYTES
        layout = None
        if echo.nbytes > block_bytes:
            sample = blocks.probe(load, dim, blocks.probe_length(echo, dim, block_bytes))
            layout = blocks.Blocks.create(
                url, sample, dim, echo.sizes[dim], input_bytes=0, block_bytes=block_bytes
            )
        if layout is None:
            whole = load({})
            write_dataset(whole.assign_attrs(final := described()), url, block_bytes)
            return final.get("notes", [])
        with executor.progress.task("  blocks", len(layout.slices)) as advance:
            remainders = []
            for rows in layout.slices:
                remainders.append(blocks.write_block(rows, load, layout))
                advance()
        layout.finish(remainders, final := described())
        return final.get("notes", [])


def _doubts(notes: list[str]) -> list[str]:
    return [text for text in notes if IMPLAUSIBLE in text]
