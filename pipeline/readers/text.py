"""Text as people and programs save it: its encoding, its lines, and the ways to write a number."""

import codecs
import re
from pathlib import Path

from sarflow.pipeline.readers.contents import memory_allows
from sarflow.stages.errors import InputError

_MARKS = {  # UTF-32's marks first: one begins as UTF-16's does
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f\x7f]")
_SPELLINGS = {
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{NO-BREAK SPACE}": " ",
    "\N{NARROW NO-BREAK SPACE}": " ",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
    "\N{ZERO WIDTH SPACE}": "",
    "\x1a": "",  # ends a file in DOS
    "\r\n": "\n",
    "\r": "\n",
}
_MEMORY_PER_BYTE = 16  # a digit and its separator become a complex128, beside the text
_LONGEST_NUMBER = 120  # characters
_IMAGINARY_UNIT = re.compile(r"[ijIJ]")
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r" *([-+*()]) *", r"\1"),
        (r"\+-", "-"),
        (r"(?<=[\d.])(?:d|\*\^)", "e"),  # Fortran's and Mathematica's exponents
        (r"(?<=[-+])[ij]\*?([\d.][\d.e+-]*)", r"\1j"),
        (r" ?\*?(?:im|i|j)(?=\)?$)", "j"),
    )
]


def _decoded(content: bytes) -> str:
    """Numbers read the same in every code page, so a wrong guess can spoil only a title."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and 0 in content[:64]:
        encoding = "utf-16-le" if content[1:64:2].count(0) > content[:64:2].count(0) else "utf-16-be"
    if encoding is not None:
        return content.decode(encoding, "replace")
    try:
        return codecs.getincrementaldecoder("utf-8-sig")().decode(content)  # it may end within a character
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def as_text(head: bytes) -> str | None:
    """A file's first bytes as text, if they are that."""
    text = _decoded(head)
    mostly_ascii = 2 * len(text.encode("ascii", "ignore")) > len(text)
    return _plain(text) if mostly_ascii and not _CONTROL.search(text) else None


def _plain(text: str) -> str:
    for written, meant in _SPELLINGS.items():
        text = text.replace(written, meant)
    return text


def read_lines(path: Path) -> list[str]:
    if not memory_allows(_MEMORY_PER_BYTE * path.stat().st_size):
        raise InputError("it is text, and too large for this machine's memory. Save it as HDF5 or NumPy.")
    return _plain(_decoded(path.read_bytes())).split("\n")


def number(cell: str) -> complex | None:
    """A real number, or a complex one as a+bi, a + b*I, a+jb or (a+bj), with a decimal point or comma."""
    if len(cell) > _LONGEST_NUMBER or (
        "(" in cell and not _IMAGINARY_UNIT.search(cell)
    ):  # (1.5) may mean -1.5
        return None
    try:
        return complex(cell.replace("i", "j").replace(",", ".").replace(" + ", "+").replace(" - ", "-"))
    except ValueError:
        text = cell.strip().lower().replace(",", ".")
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    try:
        return complex(text)
    except ValueError:
        return None


def quoted(cell: str) -> str:
    """A cell, for a message."""
    return repr(cell.strip()[:40])
