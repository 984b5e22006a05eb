"""One reproduction of some papers, from its plan to its report."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sarflow.catalogs.paper import Paper, find_papers
from sarflow.catalogs.sources import own_digest
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.report.index import Listing, publish
from sarflow.pipeline.reproduce.experiments import Results, plan_experiments
from sarflow.pipeline.reproduce.verdicts import VERDICTS, Row, check, findings
from sarflow.pipeline.store import Store, content_key
from sarflow.pipeline.tables import csv_text
from sarflow.stages.errors import InputError
from sarflow.stages.limits import MAX_TRIALS


@dataclass
class Study:
    """One paper, its experiments and the verdicts on its claims."""

    name: str
    paper: Paper
    experiments: dict[str, Results]
    rows: list[Row] = field(default_factory=list)

    @classmethod
    def plan(cls, path: Path, quick: bool, trials: int | None, store: str | None) -> "Study":
        paper = Paper.load(path)
        return cls(path.stem, paper, plan_experiments(paper, path, quick, trials, store))

    def counts(self) -> dict[str, int]:
        """How many findings have each verdict."""
        verdicts = list(findings(self.rows).values())
        return {verdict: verdicts.count(verdict) for verdict in VERDICTS}


class Reproduction:
    def __init__(self, name: str | None, quick: bool, trials: int | None, store: str | None) -> None:
        if trials is not None and not 1 <= trials <= MAX_TRIALS:
            raise InputError(f"--trials cannot be {trials}. Give a number from 1 to {MAX_TRIALS:,}.")
        self.quick = quick
        self.store = Store(store)
        self.studies = [Study.plan(path, quick, trials, store) for path in find_papers(name)]
        self.experiments = {
            f"{study.name}.{key}": each for study in self.studies for key, each in study.experiments.items()
        }
        self.files: dict[str, str] = {}

    def complete(self, executor: Executor) -> None:
        """Compute what the store lacks, judge every claim, and write the report and the CSV."""
        cached = [each.look_up() for each in self.experiments.values()]
        if not all(cached):
            # A store or a cluster that cannot be used is no one experiment's failure.
            self.store.create()
            _ = executor.client
        for number, (name, results) in enumerate(self.experiments.items(), 1):
            executor.progress.message(
                f"[{number}/{len(self.experiments)}] {name}: {results.experiment.title}"
            )
            results.complete(executor)
            for method, error in results.errors.items():
                executor.progress.message(f"'{method}' failed: {error}")
        for study in self.studies:
            study.rows = [check(claim, study.experiments) for claim in study.paper.claims]
        with executor.progress.task("report"):
            self._write_files()

    def effort(self) -> str:
        """How many trials stand behind the figures."""
        counts = sorted({each.trials for each in self.experiments.values() if each.trials})
        span = " to ".join(map(str, dict.fromkeys(counts[:1] + counts[-1:])))
        text = f"Sweeps used {span} trials in each cell." if counts else "No sweep was run."
        return text + " This is a quick run: scenes are smaller, and close verdicts may change." * self.quick

    def claims(self) -> list[dict[str, Any]]:
        """A record for each claim, with NaN for what it lacks."""
        return [
            {
                "paper": study.name,
                "source": row.claim.source,
                "finding": row.claim.finding or row.claim.text,
                "claim": row.claim.text,
                "units": row.claim.units,
                "published": row.published,
                "published_words": row.claim.words,
                "method": row.claim.methods[0] if row.claim.experiment else "",
                "ours": row.ours,
                "refined": row.refined,
                "bound": row.bound,
                "trials": row.trials,
                "verdict": row.verdict,
                "reason": row.reason,
                "basis": row.claim.basis,
                "addition": row.claim.addition,
            }
            for study in self.studies
            for row in study.rows
        ]

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        experiments = self.experiments.values()
        return {
            "quick": self.quick,
            "verdicts": {key: sum(study.counts()[key] for study in self.studies) for key in VERDICTS},
            "findings": {study.name: findings(study.rows) for study in self.studies},
            "computed": sum(each.computed for each in experiments),
            "cached": sum(each.cached for each in experiments),
            "failed": sum(bool(each.errors) for each in experiments),
            **self.files,
            "claims": [
                {
                    key: None if isinstance(value, float) and not math.isfinite(value) else value
                    for key, value in claim.items()
                }
                for claim in self.claims()
            ],
            "experiments": {name: each.summary() for name, each in self.experiments.items()},
        }

    def _write_files(self) -> None:
        shown = [
            self.quick,
            [(study.name, study.paper.model_dump()) for study in self.studies],
            [(each.paths(), each.errors) for each in self.experiments.values()],
            own_digest("sarflow.pipeline.reproduce.report"),
        ]
        names = {
            key: f"reproduce-{content_key(shown)}.{end}" for key, end in (("report", "html"), ("csv", "csv"))
        }
        self.files = {key: self.store.url("reports", name) for key, name in names.items()}
        if not all(map(self.store.fs.exists, self.files.values())):
            from sarflow.pipeline.reproduce.report import papers_report  # matplotlib is slow to import

            self.store.create()
            self.store.write("reports", names["csv"], content=csv_text(self.claims()).encode("utf-8-sig"))
            papers = ", ".join(study.name for study in self.studies)
            listing = Listing("reproduce", papers, self.effort(), {}, {})
            publish(self.store, names["report"], papers_report(self), listing)
