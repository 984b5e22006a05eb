"""A report's parts, and the one self-contained page that they become."""

import base64
import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

import sarflow
from sarflow.pipeline.tables import Table

_SCREEN_DPI, _DPI = 96, 120


class Picture(NamedTuple):
    caption: str
    data: str  # PNG, in base 64
    width: int  # on the screen, in pixels

    @classmethod
    def of(cls, figure: Figure, caption: str) -> "Picture":
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
        return cls(
            caption, base64.b64encode(png.getvalue()).decode(), round(figure.get_figwidth() * _SCREEN_DPI)
        )


class Marked(str):
    """A table's cell with a style of the page: "good", "bad", "open" or "number"."""

    tone: str

    def __new__(cls, text: str, tone: str) -> "Marked":
        cell = super().__new__(cls, text)
        cell.tone = tone
        return cell


@dataclass
class Section:
    title: str
    text: str = ""
    notes: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)


def render(title: str, subtitle: str, sections: list[Section]) -> str:
    """The page. All text is escaped."""
    template = jinja2.Template(Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True)
    return template.render(title=title, subtitle=subtitle, sections=sections, version=sarflow.__version__)
