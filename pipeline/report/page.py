"""A report's parts, and the one self-contained page that they become."""

import base64
import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
from PIL import Image, ImageChops

import sarflow
from sarflow.pipeline.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCREEN_DPI, _DPI = 96, 120
_BORDER = 6  # pixels


class Picture(NamedTuple):
    caption: str
    data: str  # PNG, in base 64
    width: int  # on the screen, in pixels
    heading: str = ""

    @classmethod
    def of(cls, figure: "Figure", caption: str) -> "Picture":
        return cls._encoded(_trimmed(_drawn(figure, _DPI)), _DPI, caption, compress_level=2)

    @classmethod
    def animation(
        cls, figure: "Figure", show: Callable[[int], object], count: int, caption: str, seconds: float = 0.3
    ) -> "Picture":
        """An animated PNG of `count` frames of so many seconds. `show(index)` puts a frame on the figure."""
        frames: list[Image.Image] = []
        for index in range(count):
            show(index)
            frame = _drawn(figure, _SCREEN_DPI)
            figure.set_layout_engine("none")  # the first frame's layout serves all
            frames.append(frame.quantize(palette=frames[0] if frames else None, dither=Image.Dither.NONE))
        first, *others = frames
        return cls._encoded(
            first, _SCREEN_DPI, caption, save_all=True, append_images=others, duration=1e3 * seconds
        )

    @classmethod
    def _encoded(cls, image: Image.Image, dpi: int, caption: str, **options: Any) -> "Picture":
        png = io.BytesIO()
        image.save(png, "png", **options)
        width = round(image.width * _SCREEN_DPI / dpi)
        return cls(caption, base64.b64encode(png.getvalue()).decode(), width)


def _drawn(figure: "Figure", dpi: int) -> Image.Image:
    """The figure's pixels. `savefig` would draw it twice."""
    from matplotlib.backends.backend_agg import (
        FigureCanvasAgg,
    )  # slow to import, and the index has no picture

    figure.set_dpi(dpi)
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    return Image.frombytes("RGBA", size, pixels).convert("RGB")


def _trimmed(image: Image.Image) -> Image.Image:
    """Without the blank sides that fixed margins leave."""
    left, _, right, _ = ImageChops.invert(image).getbbox() or (0, 0, image.width, 0)
    return image.crop((max(0, left - _BORDER), 0, min(image.width, right + _BORDER), image.height))


class Marked(str):
    """A table's cell with a style of the page: "good", "bad", "open" or "number". It may link to a `target`."""

    tone: str
    target: str

    def __new__(cls, text: str, tone: str = "", target: str = "") -> "Marked":
        cell = super().__new__(cls, text)
        cell.tone = tone
        cell.target = target
        return cell


@dataclass
class Section:
    title: str
    text: str = ""
    notes: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    pictures_first: bool = False
    folded: bool = False

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Section":
        """The section whose `asdict` has been through JSON."""
        tables = [Table(*each) for each in plain["tables"]]
        pictures = [Picture(*each) for each in plain["pictures"]]
        return cls(**{**plain, "tables": tables, "pictures": pictures})


def render(title: str, subtitle: str, sections: list[Section]) -> str:
    """The page. All text is escaped."""
    return _template().render(
        title=title, subtitle=subtitle, sections=sections, version=sarflow.__version__, whole_page=True
    )


def fragment(title: str, sections: list[Section]) -> str:
    """The same as a part of another page, such as a notebook."""
    return _template().render(title=title, sections=sections)


@cache
def _template() -> jinja2.Template:
    text = Path(__file__).with_name("page.html").read_text("utf-8")
    return jinja2.Template(text, autoescape=True, trim_blocks=True)
