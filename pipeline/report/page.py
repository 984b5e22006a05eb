"""A report's parts, and the one self-contained page that they become."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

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
        return cls._encoded(png, figure, caption)

    @classmethod
    def animation(
        cls, figure: Figure, show: Callable[[int], object], count: int, caption: str, seconds: float = 0.3
    ) -> "Picture":
        """An animated PNG of `count` frames of so many seconds. `show(index)` puts a frame on the figure."""
        figure.set_dpi(_SCREEN_DPI)
        canvas = FigureCanvasAgg(figure)
        frames: list[Image.Image] = []
        for index in range(count):
            show(index)
            canvas.draw()
            figure.set_layout_engine("none")  # the first frame's layout serves all
            frame = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            frames.append(frame.quantize(palette=frames[0] if frames else None, dither=Image.Dither.NONE))
        png = io.BytesIO()
        frames[0].save(png, "png", save_all=True, append_images=frames[1:], duration=1e3 * seconds, loop=0)
        return cls._encoded(png, figure, caption)

    @classmethod
    def _encoded(cls, png: io.BytesIO, figure: Figure, caption: str) -> "Picture":
        width = round(figure.get_figwidth() * _SCREEN_DPI)
        return cls(caption, base64.b64encode(png.getvalue()).decode(), width)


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
