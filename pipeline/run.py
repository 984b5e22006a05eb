"""One run of a recipe, from its plan to its report.

A cached run needs no numerical library, so the modules that bring one are imported where they are used.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sarflow.catalogs.keys import flatten
from sarflow.catalogs.recipe import INPUT, Recipe, Step
from sarflow.catalogs.sources import own_digest
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.leases import lease
from sarflow.pipeline.memos import Memos
from sarflow.pipeline.plan import Node, Watcher, look_up, part_name, plan_nodes
from sarflow.pipeline.progress import Progress
from sarflow.pipeline.store import REPORTS, Store, StoreError, content_key
from sarflow.stages.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from sarflow.pipeline.readers.source import EchoSource, Input

RESULTS = {"estimates": "estimate", "image": "image"}  # what a run promises, and the step that makes it
_CHECKS_KEPT = 200  # of steps, for each recipe
_SMALL_BYTES = 2**20


@dataclass
class Run:
    recipe: Recipe
    source: EchoSource | None
    store: Store
    nodes: dict[str, Node]
    settings: dict[str, Any] = field(default_factory=dict)
    report: str | None = None

    @classmethod
    def plan(
        cls,
        recipe: str | Path,
        given: Input | None,
        settings: Mapping[str, Any],
        store: str | os.PathLike[str] | None,
        until: str | None = None,
    ) -> Run:
        loaded = Recipe.load(recipe).with_settings(settings)
        source = None
        if given is not None or INPUT in loaded.tables:
            from sarflow.pipeline.readers.source import EchoSource

            source = EchoSource.of(given, loaded)
        opened = Store(store)
        loaded.checked.update(Memos(opened).recall(*_checks_memo(loaded)) or {})
        nodes = plan_nodes(loaded, source, RESULTS.get(until or "", until))
        return cls(loaded, source, opened, nodes, flatten(settings))

    @property
    def memos(self) -> Memos:
        return Memos(self.store)

    @cached_property
    def report_code(self) -> str:
        """A hash of the report's source, under which its page and its sections are kept."""
        return own_digest("sarflow.pipeline.report.run")

    def look_up(self, rerun_from: str | None = None) -> None:
        look_up(self.nodes, self.store, RESULTS.get(rerun_from or "", rerun_from))

    def held(self) -> AbstractContextManager[None]:
        """While this lasts, `cache prune` leaves the run's results alone."""
        return lease(self.store, (node.key for node in self.nodes.values()))

    def complete(
        self,
        executor: Executor,
        rerun_from: str | None = None,
        *,
        report: bool = True,
        watcher: Watcher | None = None,
    ) -> None:
        """Compute what the store lacks, and write the report."""
        watcher = watcher or Watcher()
        with self.held():
            self.look_up(rerun_from)
            for node in self.nodes.values():
                if node.entry:
                    watcher.finished(node)
            if not all(node.entry for node in self.nodes.values()):
                from sarflow.pipeline.execute import execute

                execute(self.nodes, self.recipe.name, self.store, executor, watcher)
            self._keep_checks()
            if report:
                self.write_report(executor.progress, watcher)

    def path(self, step: str) -> str | None:
        entry = self.nodes[step].entry if step in self.nodes else None
        return entry.url if entry else None

    def parts(self, node: Node) -> dict[str, str]:
        """Where the datasets lie that a stage kept along its way."""
        names = node.entry.manifest.get("parts", []) if node.entry else []
        return {name: entry.url for name in names if (entry := self.store.entry(part_name(node, name)))}

    def notes(self) -> list[tuple[str, str]]:
        """Each stage's notes, as (stage, sentence)."""
        return [
            (name, text)
            for name, node in self.nodes.items()
            if node.entry
            for text in node.entry.manifest["notes"]
        ]

    def tree(self) -> xr.DataTree:
        import xarray as xr

        from sarflow.pipeline.datasets import open_dataset
        from sarflow.pipeline.result import Result

        def opened(url: str) -> xr.Dataset:
            # Small results are read now: they print as numbers, and outlive the cluster and the store.
            dataset = open_dataset(url)
            return dataset.load() if dataset.nbytes < _SMALL_BYTES else open_dataset(url, dask=True)

        children = {name: opened(node.entry.url) for name, node in self.nodes.items() if node.entry}
        children |= {alias: children[step] for alias, step in RESULTS.items() if step in children}
        for node in self.nodes.values():
            children |= {f"{node.name}.{name}": opened(url) for name, url in self.parts(node).items()}
        root = xr.Dataset(
            attrs={"recipe": self.recipe.name, "report": self.report, "stages": self.summary()["stages"]}
        )
        return Result.from_dict({"/": root, **children})

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        stages = [
            {
                "name": node.name,
                "status": "cached" if node.reason is None else "computed" if node.entry else "pending",
                "path": self.path(node.name),
                "reason": node.reason,
                "parts": self.parts(node),
            }
            for node in self.nodes.values()
        ]
        results = {alias: self.path(step) for alias, step in RESULTS.items()}
        notes = [text for _, text in self.notes()]
        return {
            "recipe": self.recipe.name,
            "stages": stages,
            **results,
            "report": self.report,
            "notes": notes,
        }

    def _keep_checks(self) -> None:
        memo = _checks_memo(self.recipe)
        if self.recipe.checked.keys() - (self.memos.recall(*memo) or {}).keys():
            self.memos.keep(*memo, dict(list(self.recipe.checked.items())[-_CHECKS_KEPT:]))

    def write_report(self, progress: Progress, watcher: Watcher | None = None) -> None:
        shown = [self.recipe.description, self.source and self.source.names, self.report_code]
        name = f"run-{self.recipe.name}-{content_key([shown, [self.path(step) for step in self.nodes]])}.html"
        if watcher:
            with progress.task("report"):
                watcher.wait()
        if not self.store.fs.exists(self.store.url(REPORTS, name)):
            from sarflow.pipeline.report.index import Listing, publish
            from sarflow.pipeline.report.run import run_report

            with progress.task("report"):
                page = run_report(self)
            origin = self.source.label if self.source else "simulation"
            if "image" not in self.nodes:
                origin += f", until {next(reversed(self.nodes))}"
            try:
                publish(
                    self.store,
                    name,
                    page,
                    Listing("run", self.recipe.name, origin, self.settings, self._values()),
                )
            except (InputError, StoreError) as error:
                progress.message(f"No report was written. {error}")
                return
        self.report = self.store.url(REPORTS, name)

    def _values(self) -> dict[str, Any]:
        """Every method and parameter, by its key."""
        values = {}
        for name, node in self.nodes.items():
            if isinstance(node.work, Step):
                values[name] = {"method": node.work.method, **node.work.values}
            else:
                values[INPUT] = node.identity["parameters"]
        return flatten(values)


def _checks_memo(recipe: Recipe) -> tuple[str, list[str]]:
    return "checks", [recipe.name, own_digest("sarflow.catalogs.recipe")]
