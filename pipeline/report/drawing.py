"""Drawing labelled arrays: panels, axes with units, and maps in dB."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from sarflow.stages.kernels.signal import power

Results = Mapping[str, xr.Dataset]  # every stage's dataset, by its name

_PIXELS = 400  # along each side of a map
_LABEL_WIDTH = 34  # letters that fit along the lowest panel
_READ_SAMPLES = 2**22  # at once
_HALF_WIDTH = 5.6  # inches
_MARGINS = 1.05, 0.85, 0.68, 0.25  # inches: left, right, bottom and top
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv<>P"
_MOST_NESTED = 5  # more lines than this differ only in colour and dashes


def panels(columns: int = 1, rows: int = 1, height: float = 3.9) -> tuple[Figure, list[Axes]]:
    """A figure, half the page wide for one column and the whole page for more."""
    figure = Figure((_HALF_WIDTH if columns == 1 else 11.4, height * rows), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axes in grid:
        _set_ticks(axes)
    return figure, grid


def panel(height: float = 3.9) -> tuple[Figure, Axes]:
    """A figure for one map, half the page wide. Its margins are fixed: working them out takes half the time."""
    figure = Figure((_HALF_WIDTH, height))
    left, right, bottom, top = _MARGINS
    size = _HALF_WIDTH - left - right, height - bottom - top
    axes = figure.add_axes((left / _HALF_WIDTH, bottom / height, size[0] / _HALF_WIDTH, size[1] / height))
    _set_ticks(axes)
    return figure, axes


def _set_ticks(axes: Axes) -> None:
    axes.locator_params("x", nbins=5)
    axes.ticklabel_format(scilimits=(-3, 7))


def line_style(index: int, count: int, *, markers: bool = False) -> dict[str, Any]:
    """For one of `count` lines in a plot. Each is thinner than the one beneath it, so none hides another."""
    beneath = count - 1 - index if count <= _MOST_NESTED else 0
    style = {
        "color": f"C{index}",
        "linewidth": 1.2 + 1.1 * beneath,
        "linestyle": _DASHES[index % len(_DASHES)],
    }
    if markers:
        marker = _MARKERS[index % len(_MARKERS)]
        style |= {"marker": marker, "markersize": 4 + 2.5 * beneath, "markerfacecolor": "none"}
    return style


def literal(text: object) -> str:
    """Text that matplotlib will not take for mathematics."""
    return str(text).replace("$", r"\$")


def axis_label(variable: xr.DataArray) -> str:
    units = variable.attrs.get("units", "1")
    name = variable.attrs.get("long_name", variable.name)
    return literal(textwrap.fill(f"{name} ({units})" if units != "1" else str(name), _LABEL_WIDTH))


def line_name(variable: xr.DataArray, index: int) -> str:
    """What to call one row of a 2-D variable."""
    return "xyz"[index] if variable.dims[0] == "xyz" else literal(f"{variable.dims[0]} {index}")


def decibels(levels: NDArray, span: float = 120.0) -> NDArray:
    """Powers in dB below their peak."""
    return 10 * np.log10(np.maximum(levels / max(np.nanmax(levels, initial=0), 1e-300), 10 ** (-span / 10)))


def coordinate(array: xr.DataArray, dim: Any) -> xr.DataArray:
    """What to draw along a dimension: slow time for pulses, if it is known."""
    return array["slow_time"] if dim == "pulse" and "slow_time" in array.coords else array[dim]


def draw_map(
    axes: Axes, array: xr.DataArray, span: float = 50.0, *, equal: bool = False, bar: bool = True
) -> None:
    """A 2-D array in dB: complex values by their power, and real ones as powers. It is read in strips.

    With `equal`, axes in the same units get the same scale, unless the map would become a sliver.
    """
    rows, columns = (coordinate(array, dim) for dim in array.dims)
    left, right, bottom, top = extent = (*_edges(columns.values), *_edges(rows.values))
    equal &= (
        rows.attrs.get("units") == columns.attrs.get("units")
        and 1 / 2 < abs((top - bottom) / (right - left)) < 2
    )
    # No more cells than the panel has pixels: resampling would drop or dim a sharp point.
    pixels = int(min(_PIXELS, axes.bbox.width, axes.bbox.height))
    shown = axes.imshow(
        decibels(_reduced(array, pixels), span),
        origin="lower",
        extent=extent,
        aspect="equal" if equal else "auto",
        interpolation="nearest",
        vmin=-span,
        vmax=0,
        cmap="magma",
    )
    axes.set(xlabel=axis_label(columns), ylabel=axis_label(rows))
    if bar:
        axes.figure.colorbar(shown, cax=axes.inset_axes((1.02, 0, 0.035, 1)), label="dB")


def close_up(image: xr.DataArray, places: NDArray | None = None, pixels: int = 32) -> xr.DataArray:
    """The part of an image about these places (n, 2), in the order of its axes, or about its brightest pixel."""
    if places is None or not np.isfinite(places).any():
        coarse = _reduced(image)
        cell = -(-np.array(image.shape) // _PIXELS)
        spans = (np.array(np.unravel_index(np.nanargmax(coarse), coarse.shape)) * cell + cell // 2)[:, None]
    else:
        known = places[np.isfinite(places).all(axis=1)]
        spans = np.array(
            [
                np.searchsorted(image[dim].values, column)
                for dim, column in zip(image.dims, known.T, strict=True)
            ]
        )
    return image[tuple(slice(max(0, span.min() - pixels), span.max() + pixels) for span in spans)]


def _edges(axis: NDArray) -> tuple[float, float]:
    half = (axis[-1] - axis[0]) / (2 * len(axis) - 2) if len(axis) > 1 else 0.5
    return axis[0] - half, axis[-1] + half


def _reduced(array: xr.DataArray, pixels: int = _PIXELS) -> NDArray:
    """The highest power in each cell of a coarser grid, so that no point target is lost."""
    height, width = array.shape
    down = -(-height // pixels)
    across = -(-width // pixels)
    step = down * max(1, _READ_SAMPLES // (down * width))
    strips = []
    for first in range(0, height, step):
        values = array.variable[first : first + step].values
        levels = power(values) if values.dtype.kind == "c" else values
        levels = np.maximum.reduceat(levels, np.arange(0, len(levels), down), axis=0)
        strips.append(np.maximum.reduceat(levels, np.arange(0, width, across), axis=1))
    return np.vstack(strips)
