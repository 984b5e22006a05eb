"""`sarflow run`."""

from typing import Any

from sarflow.catalogs.text import parse_setting
from sarflow.pipeline.datasets import open_dataset
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.export import destination, export, results_for
from sarflow.pipeline.run import RESULTS, Run
from sarflow.pipeline.tables import Table, flags_apart, scalar_table, target_table, transposed
from sarflow.pipeline.terminal import Screen, progress_display
from sarflow.stages.estimates import NO_TARGET, STOPPED

_FEW_TARGETS = 3
_CONVENTIONS = (
    "If that is a surprise, look for thin lines in the report's picture of 'compress', and check input.dims, "
    "input.chirp and input.conjugate."
)
# The columns that are shown of many targets.
_BRIEF = ("target", "slant_range", "radial_", "along_track_", "relative_velocity", "snr_db")


def run(
    recipe: str,
    inputs: list[str] | None,
    settings: list[str],
    rerun_from: str | None,
    until: str | None,
    exports: list[str],
    overwrite: bool,
    dry_run: bool,
    store: str | None,
    cluster: dict[str, Any],
) -> dict[str, Any]:
    planned = Run.plan(recipe, inputs or None, dict(map(parse_setting, settings)), store, until)
    screen = Screen()
    results = [alias for alias, step in RESULTS.items() if step in planned.nodes]
    exports = list(dict.fromkeys(exports))
    for file in exports:
        results_for(destination(file, overwrite), results)
    if dry_run:
        planned.look_up(rerun_from)
        rows = [
            [name, "to compute" if node.reason else "cached", node.reason or ""]
            for name, node in planned.nodes.items()
        ]
        screen.table(Table("", ["stage", "status", "why"], rows))
        return planned.summary()

    with planned.held():
        with progress_display() as progress, Executor(progress, **cluster) as executor:
            planned.complete(executor, rerun_from)
        return _hand_over(planned, screen, exports, overwrite)


def _hand_over(planned: Run, screen: Screen, exports: list[str], overwrite: bool) -> dict[str, Any]:
    rows = [
        [name, f"computed in {node.seconds:.1f} s" if node.reason else "cached"]
        for name, node in planned.nodes.items()
    ]
    screen.table(Table("", ["stage", "status"], rows))
    if path := planned.path("measure"):
        measures = open_dataset(path)
        if table := scalar_table("Image quality", measures[sorted({"entropy", "contrast"} & set(measures))]):
            screen.table(table)
    if path := planned.path("estimate"):
        estimates = open_dataset(path)
        if table := target_table("Estimates", estimates):
            _show_estimates(screen, table)
        elif "target" not in estimates.dims and (table := scalar_table("Estimates", estimates)):
            screen.table(table)
    for step, text in planned.notes():
        screen.line(f"Note from {step}: {text}")
        if planned.source and text.startswith((NO_TARGET, STOPPED)):
            screen.line(_CONVENTIONS)
    summary = planned.summary()
    for name in ("estimates", "image", "report"):
        if summary[name]:
            screen.line(f"{name + ':':<11}{summary[name]}")
    written = []
    for file in exports:
        written.append(str(export(planned.tree(), file, overwrite=overwrite)))
        screen.line(f"exported:  {written[-1]}")
    return summary | {"exports": written}


def _show_estimates(screen: Screen, table: Table) -> None:
    table, flags = flags_apart(table)
    few = len(table.rows) <= _FEW_TARGETS
    shown = [index for index, name in enumerate(table.header) if few or name.startswith(_BRIEF)]
    brief = Table(
        table.title,
        [table.header[index] for index in shown],
        [[row[index] for index in shown] for row in table.rows],
    )
    screen.table(transposed(brief) if few else brief)
    for sentence in flags:
        screen.line(sentence)
