"""Touchstone files of network analysers, versions 1 and 2: one sweep each, and so one pulse.

They are parsed here, and not by scikit-rf, whose `Network` first tries to unpickle a file. This way they also
share the encodings and the decimal comma of other text.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sarflow.catalogs.recipe import blaming
from sarflow.pipeline.readers.contents import Array, Contents, damaged, reading
from sarflow.pipeline.readers.text import number, quoted, read_lines
from sarflow.stages.errors import InputError

SUFFIX = re.compile(r"\.(?:s\d+p|ts)", re.IGNORECASE)

_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_FORMS = ("ri", "ma", "db")
_OPTION_LINE = re.compile(
    r"(?:#(?:[ \t]*+(?:[kmgt]?hz|[syzhg]|ri|ma|db|r[ \t]*+[-+.,\de]++)(?!\w))++[ \t]*+(?:!|$)|\[version\])",
    re.IGNORECASE,
)
_KEYWORD = re.compile(r"\[([^\]]*)\](.*)")
_MOST_PORTS = 32
_NOISE_NUMBERS = 5  # on a line of a two-port's noise parameters
_SAME_AXIS = 0.01  # of a step, by which the frequencies of two files may differ


def is_touchstone(path: Path, head: str) -> bool:
    """By its first line that is no comment; if comments fill the head, by its name."""
    first = next((text for line in head.split("\n") if (text := line.strip()) and text[0] != "!"), "")
    # One word after # is more likely the heading of a column.
    marked = len(first.split()) > 2 or first.startswith("[")
    return bool((marked and _OPTION_LINE.match(first)) or SUFFIX.fullmatch(path.suffix))


@dataclass
class _File:
    """A file's lines, sorted by their meaning."""

    options: list[str] | None = None
    keywords: dict[str, str] = field(default_factory=dict)
    rows: list[list[float]] = field(default_factory=list)

    def option(self, choices: Sequence[str], default: str) -> str:
        return next((word for word in self.options or () if word in choices), default)


def open_touchstone(paths: Sequence[Path]) -> Contents:
    """Each scattering parameter on (pulse, frequency), with a pulse for each file in the natural order of names."""
    paths, doubts = _in_order(paths)
    sweeps = []
    for path in paths:
        with blaming(path.name), reading():
            sweeps.append(_sweep(path))
    frequency, parameters = sweeps[0]
    for path, (axis, others) in zip(paths, sweeps, strict=True):
        slack = _SAME_AXIS * np.ptp(frequency) / len(frequency)
        if (
            others.keys() != parameters.keys()
            or len(axis) != len(frequency)
            or (abs(axis - frequency) > slack).any()
        ):
            raise InputError(
                f"{paths[0].name} and {path.name} differ in their frequencies or ports. Give the files of one scan."
            )
    contents = Contents("Touchstone")
    for name in parameters:
        samples = np.stack([each[name] for _, each in sweeps])
        contents.arrays[name] = Array.of(samples, ("pulse", "frequency"))
    contents.arrays["frequency"] = replace(Array.of(frequency, ("frequency",)), units="Hz")
    if len(paths) > 1:
        order = f"{paths[0].name}, {paths[1].name} ... {paths[-1].name}"
        contents.notes.append(f"Each of {len(paths)} files is a pulse, in the order {order}.")
    contents.notes += doubts
    return contents


def _in_order(paths: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """The files by the numbers in their names, and doubts that they are one unbroken scan."""
    # A dash is a sign if it tells the names apart, as in x-5, x0 and x5, but not in stop-1 and stop-2.
    for sign in (r"(?:(?<![^\W_])-)?", "-?"):
        parts = {
            path: re.split(rf"({sign}[0-9]{{1,18}}(?:\.[0-9]{{1,18}})?)", path.stem.lower()) for path in paths
        }
        words = {path: tuple(word.rstrip("+") for word in each[::2]) for path, each in parts.items()}
        numbers = {path: tuple(map(float, each[1::2])) for path, each in parts.items()}
        ordered = sorted(paths, key=lambda path: (words[path], numbers[path], path.name))
        if len(set(words.values())) == 1:
            return ordered, _gaps(ordered, np.array([numbers[path] for path in ordered]))
    ordered = sorted(paths, key=lambda path: (words[path], tuple(map(abs, numbers[path])), path.name))
    stray = next(path for path in ordered if words[path] != words[ordered[len(paths) // 2]])
    return ordered, [f"{stray.name} is named unlike the others. If it is no stop of the scan, move it away."]


def _gaps(paths: list[Path], numbers: NDArray) -> list[str]:
    counting = numbers[:, np.ptp(numbers, axis=0) > 0]
    if counting.shape[1] != 1 or np.ptp(steps := np.diff(counting[:, 0])) <= np.median(steps) / 2:
        return []
    after = paths[int(np.abs(steps - np.median(steps)).argmax())].name
    return [f"The files' numbers are uneven after {after}. If a stop is missing, give each one's position."]


def _sweep(path: Path) -> tuple[NDArray, dict[str, NDArray]]:
    """The frequencies (Hz), and the values of S11, S21 and so on."""
    file = _parse(read_lines(path))
    if file.options is None:
        raise InputError("it has no option line. Begin it with one, such as: # GHz S MA R 50")
    if (kind := file.option(tuple("syzhg"), "s")) != "s":
        raise InputError(f"it holds {kind.upper()} parameters. Save the scattering parameters, S.")
    if not file.rows:
        raise damaged("it has no line of numbers")
    names = _names(file)
    numbers = [value for row in file.rows for value in row]
    width = 1 + 2 * len(names)
    if len(numbers) % width:
        raise damaged(f"its {len(numbers)} numbers are no whole number of frequencies, with {width} for each")
    table = np.reshape(numbers, (-1, width))
    stated = file.keywords.get("number of frequencies", str(len(table)))
    if number(stated) != len(table):
        raise damaged(f"it has {len(table)} frequencies, and states {quoted(stated)}")
    with np.errstate(all="ignore"):  # what overflows is refused later, as infinite
        frequency = table[:, 0] * _UNITS[file.option(tuple(_UNITS), "ghz")]
        values = _complex(table[:, 1::2], table[:, 2::2], file.option(_FORMS, "ma")).astype(np.complex64)
    if not (np.isfinite(frequency).all() and frequency[0] >= 0 and (np.diff(frequency) > 0).all()):
        raise damaged("its frequencies do not rise from line to line")
    return frequency, dict(zip(names, values.T, strict=True))


def _parse(lines: list[str]) -> _File:
    file = _File()
    in_data = True
    for count, line in enumerate(lines, 1):
        text = line.partition("!")[0].strip().lower()
        if text.startswith("#"):
            if file.options is None and _OPTION_LINE.match(text if text != "#" else "# s"):
                file.options = text[1:].split()
        elif keyword := _KEYWORD.match(text):
            name = " ".join(keyword[1].split())
            file.keywords[name] = keyword[2].strip()
            in_data = name == "network data"
        elif text and in_data:
            row = _row(text, count)
            if _is_noise(row, file.rows):
                break
            file.rows.append(row)
    return file


def _row(text: str, line: int) -> list[float]:
    row = []
    for cell in text.split():
        if (value := number(cell)) is None or value.imag:
            raise InputError(
                f"line {line}: {quoted(cell)} is no real number. Mend it, or save the sweep again."
            )
        row.append(value.real)
    return row


def _is_noise(row: list[float], rows: list[list[float]]) -> bool:
    """In version 1, only a fall in frequency marks where a two-port's noise parameters begin."""
    two_port = len(rows) > 1 and len(rows[0]) == len(rows[1]) == 1 + 2 * 2**2
    return two_port and len(row) == _NOISE_NUMBERS and row[0] <= rows[-1][0]


def _names(file: _File) -> list[str]:
    """The parameters, in the order of their columns."""
    if stated := file.keywords.get("number of ports"):
        ports = int(stated) if re.fullmatch(r"[0-9]{1,3}", stated) else 0
    else:  # only the first line of a frequency has an odd count of numbers
        end = next((at for at, row in enumerate(file.rows) if at and len(row) % 2), len(file.rows))
        ports = math.isqrt(sum(map(len, file.rows[:end])) // 2)
    if not 0 < ports <= _MOST_PORTS:
        raise InputError(
            f"it is no network of 1 to {_MOST_PORTS} ports. Save the sweep again, as .s1p or .s2p."
        )
    pairs = [(out, into) for out in range(1, ports + 1) for into in range(1, ports + 1)]
    if (half := file.keywords.get("matrix format")) in ("lower", "upper"):
        pairs = [(out, into) for out, into in pairs if (out >= into if half == "lower" else out <= into)]
    elif ports == 2 and file.keywords.get("two-port data order") != "12_21":
        pairs = [(into, out) for out, into in pairs]
    return [f"S{out}{'_' if ports > 9 else ''}{into}" for out, into in pairs]


def _complex(first: NDArray, second: NDArray, form: str) -> NDArray:
    if form == "ri":
        return first + 1j * second
    return (10 ** (first / 20) if form == "db" else first) * np.exp(1j * np.radians(second))
