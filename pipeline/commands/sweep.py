"""`sarflow sweep`."""

from pathlib import Path
from typing import Any

from sarflow.catalogs.sweep import Sweep
from sarflow.catalogs.text import parse_setting
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.store import Store
from sarflow.pipeline.sweep import Options, SweepRun, TrialError
from sarflow.pipeline.sweeps.overview import overview_table
from sarflow.pipeline.sweeps.table import summary_rows
from sarflow.pipeline.tables import csv_text
from sarflow.pipeline.terminal import Screen, progress_display
from sarflow.stages.errors import InputError

_FAILURES_LISTED = 1000


def sweep(
    name: str,
    settings: list[str],
    counts: dict[str, int | None],
    options: dict[str, Any],
    dry_run: bool,
    csv: str | None,
    store: str | None,
    cluster: dict[str, Any],
) -> dict[str, Any]:
    changes = dict(map(parse_setting, settings)) | {
        key: value for key, value in counts.items() if value is not None
    }
    planned = SweepRun(Sweep.load(name, changes), Store(store), changes)
    screen = Screen()
    if csv and (not Path(csv).parent.is_dir() or Path(csv).is_dir()):
        raise InputError(f"--csv {csv}: no file can be written there. Name a file in a folder that exists.")
    if dry_run:
        planned.look_up(Options(**options))
        screen.line("{cached} trials are cached, and {pending} are to compute.".format(**planned.summary()))
        return planned.summary()

    try:
        with progress_display() as progress, Executor(progress, **cluster, prefer_cluster=True) as executor:
            result = planned.complete(executor, Options(**options))
    except TrialError as error:
        Screen(errors=True).line(f"error: {error}")
        return planned.summary() | {"failures": planned.failures(_FAILURES_LISTED), "exit_status": 1}
    screen.table(overview_table(result))
    summary = planned.summary()
    if csv:
        Path(csv).write_bytes(csv_text(summary_rows(result)).encode("utf-8-sig"))
        summary["csv"] = csv
    screen.line("Trials: {computed} computed, {cached} cached, {failed} failed.".format(**summary))
    if summary["failed"]:
        screen.line("The report lists failed trials, each with its command. --retry-failed runs them again.")
    for key in ("result", "csv", "report"):
        screen.line(f"{key + ':':<8}{summary[key]}")
    return summary | {"failures": planned.failures(_FAILURES_LISTED)}
