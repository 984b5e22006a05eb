"""What a table in a text file holds: its samples, and the axes that are written beside them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sarflow.pipeline.readers.contents import Array, Contents
from sarflow.pipeline.readers.delimited import is_ordered, read_rows

_REAL = re.compile(r"(?<![a-z])(?:re|real|i)(?![a-z])", re.IGNORECASE)
_IMAGINARY = re.compile(r"(?<![a-z])(?:im|imag|imaginary|q)(?![a-z])", re.IGNORECASE)
_HEADING = re.compile(r"(?P<name>[^(\[]*)(?:[(\[](?P<unit>[^)\]]*))?")
_LONGEST_NAME = 64
_NARROW = 4  # columns: a real table of up to so many is a track or a list, and stays whole
_EVEN = 0.02  # of a step, for an axis that was rounded as it was written


def open_table(path: Path) -> Contents:
    """The samples as `array`, and each other column under its heading, or as `column_1` and so on."""
    values, headings, notes = read_rows(path)
    contents = Contents("text", notes=notes)
    is_complex = bool(np.nan_to_num(values.imag).any())
    top = None
    if _is_axis(values[:, 1:], is_complex):
        top = values[0].real
        values = values[1:]
        notes.append("The first row is taken as an axis, 'first_row', and not as samples.")
    columns, samples = _samples(values, headings, is_complex)
    beside = {index: values[:, index].real for index in range(values.shape[1]) if index not in columns}
    if samples.shape[1] == 1 and (run := _run_length(list(beside.values()))):
        samples = samples.reshape(-1, run)
        beside = {index: _own_axis(column.reshape(-1, run)) for index, column in beside.items()}
        notes.append(f"Each line holds one sample. They are laid out as {len(samples)} rows of {run}.")
    units = {_named(headings, index)[1] for index in columns}
    contents.arrays["array"] = replace(Array.of(samples), units=units.pop() if len(units) == 1 else "")
    if top is not None:
        contents.arrays["first_row"] = Array.of(top[columns])
    names = [_add_column(contents, headings, index, column) for index, column in beside.items()]
    if names:
        notes.append(f"These columns are not taken as samples: {', '.join(names[:8])}.")
    elif headings and not np.iscomplexobj(samples) and len(headings) <= 2 * _NARROW:
        for index, column in zip(columns, samples.T, strict=True):
            _add_column(contents, headings, index, column)
    return contents


def _is_axis(lines: NDArray, is_complex: bool) -> bool:
    """Whether the first of these rows is real and in order, unlike the last; among real rows, evenly so."""

    def ordered(line: NDArray) -> bool:
        if not is_ordered(line):
            return False
        with np.errstate(all="ignore"):
            steps = np.diff(line.real)
            return is_complex or bool(np.ptp(steps) <= _EVEN * abs(steps[0]))

    return len(lines) > (1 if is_complex else _NARROW) and ordered(lines[0]) and not ordered(lines[-1])


def _samples(values: NDArray, headings: list[str], is_complex: bool) -> tuple[list[int], NDArray]:
    """Which columns hold samples, and those samples."""
    real = [index for index, each in enumerate(headings) if _REAL.search(each)]
    imaginary = [index for index, each in enumerate(headings) if _IMAGINARY.search(each)]
    if not is_complex and len(real) == len(imaginary) > 0 and not set(real) & set(imaginary):
        samples = values[:, real]
        samples.imag = values[:, imaginary].real
        return [*real, *imaginary], samples
    names = [_named(headings, index)[0].lower() for index in range(len(headings))]
    if not is_complex and set("xyz") <= set(names) and len(names) <= 2 * _NARROW:  # a track
        columns = [names.index(axis) for axis in "xyz"]
        return columns, values.real[:, columns]
    columns = np.flatnonzero(np.nan_to_num(values.imag).any(axis=0)).tolist()
    if len(columns) != 1:
        first = 0
        while _is_axis(values.T[first:], is_complex):
            first += 1
        columns = list(range(first, values.shape[1]))
    return columns, (values if is_complex else values.real)[:, columns]


def _run_length(columns: list[NDArray]) -> int | None:
    """The lines after which the inner of two loops starts again, in a table that lists a grid."""
    for column in columns:
        again = np.flatnonzero(column[1:] == column[0])
        run = int(again[0]) + 1 if len(again) else 0
        if run > 1 and len(column) % run == 0 and (column.reshape(-1, run) == column[:run]).all():
            return run
    return None


def _own_axis(grid: NDArray) -> NDArray:
    """The values along the one axis of a grid on which they change."""
    if (grid == grid[:1]).all():
        return grid[0]
    return grid[:, 0] if (grid == grid[:, :1]).all() else grid


def _named(headings: list[str], index: int) -> tuple[str, str]:
    """A column's name and unit, from a heading such as "Freq (GHz)"."""
    heading = _HEADING.match(headings[index] if headings else "")
    assert heading
    return re.sub(r"\W+", "_", heading["name"]).strip("_")[:_LONGEST_NAME], (heading["unit"] or "").strip()[
        :_LONGEST_NAME
    ]


def _add_column(contents: Contents, headings: list[str], index: int, values: NDArray) -> str:
    name, units = _named(headings, index)
    if not name or name in contents.arrays:
        name = f"column_{index + 1}"
    contents.arrays[name] = replace(Array.of(values), units=units)
    return name
