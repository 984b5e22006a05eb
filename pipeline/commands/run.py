"""`sarflow run`."""

from typing import Any

from sarflow.catalogs.sources import own_digest
from sarflow.catalogs.text import parse_setting
from sarflow.pipeline.assistant import assisted, importing
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.run import RESULTS, Run
from sarflow.pipeline.store import INDEX, REPORTS
from sarflow.pipeline.tables import Table, estimates_table, scalar_table
from sarflow.pipeline.terminal import Screen, progress_display

_CONVENTIONS = (
    "If that is a surprise, look for thin lines in the report's picture of 'compress', and check input.dims, "
    "input.chirp and input.conjugate."
)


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
    with importing():
        planned = Run.plan(recipe, inputs or None, dict(map(parse_setting, settings)), store, until)
    screen = Screen()
    results = [alias for alias, step in RESULTS.items() if step in planned.nodes] + list(planned.nodes)
    exports = list(dict.fromkeys(exports))
    for file in exports:
        from sarflow.pipeline.export import destination, results_for  # a cached run imports no xarray

        results_for(destination(file, overwrite), results)
    if dry_run:
        planned.look_up(rerun_from)
        rows = [
            [name, "to compute" if node.reason else "cached", node.reason or ""]
            for name, node in planned.nodes.items()
        ]
        screen.table(Table("", ["stage", "status", "why"], rows))
        return planned.summary()

    with assisted(planned, rerun=bool(rerun_from)) as watcher, planned.held():
        with progress_display() as progress, Executor(progress, **cluster) as executor:
            planned.complete(executor, rerun_from, watcher=watcher)
        return _hand_over(planned, screen, exports, overwrite)


def _hand_over(planned: Run, screen: Screen, exports: list[str], overwrite: bool) -> dict[str, Any]:
    rows = [
        [name, f"computed in {node.seconds:.1f} s" if node.reason else "cached"]
        for name, node in planned.nodes.items()
    ]
    screen.table(Table("", ["stage", "status"], rows))
    tables, flags = _answer(planned)
    for table in tables:
        screen.table(Table(*table))
    for sentence in flags:
        screen.line(sentence)
    for step, text in planned.notes():
        screen.line(f"Note from {step}: {text}")
        if planned.source and "compress" in planned.nodes and _found_nothing(text):
            screen.line(_CONVENTIONS)
    summary = planned.summary()
    for name in ("estimates", "image", "report"):
        if summary[name]:
            screen.line(f"{name + ':':<11}{summary[name]}")
    written = []
    if summary["report"]:
        screen.line(f"all runs:  {planned.store.url(REPORTS, INDEX)}")
    for file in exports:
        from sarflow.pipeline.export import export

        written.append(str(export(planned.tree(), file, overwrite=overwrite)))
        screen.line(f"exported:  {written[-1]}")
    return summary | {"exports": written}


def _answer(planned: Run) -> tuple[list[Any], list[str]]:
    """The tables of image quality and of the estimates, and a sentence for each flag."""
    measure, estimate = planned.path("measure"), planned.path("estimate") or planned.path("frames")
    request = [measure, estimate, own_digest(__name__)]
    if kept := planned.memos.recall("tables", request):
        return kept
    from sarflow.pipeline.datasets import open_dataset

    quality = None
    if measure:
        measures = open_dataset(measure)
        quality = scalar_table("Image quality", measures[sorted({"entropy", "contrast"} & set(measures))])
    estimates, flags = estimates_table(open_dataset(estimate)) if estimate else (None, [])
    answer = [table for table in (quality, estimates) if table], flags
    planned.memos.keep("tables", request, answer)
    return answer


def _found_nothing(note: str) -> bool:
    from sarflow.stages.estimates import NO_TARGET, STOPPED

    return note.startswith((NO_TARGET, STOPPED))
