"""One run of a recipe, from its plan to its report."""

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from sarflow.catalogs.recipe import Recipe
from sarflow.catalogs.sources import own_digest
from sarflow.pipeline.datasets import open_dataset
from sarflow.pipeline.execute import execute
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.plan import Node, look_up, part_name, plan_nodes
from sarflow.pipeline.readers.source import EchoSource, Input
from sarflow.pipeline.store import Store, StoreError, content_key
from sarflow.pipeline.upkeep import lease
from sarflow.stages.errors import InputError

RESULTS = {"estimates": "estimate", "image": "image"}  # what a run promises, and the step that makes it


@dataclass
class Run:
    recipe: Recipe
    source: EchoSource | None
    store: Store
    nodes: dict[str, Node]
    report: str | None = None

    @classmethod
    def plan(
        cls,
        recipe: str | Path,
        given: Input | None,
        settings: Mapping[str, Any],
        store: str | os.PathLike[str] | None,
        until: str | None = None,
    ) -> "Run":
        loaded = Recipe.load(recipe).with_settings(settings)
        source = EchoSource.of(given, loaded)
        return cls(loaded, source, Store(store), plan_nodes(loaded, source, RESULTS.get(until or "", until)))

    def look_up(self, rerun_from: str | None = None) -> None:
        look_up(self.nodes, self.store, RESULTS.get(rerun_from or "", rerun_from))

    def held(self) -> AbstractContextManager[None]:
        """While this lasts, `cache prune` leaves the run's results alone."""
        return lease(self.store, (node.key for node in self.nodes.values()))

    def complete(self, executor: Executor, rerun_from: str | None = None, *, report: bool = True) -> None:
        """Compute what the store lacks, and write the report."""
        with self.held():
            self.look_up(rerun_from)
            execute(self.nodes, self.recipe.name, self.store, executor)
            if report:
                self._write_report(executor)

    def path(self, step: str) -> str | None:
        entry = self.nodes[step].entry if step in self.nodes else None
        return entry.url if entry else None

    def parts(self, node: Node) -> dict[str, str]:
        """Where the datasets lie that a stage kept along its way."""
        names = node.entry.manifest.get("parts", []) if node.entry else []
        return {name: entry.url for name in names if (entry := self.store.entry(part_name(node, name)))}

    def datasets(self, *, dask: bool = False) -> dict[str, xr.Dataset]:
        return {
            name: open_dataset(node.entry.url, dask=dask) for name, node in self.nodes.items() if node.entry
        }

    def notes(self) -> list[tuple[str, str]]:
        """Each stage's notes, as (stage, sentence)."""
        return [
            (name, text)
            for name, node in self.nodes.items()
            if node.entry
            for text in node.entry.manifest["notes"]
        ]

    def tree(self) -> xr.DataTree:
        children = self.datasets(dask=True)
        children |= {alias: children[step] for alias, step in RESULTS.items() if step in children}
        for node in self.nodes.values():
            children |= {
                f"{node.name}.{name}": open_dataset(url, dask=True) for name, url in self.parts(node).items()
            }
        for dataset in children.values():
            # Small results are read now: they print as numbers, and outlive the cluster and the store.
            if dataset.nbytes < 2**20:
                dataset.load(scheduler="synchronous")
        root = xr.Dataset(
            attrs={"recipe": self.recipe.name, "report": self.report, "stages": self.summary()["stages"]}
        )
        return xr.DataTree.from_dict({"/": root, **children})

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

    def _write_report(self, executor: Executor) -> None:
        shown = [
            self.recipe.description,
            self.source and self.source.names,
            own_digest("sarflow.pipeline.report.run"),
        ]
        name = f"{self.recipe.name}-{content_key([shown, [self.path(step) for step in self.nodes]])}.html"
        if not self.store.fs.exists(self.store.url("reports", name)):
            from sarflow.pipeline.report.run import run_report  # matplotlib is slow to import

            with executor.progress.task("report"):
                page = run_report(self.recipe, self.source, self.nodes, self.datasets())
            try:
                self.store.write("reports", name, content=page.encode())
            except (InputError, StoreError) as error:
                executor.progress.message(f"No report was written. {error}")
                return
        self.report = self.store.url("reports", name)
