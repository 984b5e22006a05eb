"""The report of a sweep."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from sarflow.catalogs.sweep import Sweep
from sarflow.catalogs.text import toml_value
from sarflow.pipeline.report.drawing import axis_label, line_style, literal, panels
from sarflow.pipeline.report.page import Picture, Section, render
from sarflow.pipeline.report.run import parameter_rows
from sarflow.pipeline.sweeps.summary import COVERED_UNCERTAINTIES, OUTLIER_BOUNDS, WRONG_UNCERTAINTIES
from sarflow.pipeline.sweeps.table import summary_tables
from sarflow.pipeline.tables import Table, number

_MOST_SLICES = 8  # combinations of the other axes that get pictures of their own
_MANY_MISSING = 0.1  # past this share, an RMSE of the remaining trials can mislead
_LEVEL_LETTERS = 30  # of names along an axis; more are slanted
_GAUSSIAN_COVERAGE = math.erf(COVERED_UNCERTAINTIES / math.sqrt(2))
_HONESTY = (
    f"A value is wrong if it has no flag and is off by more than {WRONG_UNCERTAINTIES} whole uncertainties, "
    f"hypot(std, systematic). It is covered if it lies within {COVERED_UNCERTAINTIES}."
)


def sweep_report(sweep: Sweep, result: xr.Dataset, failures: list[dict[str, Any]]) -> str:
    about = (
        f"{result.sizes['trial']} trials in each cell, seed {sweep.file.seed}. {sweep.file.snr_definition}"
    )
    overview = Section("Accuracy", about, pictures=list(sweep_pictures(result)))
    sections = [overview]
    if failures:
        overview.notes.append(f"{int((result['status'] == 'failed').sum())} trials failed; see below.")
        rows = [list(map(str, failure.values())) for failure in failures]
        sections.append(Section("Failed trials", tables=[Table("", list(failures[0]), rows)]))
    meaning = (
        f"RMSE and bias cover every trial that gave a value, outliers included. An outlier is off by more than "
        f"{OUTLIER_BOUNDS} root bounds. Missing values are targets not found, or estimates flagged as undetermined. "
        f"{_HONESTY}"
    )
    sections.append(Section("Statistics", meaning, tables=summary_tables(result)))
    if sweep.cases:
        rows = [
            [name, key, toml_value(value)]
            for name, keys in sweep.cases.items()
            for key, value in keys.items()
        ]
        about = "What each case sets."
        sections.append(
            Section("Cases", about, tables=[Table("", ["case", "key", "value"], rows)], folded=True)
        )
    varied = {key: "by case" for keys in sweep.cases.values() for key in keys}
    varied |= {key: ", ".join(map(number, values)) for key, values in sweep.axes.items()}
    varied |= {key: str(draw) for key, draw in sweep.draws.items()}
    rows = [row for step in sweep.cells[0].cases[0].steps for row in parameter_rows(step.name, step)]
    rows = [
        [key, "by trial" if key.endswith(".seed") else varied.get(key, value), text]
        for key, value, text in rows
    ]
    about = f"In SI units, for the method {sweep.methods[0]}."
    sections.append(
        Section("Parameters", about, tables=[Table("", ["key", "value", "meaning"], rows)], folded=True)
    )
    return render(f"Sweep: {sweep.name}", sweep.file.description, sections)


def sweep_pictures(result: xr.Dataset, *, distributions: bool = True) -> Iterator[Picture]:
    """Curves against the SNR, or else the first axis, for each combination of the other axes."""
    axes = sorted(result.attrs["axes"], key=lambda name: (result.sizes[name] == 1, name != "snr_db"))
    if not axes:
        result = result.expand_dims(cell=[0])
        axes = ["cell"]
    along = axes[0]
    others = axes[1:]
    for place in itertools.islice(
        itertools.product(*(range(result.sizes[dim]) for dim in others)), _MOST_SLICES
    ):
        part = result.isel(dict(zip(others, place, strict=True)))
        where = "".join(f", {dim} = {number(part[dim].item())}" for dim in others)
        if _is_ordered(part, along):
            part = part.sortby(along)
        if result.attrs["quantities"]:
            yield Picture.of(
                rmse_figure(part, along),
                f"RMSE with its 95 % interval, and the root Cramer-Rao bound{where}.",
            )
        stated = [
            name
            for name in result.attrs["quantities"]
            if f"{name}_coverage" in part and part[f"{name}_coverage"].notnull().any()
        ]
        if stated:
            yield Picture.of(
                _honesty_figure(part, along, stated), f"How far the reported errors hold{where}. {_HONESTY}"
            )
        if result.attrs["quantities"] and distributions:
            middle = part.isel({along: part.sizes[along] // 2})
            yield Picture.of(
                error_figure(middle),
                f"How the errors are distributed at {along} = {number(middle[along].item())}{where}.",
            )
        means = [
            str(name)
            for name in part
            if str(name).endswith("_mean") and "_bound" not in str(name) and (np.abs(part[name]) > 0).any()
        ]
        if means:
            yield Picture.of(_means_figure(part, along, means), f"Means over the trials{where}.")


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    figure, grid = panels(columns, -(-count // columns), 3.7)
    for unused in grid[count:]:
        unused.remove()
    for axes in grid[:count]:
        axes.grid(alpha=0.3)
    return figure, grid[:count]


def shared_legend(figure: Figure) -> Figure:
    entries = {
        text: handle
        for axes in figure.axes
        for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = min(len(entries), 6 if len(figure.axes) > 1 else 3)
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False)
    return figure


def _name_panel(axes: Axes, name: str, axis: str, what: str, values: xr.DataArray) -> None:
    axes.set_title(literal(name.replace("_", " ")), fontsize=11)
    axes.set(**{f"{axis}label": axis_label(values.assign_attrs(long_name=what))})


def _positions(part: xr.Dataset, along: str, axes: Axes) -> np.ndarray:
    values = part[along].values
    axes.set_xlabel(axis_label(part[along]))
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        return values
    axes.set_xticks(range(len(values)), [literal(value) for value in values])
    if sum(len(str(value)) for value in values) > _LEVEL_LETTERS:
        for text in axes.get_xticklabels():
            text.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")
    return np.arange(len(values))


def _is_ordered(part: xr.Dataset, along: str) -> bool:
    """Whether a line from cell to cell means anything."""
    return part[along].dtype.kind in "iuf"


def _methods(part: xr.Dataset, along: str | None = None) -> Iterator[tuple[xr.Dataset, dict[str, Any]]]:
    """Each method's results, and the style of its line. Along an axis, it has a marker in each cell."""
    for index, method in enumerate(part["method"].values):
        style = line_style(index, part.sizes["method"], markers=along is not None)
        if along and not _is_ordered(part, along):
            style["linestyle"] = "none"
        yield part.isel(method=index), style | {"label": f" {literal(method)}"}


def rmse_figure(part: xr.Dataset, along: str) -> Figure:
    figure, grid = _grid(len(part.attrs["quantities"]))
    ordered = _is_ordered(part, along)
    for axes, name in zip(grid, part.attrs["quantities"], strict=True):
        positions = _positions(part, along, axes)
        for method, style in _methods(part, along):
            # An estimate on a grid can be exactly right, and 0 has no place on a logarithmic axis.
            rmse = method[f"{name}_rmse"].where(lambda values: values > 0).values
            axes.plot(positions, rmse, **style)
            if (partial := (method[f"{name}_missing_rate"].values > _MANY_MISSING) & (rmse > 0)).any():
                text = f"over {100 * _MANY_MISSING:g} % gave no value"
                axes.plot(
                    positions[partial], rmse[partial], "ko", fillstyle="none", markersize=14, label=text
                )
            limits = method[f"{name}_rmse_low"], method[f"{name}_rmse_high"]
            if ordered:
                axes.fill_between(positions, *limits, color=style["color"], alpha=0.2, linewidth=0)
            else:
                axes.vlines(positions, *limits, color=style["color"], alpha=0.3, linewidth=5)
        if (part[f"{name}_bound"] > 0).any():
            line = "k:" if ordered else "k "
            axes.plot(positions, part[f"{name}_bound"], line, marker="_", linewidth=1.2, label="bound")
        for other in (
            each for each in part if str(each).startswith(f"{name}_") and str(each).endswith("_bound_mean")
        ):
            axes.plot(
                positions,
                part[other].max("method"),
                "k-.",
                linewidth=0.8,
                label=literal(part[other].attrs["long_name"].removeprefix("mean of ")),
            )
        _name_panel(axes, name, "y", "RMSE", part[f"{name}_rmse"])
        if (part[f"{name}_rmse"] > 0).any():
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            if np.ptp(np.log10(axes.get_ylim())) < 2:
                axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_minor_formatter(NullFormatter())
    return shared_legend(figure)


def _honesty_figure(part: xr.Dataset, along: str, names: list[str]) -> Figure:
    figure, grid = _grid(len(names))
    for axes, name in zip(grid, names, strict=True):
        positions = _positions(part, along, axes)
        for method, style in _methods(part, along):
            if method[f"{name}_coverage"].isnull().all():
                continue
            for suffix, word, marker in (("coverage", "covered", "o"), ("wrong_rate", "wrong", "x")):
                named: dict[str, Any] = style | {"label": f"{style['label']}: {word}", "marker": marker}
                axes.plot(positions, 100 * method[f"{name}_{suffix}"], **named)
        axes.axhline(100 * _GAUSSIAN_COVERAGE, color="k", linestyle=":", label="Gaussian coverage")
        axes.set_title(literal(name.replace("_", " ")), fontsize=11)
        axes.set(ylabel="share of values (%)", ylim=(-4, 104))
    return shared_legend(figure)


def error_figure(cell: xr.Dataset) -> Figure:
    """Each method's errors; on a signed logarithmic axis if tight and wild ones must both show."""
    figure, grid = _grid(len(cell.attrs["quantities"]))
    for axes, name in zip(grid, cell.attrs["quantities"], strict=True):
        errors = cell[f"{name}_error"]
        sizes = np.abs(errors.values[np.isfinite(errors.values) & (errors.values != 0)])
        axes.set_ylabel("share of trials in each bin")
        _name_panel(axes, name, "x", "error", errors)
        if not len(sizes):
            continue
        bound = float(cell[f"{name}_bound"])
        linear = 10 ** np.ceil(np.log10(bound if bound > 0 else np.quantile(sizes, 0.3)))
        reach = np.arcsinh(1.05 * sizes.max() / linear)
        steps = np.linspace(-1, 1, 2 * int(np.clip(np.sqrt(errors[0].size), 5, 20)))
        wide = sizes.max() > 30 * linear
        edges = linear * np.sinh(reach * steps) if wide else 1.05 * sizes.max() * steps
        for method, style in _methods(cell):
            values = method[f"{name}_error"].values
            if count := np.isfinite(values).sum():
                axes.stairs(np.histogram(values[np.isfinite(values)], edges)[0] / count, edges, **style)
        if wide:
            axes.set_xscale("asinh", linear_width=linear)
            axes.set_xlabel(f"{axes.get_xlabel()}, signed log scale")
            decades = linear * 10.0 ** np.arange(1, np.log10(sizes.max() / linear), max(1, int(reach / 4)))
            axes.set_xticks(
                [*-decades, 0, *decades], [f"{tick:g}" for tick in (*-decades, 0, *decades)], fontsize=8
            )
    return shared_legend(figure)


def _means_figure(part: xr.Dataset, along: str, names: list[str]) -> Figure:
    figure, grid = _grid(len(names))
    for axes, name in zip(grid, names, strict=True):
        positions = _positions(part, along, axes)
        for method, style in _methods(part, along):
            axes.plot(positions, method[name], **style)
        axes.set_ylabel(literal(name.removesuffix("_mean").replace("_", " ")))
    return shared_legend(figure)
