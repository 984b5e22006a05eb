"""TOML as people save and type it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from sarflow.stages.errors import InputError, suggest

_MAX_BYTES = 2**24
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ODD_SPACES = "\N{NO-BREAK SPACE}\N{IDEOGRAPHIC SPACE}\N{NARROW NO-BREAK SPACE}"
_STRING_OR_COMMENT = re.compile(r"""\"\"\".*?\"\"\"|'''.*?'''|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*""", re.S)


def catalog(kind: str) -> dict[str, Path]:
    """The built-in `recipes` or `sweeps`, by name."""
    return {path.stem: path for path in sorted((Path(__file__).parent / kind).glob("*.toml"))}


def locate(name: str | Path, kind: str, folder: Path = Path()) -> Path:
    """The file that a catalog name or a path, relative to `folder`, stands for."""
    built_in = catalog(kind)
    if isinstance(name, str) and name in built_in:
        return built_in[name]
    path = folder / Path(name).expanduser()
    if path.is_file():
        return path
    if path.suffix or len(Path(name).parts) > 1:
        raise InputError(f"{path}: there is no such file. Give a TOML file, or a name from `sarflow list`.")
    raise InputError(f"there is no {kind[:-1]} '{name}'. {suggest(str(name), built_in)}")


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with any line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{path}: it cannot be read ({error.strerror}). Check the path and its rights."
        ) from None
    if len(raw) > _MAX_BYTES:
        raise InputError(f"{path}: it is too large for a TOML file. Data files go after --input.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:64]:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    text = raw.decode(encoding, "replace").lstrip("\N{ZERO WIDTH NO-BREAK SPACE}").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # A legacy code page does no harm in comments. In a value it would have to be guessed.
    meant = _STRING_OR_COMMENT.sub(lambda match: "" if match[0][0] == "#" else match[0], text)
    if (place := meant.find("\N{REPLACEMENT CHARACTER}")) >= 0:
        line = meant.count("\n", 0, place) + 1
        raise InputError(
            f"{path}: line {line} is not UTF-8 or UTF-16 text. Save it as UTF-8; data files go after --input."
        )
    return text


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    kept = [match.span() for match in _STRING_OR_COMMENT.finditer(text)]
    text = re.sub(
        f"[{_ODD_SPACES}]",
        lambda match: match[0] if any(start <= match.start() < end for start, end in kept) else " ",
        text,
    )
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:120] if number else ""
        hint = 'Text and numbers with units go in straight quotes, as "9.6 GHz"; decimals take a point.'
        if "\\" in line:
            hint = "Put a Windows path in single quotes, or use forward slashes."
        raise InputError(f"{path}: it is not valid TOML. {error}: {line}\n{hint}") from None


def parse_setting(setting: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line. The value is TOML, a list without its brackets, or plain text."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not key:
        raise InputError(f"--set {setting}: write KEY=VALUE, as in --set image.size=512.")
    for attempt in (text, f"[{text}]") if "," in text else (text,):
        try:
            return key, tomllib.loads(f"value = {attempt}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    return key, text
