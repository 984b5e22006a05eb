"""A paper's figures and tables, drawn from our results as its file describes them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from sarflow.catalogs.paper import Figure
from sarflow.pipeline.report.drawing import (
    axis_label,
    coordinate,
    decibels,
    draw_map,
    line_name,
    line_style,
    literal,
    panels,
)
from sarflow.pipeline.report.page import Picture
from sarflow.pipeline.report.sweep import error_figure, rmse_figure, shared_legend
from sarflow.pipeline.reproduce.experiments import MissingResultError, Results, Runs, Trials
from sarflow.pipeline.reproduce.measures import in_units
from sarflow.pipeline.reproduce.verdicts import short
from sarflow.pipeline.tables import Table
from sarflow.stages.kernels.signal import power, upsample

_FINE = 8  # a cut is drawn with this many points a pixel


class _Panel(NamedTuple):
    title: str
    arrays: dict[str, xr.DataArray]  # by method
    along: str = ""  # the axis of a cut


def paper_tables(figure: Figure, experiments: Sequence[Results]) -> Iterator[Table]:
    """For each experiment, a row for each method and a column for each variable."""

    def cell(results: Results, method: str, name: str) -> str:
        try:
            return short(float(results.read(method, name, figure.at)))
        except MissingResultError:
            return "-"

    for results in experiments:
        rows = [
            [method, *(cell(results, method, name) for name in figure.variables)]
            for method in figure.methods or results.experiment.methods
        ]
        title = f"{figure.caption} {results.experiment.title}."
        yield Table(title, ["method", *figure.variables.values()], rows)


def paper_pictures(figure: Figure, experiments: Sequence[Results]) -> Iterator[Picture]:
    for results in experiments:
        if isinstance(results, Trials):
            yield _sweep_picture(figure, results)
    if shown := list(_panels(figure, [each for each in experiments if isinstance(each, Runs)])):
        columns = min(len(shown), figure.columns)
        page, grid = panels(columns, -(-len(shown) // columns), 2.9 if columns > 3 or len(shown) > 4 else 3.5)
        for axes, panel in itertools.zip_longest(grid, shown):
            if panel is None:
                axes.remove()
                continue
            axes.set_title(literal(panel.title), fontsize=10)
            if figure.draw == "map":
                axes.locator_params("x", nbins=5)
                [array] = panel.arrays.values()
                draw_map(axes, array, figure.span, equal=True, bar=False)
            else:
                _draw_lines(axes, panel, figure)
        if figure.draw == "map":
            label = "dB below each panel's peak"
            page.colorbar(
                grid[0].images[0],
                ax=grid[: len(shown)],
                label=label,
                pad=0.01,
                aspect=20 * len(grid) / columns,
            )
        yield Picture.of(shared_legend(page), figure.caption)


def _sweep_picture(figure: Figure, results: Trials) -> Picture:
    for method in figure.methods or results.experiment.methods:
        results.read(method, "status", {})
    part = results.result.sel({**figure.at, "method": list(figure.methods or results.experiment.methods)})
    part = part.assign({name: in_degrees(each) for name, each in part.data_vars.items()})
    page = rmse_figure(part, "snr_db") if figure.draw == "rmse" else error_figure(part)
    meaning = results.run.sweep.file.snr_definition
    if figure.draw == "rmse":
        meaning = f"Bands are 95 % intervals. {meaning}"
    return Picture.of(page, f"{figure.caption} {results.trials} trials in each cell. {meaning}")


def in_degrees(variable: xr.DataArray) -> xr.DataArray:
    return in_units(variable, variable.attrs.get("units", "").replace("rad/", "deg/"))


def _panels(figure: Figure, experiments: Sequence[Runs]) -> Iterator[_Panel]:
    for results, (crop_title, crop), (name, title) in itertools.product(
        experiments, figure.crops.items(), figure.variables.items()
    ):
        methods = figure.methods or tuple(results.experiment.methods)
        # What the methods share, such as the image before any estimate, is drawn once.
        distinct = {results.runs[method].path(name.partition(".")[0]): method for method in methods}
        arrays = {
            method: _cropped(results.read(method, name, figure.at), crop, figure.reach)
            for method in distinct.values()
        }
        titles = [results.experiment.title if len(experiments) > 1 else "", crop_title, title]
        if figure.draw == "map":
            for method, array in arrays.items():
                parts = [*titles, method] if len(arrays) > 1 else titles
                yield _Panel(", ".join(filter(None, parts)), {method: array})
        else:
            for along in figure.reach if figure.draw == "cut" else [""]:
                yield _Panel(", ".join(filter(None, titles)), arrays, along)


def _cropped(
    array: xr.DataArray, crop: Mapping[str, tuple[float, float]], reach: Mapping[str, float]
) -> xr.DataArray:
    array = array.sel({dim: slice(*ends) for dim, ends in crop.items() if dim in array.dims})
    if not reach:
        return array
    peak = _peak(array.load())
    middles = {dim: float(array[dim][peak[dim]]) for dim in reach if dim in array.dims}
    return array.sel(
        {dim: slice(middle - reach[dim], middle + reach[dim]) for dim, middle in middles.items()}
    )


def _peak(array: xr.DataArray) -> dict[str, int]:
    place = np.unravel_index(np.abs(array.values).argmax(), array.shape)
    return dict(zip(map(str, array.dims), map(int, place), strict=True))


def _draw_lines(axes: Axes, panel: _Panel, figure: Figure) -> None:
    count = sum(len(each) if each.ndim > 1 and not panel.along else 1 for each in panel.arrays.values())
    for method, array in panel.arrays.items():
        if panel.along:
            array = _cut(array, panel.along)
            axes.set_ylim(-figure.span, 2)
        array = in_units(array, "mm")
        along = in_degrees(coordinate(array, array.dims[-1]))
        for index, line in enumerate(np.atleast_2d(array.values)):
            names = [method] if len(panel.arrays) > 1 else []
            if array.ndim > 1:
                names.append(line_name(array, index))
            axes.plot(along, line, label=literal(", ".join(names)), **line_style(len(axes.lines), count))
        axes.set(xlabel=axis_label(along), ylabel=axis_label(array))
    axes.grid(alpha=0.3)


def _cut(image: xr.DataArray, dim: str) -> xr.DataArray:
    """The power through the peak, between the pixels too."""
    line = image.isel({other: index for other, index in _peak(image).items() if other != dim})
    axis = line[dim].values
    count = line.size
    turn = np.angle(np.vdot(line.values[:-1], line.values[1:]))
    fine = upsample(line.values * np.exp(-1j * turn * np.arange(count)), _FINE * count)[: 1 - _FINE]
    return xr.DataArray(
        decibels(power(fine)),
        {dim: (dim, np.linspace(axis[0], axis[-1], len(fine)), line[dim].attrs)},
        attrs={"long_name": "power", "units": "dB"},
    )
