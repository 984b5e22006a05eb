"""The report of one run."""

import json
from collections.abc import Mapping
from typing import Any

from sarflow.catalogs.recipe import Recipe, Step
from sarflow.pipeline.plan import Node
from sarflow.pipeline.readers.source import EchoSource
from sarflow.pipeline.report.drawing import Results
from sarflow.pipeline.report.page import Section, render
from sarflow.pipeline.report.painters import LEADS, PAINTERS
from sarflow.pipeline.tables import Table, flags_apart, number, scalar_table, target_table, transposed

_FEW_TARGETS = 6


def run_report(recipe: Recipe, source: EchoSource | None, nodes: Mapping[str, Node], results: Results) -> str:
    """The estimates first, then each stage in order, then all parameters."""
    names = sorted(nodes, key=lambda name: name != "estimate")
    sections = [_stage_section(nodes[name], results) for name in names]
    for lead in LEADS:
        if pictures := list(lead(results)):
            sections.insert(0, Section("Result", pictures=pictures))
            break
    rows = [row for name, node in nodes.items() for row in parameter_rows(name, node.work)]
    sections.append(
        Section("Parameters", "In SI units.", tables=[Table("", ["key", "value", "meaning"], rows)])
    )
    origin = f"Input: {source.label}." if source else "The echo is simulated."
    return render(recipe.name, f"{recipe.description}. {origin}".lstrip(". "), sections)


def _stage_section(node: Node, results: Results) -> Section:
    dataset = results[node.name]
    title = node.name
    text = "The echo as it was read."
    if isinstance(node.work, Step):
        text = (node.work.stage.load().function.__doc__ or "").strip().partition("\n")[0]
        title += f" ({node.work.method})" if node.work.method else ""
    targets = target_table("", dataset)
    flags = list[str]()
    if targets:
        targets, flags = flags_apart(targets)
        targets = transposed(targets) if len(targets.rows) <= _FEW_TARGETS else targets
    tables = [table for table in (targets, scalar_table("", dataset)) if table]
    section = Section(title, text, [*dataset.attrs.get("notes", []), *flags], tables)
    for painter in PAINTERS:
        try:
            section.pictures += painter(dataset, results)
        except (KeyError, ValueError, IndexError, TypeError) as error:
            # A user's stage may use one of our names in another shape. That must not cost them the report.
            section.notes.append(f"The picture '{painter.__name__}' could not be drawn: {error}")
    return section


def parameter_rows(name: str, work: Step | EchoSource) -> list[list[str]]:
    if isinstance(work, EchoSource):
        name = "input"
        values = work.options.model_dump(exclude_defaults=True)
        fields = type(work.options).model_fields
    else:
        model = work.stage.load().model
        values = work.values
        fields = model.model_fields if model else {}
    return [[f"{name}.{key}", _shown(value), fields[key].description or ""] for key, value in values.items()]


def _shown(value: Any) -> str:
    if value is None:
        return "auto"
    text = json.dumps(value, default=str) if isinstance(value, list | tuple | dict) else number(value)
    return text if len(text) < 300 else text[:300] + " ..."
