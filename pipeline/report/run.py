"""The report of one run: its answer, then its stages, folded."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import xarray as xr

from sarflow.catalogs.recipe import INPUT, Step
from sarflow.pipeline.datasets import open_dataset
from sarflow.pipeline.plan import Node
from sarflow.pipeline.report.drawing import Results, draw_map, panel
from sarflow.pipeline.report.page import Picture, Section, render
from sarflow.pipeline.report.painters import LEADS, PAINTERS
from sarflow.pipeline.store import Entry
from sarflow.pipeline.tables import (
    Table,
    estimates_table,
    flags_apart,
    number,
    scalar_table,
    target_table,
    transposed,
)

if TYPE_CHECKING:
    from sarflow.pipeline.readers.source import EchoSource
    from sarflow.pipeline.run import Run

_FEW_TARGETS = 6
_LEADING_TARGETS = 12
_PROFILES = ("compress", "migrate", "echo")  # they show "before", where no image does
# A user's stage may use one of our names in another shape. That must not cost them the report.
_MISSHAPEN = (KeyError, ValueError, IndexError, TypeError)


def run_report(run: "Run") -> str:
    origin = f"Input: {run.source.label}." if run.source else "The echo is simulated."
    return render(run.recipe.name, f"{run.recipe.description}. {origin}".lstrip(". "), run_sections(run))


def run_sections(run: "Run", wait_for: Callable[[Node], None] = lambda _: None) -> list[Section]:
    """The answer, then each stage. A section is made again only if a result that it looked up has changed.

    `wait_for(node)` returns once a step that is still being computed has its entry.
    """
    names = list(run.nodes)

    def entry_of(name: str) -> Entry:
        wait_for(run.nodes[name])
        if (entry := run.nodes[name].entry) is None:
            raise LookupError(f"'{name}' has not been computed")
        return entry

    opened = cache(lambda name: open_dataset(entry_of(name).url))

    def version(name: str) -> list[str]:
        return [entry_of(name).name, entry_of(name).manifest["data"]]

    def kept(request: list[Any], make: Callable[[Results], Section]) -> Section:
        request = [run.report_code, names, *request]
        memo = run.memos.recall("section", request)
        if memo and all(version(name) == then for name, then in memo["looked_up"].items()):
            return Section.from_plain(memo["section"])
        results = _Watched(names, opened)
        section = make(results)
        looked_up = {name: version(name) for name in results.looked_up}
        run.memos.keep("section", request, {"section": asdict(section), "looked_up": looked_up})
        return section

    stages = {
        name: kept([version(name), getattr(node.work, "method", None)], partial(_stage_section, node))
        for name, node in run.nodes.items()
    }
    lead = kept([node.key for name, node in run.nodes.items() if name == "image"], lead_section)
    answer = answer_section(lead, _Watched(names, opened), run.notes(), lambda name: stages[name].pictures)
    heading = Section("Stages", "In order. Open one for its pictures and parameters.")
    return [answer, heading, *stages.values()]


def warm_up() -> None:
    """Load what the first picture would wait for."""
    figure, axes = panel()
    draw_map(axes, xr.DataArray([[1.0]]))
    Picture.of(figure, "")


class _Watched(Mapping[str, xr.Dataset]):
    """The results, opened on demand. It records which were looked up."""

    def __init__(self, names: list[str], opened: Callable[[str], xr.Dataset]) -> None:
        self._names = names
        self._opened = opened
        self.looked_up: set[str] = set()

    def __getitem__(self, name: str) -> xr.Dataset:
        if name not in self._names:
            raise KeyError(name)
        self.looked_up.add(name)
        return self._opened(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def lead_section(results: Results) -> Section:
    """The pictures that a recipe has for the top of its report, if any."""
    section = Section("")
    for lead in LEADS:
        if not section.pictures:
            _paint(section, lead, results)
    return section


def answer_section(
    lead: Section, results: Results, notes: list[tuple[str, str]], pictures_of: Callable[[str], list[Picture]]
) -> Section:
    """Before and after, any doubts, and the estimates. `notes` are (stage, sentence)."""
    section = Section(
        "", pictures=lead.pictures or _before_and_after(results, pictures_of), pictures_first=True
    )
    answers = [name for name in ("estimate", "frames") if name in results]
    table, flags = estimates_table(results[answers[0]]) if answers else (None, [])
    section.notes = [*(f"{step}: {text}" for step, text in notes), *flags, *lead.notes]
    if table and table.header[0] == "target" and len(table.rows) > _LEADING_TARGETS:
        title = f"{table.title}. The strongest {_LEADING_TARGETS} of {len(table.rows)}"
        table = Table(title, table.header, table.rows[:_LEADING_TARGETS])
    section.tables = [table] if table else []
    if not section.notes:
        section.text = "No stage raised a doubt."
    return section


def _before_and_after(results: Results, pictures_of: Callable[[str], list[Picture]]) -> list[Picture]:
    if "image" not in results:
        return []
    first = "Before"
    sources = ["still_image"]
    if "still_image" not in results:
        first = "Before: the range profiles"
        sources = [name for name in _PROFILES if name in results and "range" in results[name].dims]
    before = next((each for name in sources for each in pictures_of(name)), None)
    named = zip((first, "After", "After, close up"), [before, *pictures_of("image")], strict=False)
    return [each._replace(heading=heading) for heading, each in named if each]


def stage_pictures(section: Section, dataset: xr.Dataset, results: Results) -> Section:
    """The section, with every picture that the stage's dataset calls for."""
    for painter in PAINTERS:
        _paint(section, painter, dataset, results)
    return section


def _paint(section: Section, painter: Callable[..., Iterator[Picture]], *shown: Any) -> None:
    try:
        section.pictures += painter(*shown)
    except _MISSHAPEN as error:
        section.notes.append(f"The picture '{painter.__name__}' could not be drawn: {error}")


def _stage_section(node: Node, results: Results) -> Section:
    dataset = results[node.name]
    title = node.name
    text = "The input as it was read."
    if isinstance(node.work, Step):
        text = (node.work.stage.load().function.__doc__ or "").strip().partition("\n")[0]
        title += f" ({node.work.method})" if node.work.method else ""
    targets = target_table("", dataset)
    flags = list[str]()
    if targets:
        targets, flags = flags_apart(targets)
        targets = transposed(targets) if len(targets.rows) <= _FEW_TARGETS else targets
    tables = [table for table in (targets, scalar_table("", dataset)) if table]
    if rows := parameter_rows(node.name, node.work):
        tables.append(Table("Parameters, in SI units", ["key", "value", "meaning"], rows))
    notes = [*dataset.attrs.get("notes", []), *flags]
    return stage_pictures(
        Section(title, text, notes, tables, pictures_first=True, folded=True), dataset, results
    )


def parameter_rows(name: str, work: "Step | EchoSource") -> list[list[str]]:
    if isinstance(work, Step):
        model = work.stage.load().model
        values = work.values
        fields = model.model_fields if model else {}
    else:
        name = INPUT
        values = work.options.model_dump(exclude_defaults=True)
        fields = type(work.options).model_fields
    return [[f"{name}.{key}", _shown(value), fields[key].description or ""] for key, value in values.items()]


def _shown(value: Any) -> str:
    if value is None:
        return "auto"
    text = json.dumps(value, default=str) if isinstance(value, list | tuple | dict) else number(value)
    return text if len(text) < 300 else text[:300] + " ..."
