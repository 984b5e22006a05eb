"""Make docs/gallery.md and its pictures anew: python docs/scripts/gallery.py [RECIPE]...

Each recipe runs as it stands, in the usual store. Its picture is the top of its report. Named recipes alone are
run, and the others keep their pictures.
"""

import base64
import io
import sys
from pathlib import Path

from PIL import Image

from sarflow.catalogs.recipe import Recipe
from sarflow.catalogs.text import catalog
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.progress import Progress
from sarflow.pipeline.report.run import run_sections
from sarflow.pipeline.run import Run

DOCS = Path(__file__).parents[1]
WIDTH = 900  # pixels
QUALITY = 80
MOST_PICTURES = 3
INTRODUCTION = """# Gallery

Each recipe, on the scene that it simulates. The pictures are those that open its report: before, after, and a close-up,
unless they say otherwise. `python docs/scripts/gallery.py` makes this page.
"""


def picture(recipe: str) -> Image.Image:
    run = Run.plan(recipe, None, {}, None)
    with Executor(Progress()) as executor:
        run.complete(executor)
    answer = run_sections(run)[0]
    parts = [Image.open(io.BytesIO(base64.b64decode(each.data))) for each in answer.pictures[:MOST_PICTURES]]
    height = max(part.height for part in parts)
    parts = [part.convert("RGB").resize((part.width * height // part.height, height)) for part in parts]
    row = Image.new("RGB", (sum(part.width for part in parts), height))
    for index, part in enumerate(parts):
        row.paste(part, (sum(each.width for each in parts[:index]), 0))
    row.thumbnail((WIDTH, WIDTH))
    return row


def entry(recipe: str) -> str:
    description = Recipe.load(recipe).description
    command = f"<!-- not run -->\n```sh\nsarflow run {recipe}\n```"
    return f"## {recipe}\n\n{description}.\n\n{command}\n\n![{description}](gallery/{recipe}.webp)\n"


def main(wanted: list[str]) -> None:
    folder = DOCS / "gallery"
    folder.mkdir(exist_ok=True)
    for recipe in wanted or catalog("recipes"):
        print(recipe, flush=True)
        picture(recipe).save(folder / f"{recipe}.webp", quality=QUALITY)
    shown = [recipe for recipe in catalog("recipes") if (folder / f"{recipe}.webp").exists()]
    (DOCS / "gallery.md").write_text("\n".join([INTRODUCTION, *map(entry, shown)]), "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
