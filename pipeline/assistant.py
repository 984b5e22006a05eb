"""A second process for the command line, which draws the report while the stages are computed.

Compiling and drawing are most of a small run's time, and both hold Python's lock, so threads would not help.
The assistant only fills caches. Whatever it fails to do, the run does itself.
"""

import gc
import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection

from sarflow.catalogs.recipe import Step
from sarflow.pipeline.plan import Node, Watcher
from sarflow.pipeline.progress import Progress
from sarflow.pipeline.run import Run

_BACKPROJECTION = "sarflow.stages.kernels.backprojection"
_POINT_RESPONSE = "sarflow.stages.kernels.point_response"
_IMAGING = "sarflow.stages.image."


@contextmanager
def importing() -> Iterator[None]:
    """Spare the garbage collector what libraries make as they are imported: a tenth of a short run's time."""
    modules = len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules:
            gc.freeze()
        gc.enable()


@contextmanager
def assisted(run: Run, *, rerun: bool) -> Iterator[Watcher]:
    """An assistant, if the run has anything to compute and can have one."""
    stored = [run.store.entry(node.entry_name) for node in run.nodes.values()] if _can_fork(run) else None
    assistant = None
    if stored is not None and (rerun or not all(stored)):
        with importing():
            import_module("dask.array")  # or xarray would import it in each process, with its first variable
        with suppress(OSError):  # the system allows no more processes
            assistant = Assistant(run, compiles=_BACKPROJECTION in sys.modules and not any(stored))
    try:
        yield assistant or Watcher()
    finally:
        if assistant:
            assistant.dismiss()


def _can_fork(run: Run) -> bool:
    """Forking spares the assistant the imports. It must be safe, and worth it."""
    safe = sys.platform == "linux" and threading.active_count() == 1 and run.store.local
    return safe and len(os.sched_getaffinity(0)) > 1 and "matplotlib" not in sys.modules


class Assistant(Watcher):
    """With `compiles`, it first compiles kernels that a run needs late: the backprojector, then a fit's last."""

    def __init__(self, run: Run, *, compiles: bool) -> None:
        context = multiprocessing.get_context("fork")
        news, self._news = context.Pipe(duplex=False)
        self._compiled, compiled = context.Pipe(duplex=False)
        self._lock = threading.Lock()
        self._compiles = compiles
        self._process = context.Process(target=self._assist, args=(run, news, compiled), daemon=True)
        self._process.start()
        news.close()
        compiled.close()

    def starting(self, node: Node) -> None:
        if self._compiles and isinstance(node.work, Step) and node.work.stage.module.startswith(_IMAGING):
            self._compiled.poll(None)  # or both would compile the same kernel

    def finished(self, node: Node) -> None:
        with self._lock, suppress(OSError):
            self._news.send_bytes(node.name.encode())

    def wait(self) -> None:
        self._news.close()
        self._process.join()

    def dismiss(self) -> None:
        self._process.kill()

    def _assist(self, run: Run, news: Connection, compiled: Connection) -> None:
        """In the new process."""
        self._news.close()
        with suppress(BaseException):
            nowhere = os.open(os.devnull, os.O_WRONLY)
            for stream in (1, 2):
                os.dup2(nowhere, stream)
            with compiled, importing():
                if self._compiles:
                    sys.modules[_BACKPROJECTION].compile_kernels()
            if self._compiles and _POINT_RESPONSE in sys.modules:
                sys.modules[_POINT_RESPONSE].compile_kernels()
            _draw(run, news)
        os._exit(0)


def _draw(run: Run, news: Connection) -> None:
    with importing():
        from sarflow.pipeline.report.run import run_sections, warm_up

        warm_up()

    def wait_for(wanted: Node) -> None:
        while wanted.entry is None:
            node = run.nodes[news.recv_bytes().decode()]
            node.entry = run.store.entry(node.entry_name)

    run_sections(run, wait_for)
    run.write_report(Progress())
