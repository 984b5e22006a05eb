"""`sarflow reproduce`."""

from typing import Any

from sarflow.pipeline.executor import Executor
from sarflow.pipeline.reproduce.run import Reproduction
from sarflow.pipeline.tables import Table
from sarflow.pipeline.terminal import Screen, progress_display


def reproduce(
    name: str | None, quick: bool, trials: int | None, store: str | None, cluster: dict[str, Any]
) -> dict[str, Any]:
    with progress_display() as progress, Executor(progress, **cluster, prefer_cluster=True) as executor:
        planned = Reproduction(name, quick, trials, store)
        planned.complete(executor)
    screen = Screen()
    summary = planned.summary()
    for study in planned.studies:
        rows = [[row.claim.heading, *row.cells(), row.verdict] for row in study.rows]
        header = ["claim", "published", "ours", "refined", "bound", "verdict"]
        screen.table(Table(f"{study.name}: {study.paper.credit}", header, rows))
        for addition in filter(None, dict.fromkeys(row.addition for row in study.rows)):
            screen.line(addition)
        for finding, verdict in summary["findings"][study.name].items():
            screen.line(f"{verdict + ':':<16}{finding}")
        screen.line()
    counts = ", ".join(f"{count} {verdict}" for verdict, count in summary["verdicts"].items())
    screen.line(f"Findings: {counts}. The report gives the reason for each.")
    screen.line(planned.effort())
    screen.line("Stages and trials: {computed} computed, {cached} cached.".format(**summary))
    if failed := [name for name, each in planned.experiments.items() if each.errors]:
        screen.line(f"These experiments failed: {', '.join(failed)}.")
    for key in ("csv", "report"):
        screen.line(f"{key + ':':<8}{summary[key]}")
    return summary | {"exit_status": int(bool(failed))}
