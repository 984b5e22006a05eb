"""Results as rows of text, for the terminal and the reports alike."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from sarflow.stages.labels import COMMON

if TYPE_CHECKING:
    import xarray as xr

ERROR_SUFFIXES = ("_std", "_systematic")  # in the order in which they follow a value
_PLUS_MINUS = " \N{PLUS-MINUS SIGN} "
_BOTH_ERRORS = _PLUS_MINUS.join(["value", "standard error", "systematic error"])
_ROUNDING = 1e-12  # of a quantity that the model holds at 0
_MOST_DECIMALS = 9
_SHOWN_FRAMES = 4
_FEW_TARGETS = 3
# The columns that are shown of many targets.
_BRIEF = ("target", "slant_range", "radial_", "along_track_", "relative_velocity", "snr_db")
_BRIEF_OF_IMAGE = ("target", "range_pos", "cross_range_", "along_track_", "quadratic_", "snr_db", "still")


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def number(value: Any, error: float = math.nan, systematic: float = math.nan) -> str:
    """A value, then any standard and systematic error. It has the digits that they together support."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    errors = [error] if math.isnan(systematic) else [error, systematic]
    whole = math.hypot(*(each for each in errors if 0 < each < math.inf))
    if 0 < whole < _ROUNDING and abs(value) < _ROUNDING:
        return "0"
    if whole:
        text = f"{value:z.{_decimals(whole)}f}"
    else:
        text = f"{value:.1f}" if 1e4 < abs(value) < 1e7 else f"{value:.5g}"
    if not whole and math.isnan(systematic):
        return text
    return _PLUS_MINUS.join([text, *map(_error_text, errors)])


def _decimals(error: float) -> int:
    """As many as show two digits of the error."""
    return int(min(_MOST_DECIMALS, max(0, 1 - math.floor(math.log10(error)))))


def _error_text(error: float) -> str:
    if not 0 < error < math.inf:
        return number(float(error))
    return f"{error:.{_decimals(error)}f}" if error >= 10**-_MOST_DECIMALS else "0"


def heading(variable: xr.DataArray) -> str:
    units = variable.attrs.get("units", "1")
    return str(variable.name) + (f" ({units})" if units != "1" else "")


def _in_order(dataset: xr.Dataset) -> list[tuple[str, xr.DataArray]]:
    """The variables as a reader expects them; Zarr returns them by the alphabet."""

    def rank(name: str) -> int:
        stems = (name, name.rpartition("_")[0])
        return next(
            (list(COMMON).index(stem) for stem in stems if stem in COMMON), list(COMMON).index("x_position")
        )

    return [(name, dataset[name]) for name in sorted(map(str, dataset.data_vars), key=rank)]


def target_table(title: str, dataset: xr.Dataset) -> Table | None:
    """A row for each target, or else each frame, and a column for each of its values that some have."""
    dim = "frame" if "frame" in dataset.dims and "target" not in dataset.dims else "target"
    columns = {}
    for name, variable in _in_order(dataset):
        if variable.dims == (dim,) and not name.endswith(ERROR_SUFFIXES):
            errors = [_error_column(dataset, name + suffix, dim) for suffix in ERROR_SUFFIXES]
            cells = [number(*each) for each in zip(variable.values.tolist(), *errors, strict=True)]
            if set(cells) - {"-", ""}:
                columns[heading(variable)] = cells
    if any(cell.count(_PLUS_MINUS) == len(ERROR_SUFFIXES) for cells in columns.values() for cell in cells):
        title = f"{title}: {_BOTH_ERRORS}" if title else _BOTH_ERRORS.capitalize()
    rows = [[str(index), *cells] for index, cells in enumerate(zip(*columns.values(), strict=True))]
    return Table(title, [dim, *columns], rows) if rows else None


def _error_column(dataset: xr.Dataset, name: str, dim: str) -> list[float]:
    """An error for each target, also where one number serves them all; NaN if there is none."""
    errors = dataset.variables[name].values.astype(float).tolist() if name in dataset else math.nan
    return errors if isinstance(errors, list) else [errors] * dataset.sizes[dim]


def scalar_table(title: str, dataset: xr.Dataset) -> Table | None:
    """A row for each variable that is one number."""
    rows = [[heading(each), number(each.values.item())] for _, each in _in_order(dataset) if not each.ndim]
    return Table(title, ["quantity", "value"], rows) if rows else None


def estimates_table(estimates: xr.Dataset) -> tuple[Table | None, list[str]]:
    """All values of a few targets or the main ones of many, and a sentence for each flag."""
    if "frame" in estimates.dims and (table := target_table("Frames", estimates)):
        table, flags = flags_apart(table)
        return transposed(table._replace(rows=table.rows[:_SHOWN_FRAMES])), flags
    if "target" not in estimates.dims:
        return scalar_table("Estimates", estimates), []
    if not (table := target_table("Estimates", estimates)):
        return None, []
    table, flags = flags_apart(table)
    if len(table.rows) <= _FEW_TARGETS:
        return transposed(table), flags
    brief = _BRIEF_OF_IMAGE if "refocused" in table.header else _BRIEF
    shown = [index for index, name in enumerate(table.header) if name.startswith(brief)]
    header, *rows = ([cells[index] for index in shown] for cells in (table.header, *table.rows))
    return Table(table.title, header, rows), flags


def flags_apart(table: Table) -> tuple[Table, list[str]]:
    """A table of targets without its flags, and a sentence for each flag that names its targets."""
    if "flag" not in table.header:
        return table, []
    column = table.header.index("flag")
    flags = [row[column] for row in table.rows]
    kind = table.header[0].capitalize()
    sentences = [
        f"{kind} {', '.join(str(index) for index, each in enumerate(flags) if each == flag)}: {flag}"
        for flag in filter(None, dict.fromkeys(flags))
    ]
    header, *rows = (cells[:column] + cells[column + 1 :] for cells in (table.header, *table.rows))
    return Table(table.title, header, rows), sentences


def transposed(table: Table) -> Table:
    """A column for each target, which reads better when they are few."""
    header = ["", *(f"{table.header[0]} {row[0]}" for row in table.rows)]
    return Table(
        table.title, header, [list(cells) for cells in zip(table.header, *table.rows, strict=True)][1:]
    )


def csv_text(rows: Iterable[Mapping[str, Any]]) -> str:
    """Rows as CSV. Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, float) and math.isnan(value):
            return ""
        risky = isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if risky else value

    text = io.StringIO()
    writer = csv.writer(text)
    for index, row in enumerate(rows):
        if index == 0:
            writer.writerow(map(cell, row))
        writer.writerow(map(cell, row.values()))
    return text.getvalue()
