"""One sweep, from its plan to its report."""

import errno
import time
import uuid
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from sarflow.catalogs.keys import flatten
from sarflow.catalogs.sources import own_digest
from sarflow.catalogs.sweep import Sweep
from sarflow.pipeline.datasets import clear, open_dataset, write_dataset
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.leases import lease
from sarflow.pipeline.progress import Progress
from sarflow.pipeline.report.index import Listing, publish
from sarflow.pipeline.store import REPORTS, SWEEPS, Store, StoreError, content_key, stamp
from sarflow.pipeline.sweeps.journal import Journal
from sarflow.pipeline.sweeps.summary import rerun_command, result_dataset
from sarflow.pipeline.sweeps.table import summary_rows
from sarflow.pipeline.sweeps.trials import FAILED, PENDING, Outcome
from sarflow.pipeline.tables import csv_text
from sarflow.stages.errors import InputError

_SNAPSHOT_SECONDS = 3.0
_SNAPSHOT_SHARE = 0.03  # of the time, at most, goes into refreshing an unfinished result
_FAILURES_SHOWN = 10  # on the terminal
_FAILURES_REPORTED = 50


class TrialError(RuntimeError):
    """A trial failed in a sweep that was asked to stop at the first failure."""


@dataclass(frozen=True)
class Options:
    batch_size: int | None = None
    retry_failed: bool = False
    stop_on_failure: bool = False
    report: bool = True

    def __post_init__(self) -> None:
        if self.batch_size is not None and self.batch_size < 1:
            raise InputError(f"--batch-size cannot be {self.batch_size}. Give 1 or more trials.")


class SweepRun:
    def __init__(self, sweep: Sweep, store: Store, settings: Mapping[str, Any] | None = None) -> None:
        self.sweep = sweep
        self.settings = settings or {}  # what the caller changed, for the index
        self.store = store
        self.journal = Journal(sweep, store)
        self.key = content_key([self.journal.keys, sweep.methods, sweep.file.trials, sweep.file.quantities])
        self.name = f"{sweep.name}-{self.key}"
        self.path = store.url(SWEEPS, f"{self.name}.zarr")
        self.files: dict[str, str | None] = {"report": None, "csv": None}
        self.cached = self.computed = self._failures_shown = 0

    def look_up(self, options: Options) -> None:
        self.journal.load()
        if options.retry_failed:
            self.journal.forget_failures()
        self.cached = self.journal.status.size - self.journal.count(PENDING)

    def complete(self, executor: Executor, options: Options) -> xr.Dataset:
        """Compute the missing trials, and write the result, its CSV summary and its report."""
        with lease(self.store, [self.key, *(key for keys in self.journal.keys for key in keys)]):
            self.look_up(options)
            if self.journal.count(PENDING):
                self._compute(executor, options)
            try:
                result = self._publish()
                self._write_files(result, options.report)
            except (InputError, StoreError) as error:
                # A read-only or full store still serves a sweep whose finished result it holds.
                if not self._is_published(result := result_dataset(self.journal)):
                    raise
                executor.progress.message(f"No report was written. {error}")
        return result.assign_attrs(self.summary())

    def _is_published(self, result: xr.Dataset) -> bool:
        if self.store.dataset_damage(self.path):
            return False
        return open_dataset(self.path)["status"].values.tolist() == result["status"].values.tolist()

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        counts = {"computed": self.computed, "cached": self.cached, "failed": self.journal.count(FAILED)}
        return {"result": self.path, **self.files, **counts, "pending": self.journal.count(PENDING)}

    def failures(self, most: int) -> list[dict[str, Any]]:
        return [self._failure(*place) for place in sorted(self.journal.messages)[:most]]

    def _failure(self, method: int, cell: int, trial: int) -> dict[str, Any]:
        return {
            "method": self.sweep.methods[method],
            "cell": ", ".join(f"{key} = {value}" for key, value in self.sweep.cells[cell].values.items()),
            "trial": trial,
            "message": self.journal.messages[method, cell, trial],
            "command": rerun_command(self.sweep, method, cell, trial),
        }

    def _compute(self, executor: Executor, options: Options) -> None:
        from sarflow.pipeline.sweeps.dispatch import dispatch  # a cached sweep needs no `distributed`

        self.store.create()
        progress = executor.progress
        workers = executor.workers
        due = 0.0
        self._publish()
        progress.message(f"The result so far is at {self.path}")
        try:
            with (
                progress.task("trials", self.journal.count(PENDING)) as advance,
                closing(dispatch(workers, self.journal, options.batch_size)) as outcomes,
            ):
                for cell, outcome in outcomes:
                    self.journal.commit(cell, outcome)
                    self.computed += (count := sum(map(len, outcome.records.values())))
                    advance(count)
                    self._tell_of_failures(cell, outcome, progress, options.stop_on_failure)
                    if (started := time.monotonic()) >= due and self.journal.count(PENDING):
                        self._publish()
                        due = started + max(_SNAPSHOT_SECONDS, (time.monotonic() - started) / _SNAPSHOT_SHARE)
        except BaseException:
            with suppress(OSError, InputError):
                self._publish()
            raise

    def _tell_of_failures(self, cell: int, outcome: Outcome, progress: Progress, stop: bool) -> None:
        for method, records in outcome.records.items():
            for record in records:
                if record["status"] == FAILED and self._failures_shown < _FAILURES_SHOWN:
                    where = " ({cell})" if self.sweep.axes else ""
                    text = (
                        "Trial {trial} of {method}" + where + " failed in {message}\nRun it alone: {command}"
                    )
                    text = text.format(**self._failure(method, cell, record["trial"]))
                    if stop:
                        raise TrialError(text)
                    self._failures_shown += 1
                    if self._failures_shown == _FAILURES_SHOWN:
                        text += "\nFurther failures are only recorded."
                    progress.message(text)

    def _publish(self) -> xr.Dataset:
        """Put the result as it stands at its one path. It can always be made again from the journal."""
        details = {
            "sweep": self.sweep.name,
            "trials": self.journal.keys,
            "settings": self.sweep.cells[0].cases[0].settings,
        }
        result = result_dataset(self.journal).assign_attrs(stamp(details))
        store = self.store
        draft, old = (store.url(SWEEPS, f"{uuid.uuid4().hex[:12]}-{self.key}.partial") for _ in range(2))
        if not store.local:
            draft = f"memory://{uuid.uuid4().hex}"
        try:
            with store.writing():
                write_dataset(result, draft)
                if store.local:
                    with suppress(FileNotFoundError):
                        Path(self.path).rename(old)
                    try:
                        Path(draft).rename(self.path)
                    except OSError as error:
                        # A racing run was first, or NFS repeated a call that had succeeded.
                        if (
                            error.errno not in (errno.ENOTEMPTY, errno.EEXIST)
                            and not Path(self.path).exists()
                        ):
                            raise
                else:
                    store.upload(draft, self.path, last="status/")  # no status may claim too much
        finally:
            for leftover in (draft, old) if store.local else (draft,):
                with suppress(OSError):
                    clear(leftover)
        return result

    def _write_files(self, result: xr.Dataset, report: bool) -> None:
        self.store.write(
            REPORTS, f"{self.name}.csv", content=csv_text(summary_rows(result)).encode("utf-8-sig")
        )
        self.files["csv"] = self.store.url(REPORTS, f"{self.name}.csv")
        if report:
            shown = [
                self.key,
                self.journal.count(FAILED),
                self.sweep.file.description,
                own_digest("sarflow.pipeline.report.sweep"),
            ]
            name = f"sweep-{self.sweep.name}-{content_key(shown)}.html"
            if not self.store.fs.exists(self.store.url(REPORTS, name)):
                from sarflow.pipeline.report.sweep import sweep_report  # matplotlib is slow to import

                page = sweep_report(self.sweep, result, self.failures(_FAILURES_REPORTED))
                publish(self.store, name, page, self._listing())
            self.files["report"] = self.store.url(REPORTS, name)

    def _listing(self) -> Listing:
        sweep = self.sweep
        about = f"{sweep.file.trials} trials of {', '.join(sweep.methods)}"
        values = flatten(sweep.file.model_dump(exclude={"description", "snr_definition", "trials"}))
        settings = {key: value for key, value in flatten(self.settings).items() if key != "trials"}
        return Listing("sweep", sweep.name, about, settings, values)
