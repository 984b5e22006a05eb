"""Rows of real or complex numbers in text, with any usual separator, amid titles, comments and labels."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sarflow.pipeline.readers.text import number, quoted, read_lines
from sarflow.stages.errors import InputError

_SEPARATORS = ("\t", ";", ",", "|", " ")
_PROBES = 9  # lines from which the separator and the width are told
_PROBE_LENGTH = 2000  # characters of each that tell the separator
_LONGEST_TITLE = 4  # numbers, as in a line that gives the table's size
_LEAST_AXIS = 4  # values, before their order is taken to mean an axis
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|%|!|//)")  # but not a spreadsheet's #VALUE!
_EMPTY = re.compile(r'[\s,;|"]*')
_PAIR = re.compile(r"\( *+([-+\w.]++) *+, *+([-+\w.]++) *+\)")  # (a,b), of C++ and Fortran
_SPACED = re.compile(r"(?<=[\d.]) ++([-+]) *+(?:([\d.][-+\d.,eE]*+) ?\*?(?:im|[ijIJ])\b)")  # a + bi
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"[-+]?[1-9]\d{1,2}")


class Rows(NamedTuple):
    """A table's numbers (row, column), the heading of each column if it has them, and what was passed over."""

    values: NDArray[np.complex128]
    headings: list[str]
    notes: list[str]


@dataclass(frozen=True)
class _Layout:
    separator: str
    labels: int = 0  # leading cells that hold no number
    width: int = 0  # cells after those

    def cells(self, line: str) -> list[str]:
        if "(" in line:
            line = _PAIR.sub(lambda pair: f"{pair[1]}+{pair[2].lstrip('+')}j", line)
        if self.separator == " ":
            return [cell.strip('"') for cell in _SPACED.sub(r"\1\2j", line.replace("\t", " ")).split()]
        try:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        except csv.Error:  # a cell too long to be a number
            return [line]
        while cells and not cells[-1].strip():
            cells.pop()
        return cells

    def row(self, line: str) -> list[str]:
        """The cells that should be numbers: all but the labels before them and the remarks after them."""
        cells = self.cells(line)[self.labels :]
        return cells if any(number(cell) is not None for cell in cells[self.width :]) else cells[: self.width]

    def is_data(self, line: str) -> bool:
        """Whether the line is meant as a row of the table, though it may be damaged."""
        cells = self.row(line)
        count = sum(number(cell) is not None for cell in cells)
        return 2 * count > len(cells) and (len(cells) == self.width or count > _LONGEST_TITLE)

    def begins_as_data(self, line: str) -> bool:
        cells = self.row(line)
        return bool(cells) and all(number(cell) is not None for cell in cells[:2])


def read_rows(path: Path) -> Rows:
    lines = read_lines(path)
    filled = [at for at, line in enumerate(lines) if not _EMPTY.fullmatch(line) and not _COMMENT.match(line)]
    layout = _layout([lines[at] for at in filled])
    first = next((at for at in filled if layout.width and layout.is_data(lines[at])), None)
    if first is None:
        example = f" (line {filled[-1] + 1} begins {quoted(lines[filled[-1]])})" if filled else ""
        raise InputError(
            f"it is text, with no table of numbers{example}. Save rows of numbers such as -1234.5 or 1.5-2i, "
            "with no mark between thousands."
        )
    # A last row that is cut short counts too, so that it is refused.
    last = next(
        at for at in reversed(filled) if layout.is_data(lines[at]) or layout.begins_as_data(lines[at])
    )
    used = [at for at in filled if first <= at <= last]
    _require_one_decimal_mark([cell for at in _spread(used) for cell in layout.row(lines[at])])
    rows = [_numbers(_without_corner(layout.row(lines[first])), first, layout)]
    rows += [_numbers(layout.row(lines[at]), at, layout) for at in used[1:]]
    notes = []
    if layout.labels or len(filled) > len(used) or len(layout.cells(lines[last])) > layout.width:
        notes.append(
            f"The numbers are taken from lines {first + 1} to {last + 1}, cells {layout.labels + 1} to "
            f"{layout.labels + layout.width}. The text round them is passed over."
        )
    if gaps := [at for at in range(first, last) if _EMPTY.fullmatch(lines[at]) and lines[at].strip()]:
        notes.append(
            f"{len(gaps)} rows of empty cells, from line {gaps[0] + 1} on, are left out. "
            "If they are dropped pulses, fill them with 0."
        )
    return Rows(np.array(rows), _headings(lines[:first], layout), notes)


def _spread(items: list) -> list:
    """A few, evenly from the later half, which titles seldom reach."""
    later = items[len(items) // 2 :] if len(items) > 2 * _PROBES else items
    return later[:: -(-len(later) // _PROBES) or 1]


def _layout(lines: list[str]) -> _Layout:
    """The separator that gives the most numbers less other cells, and the commonest form of a row."""
    probes = _spread(lines)

    def merit(separator: str) -> tuple[int, int]:
        rows = [_Layout(separator).cells(line[:_PROBE_LENGTH]) for line in probes]
        # A line that is cut for this test ends in half a cell.
        rows = [
            row[:-1] if len(line) > _PROBE_LENGTH else row for row, line in zip(rows, probes, strict=True)
        ]
        forms = [_form(row) for row in rows]
        return sum(bool(width) for _, width in forms), sum(width - labels for labels, width in forms)

    separator = max(_SEPARATORS, key=merit)
    forms = [_form(_Layout(separator).cells(line)) for line in probes]
    rows = Counter(form for form in forms if form[1])
    return _Layout(separator, *max(rows, key=lambda form: rows[form] * form[1], default=(0, 0)))


def _form(cells: list[str]) -> tuple[int, int]:
    """How many cells lead that are no numbers, and how many numbers follow in a run; none, if words prevail."""
    places = [at for at, cell in enumerate(cells) if number(cell) is not None]
    words = sum(bool(cell.strip()) for cell in cells) - len(places)
    if len(places) > words and places[-1] - places[0] < len(places):
        return places[0], len(places)
    return 0, 0


def _without_corner(cells: list[str]) -> list[str]:
    """A first row that holds an axis may begin with a word, or with nothing, over a column that holds the other."""
    axis = np.array([np.nan if (value := number(cell)) is None else value for cell in cells[1:]], complex)
    return ["nan", *cells[1:]] if is_ordered(axis) and number(cells[0]) is None else cells


def is_ordered(line: NDArray) -> bool:
    """Whether there are enough numbers, all real and rising or falling, to be an axis."""
    if len(line) < _LEAST_AXIS or line.imag.any() or not np.isfinite(line).all():
        return False
    return bool((line.real[1:] > line.real[:-1]).all() or (line.real[1:] < line.real[:-1]).all())


def _numbers(cells: list[str], line: int, layout: _Layout) -> NDArray[np.complex128]:
    values = [number(cell) for cell in cells]
    if None in values:
        column = values.index(None)
        raise InputError(
            f"line {line + 1}, cell {layout.labels + column + 1}: {quoted(cells[column])} is no number. "
            "Write it as 1.5, or as 1.5-2i, with no mark between thousands."
        )
    if len(values) != layout.width:
        raise InputError(
            f"line {line + 1} has {len(values)} numbers, and other lines have {layout.width}. "
            "Mend the line, or remove it."
        )
    return np.array(values, complex)


def _require_one_decimal_mark(cells: list[str]) -> None:
    """Refuse numbers in which a point or a comma may part the thousands."""
    marked = [cell.strip() for cell in cells if "." in cell or "," in cell]
    both = any("." in cell for cell in marked) and any("," in cell for cell in marked)
    grouped = len(marked) > _PROBES and all(map(_GROUPED.fullmatch, marked))
    if both or (grouped and any(_WHOLE.fullmatch(cell.strip()) for cell in cells)):
        doubtful = next((cell for cell in marked if "," in cell), marked[0])
        raise InputError(
            f"in {quoted(doubtful)}, the mark may part decimals or thousands. "
            "Save the numbers with one decimal mark, and none between thousands."
        )


def _headings(titles: list[str], layout: _Layout) -> list[str]:
    """From the last line above the table that has a cell for each column; if two have, the lower holds units."""
    found = []
    for line in titles[-_PROBES:]:
        comment = _COMMENT.match(line)
        cells = layout.cells(line[comment.end() if comment else 0 :])
        if (
            0
            <= len(cells) - layout.labels - layout.width
            <= (0 if layout.separator == " " else _LONGEST_TITLE)
        ):
            found.append([cell.strip() for cell in cells[layout.labels :][: layout.width]])
    if (
        len(found) < 2 or layout.separator == " " or layout.width == 1
    ):  # any title may then have that many cells
        return found[-1] if found else []
    return [f"{name} ({unit.strip('()[]')})" for name, unit in zip(*found[-2:], strict=True)]
