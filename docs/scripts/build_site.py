"""Build the manual into a site that works offline: python docs/scripts/build_site.py [FOLDER]

The README is its first page, and gives the order of the others. Any warning, such as a broken link or a formula
that cannot be typeset, fails the build.
"""

import inspect
import re
import shutil
import sys
import tempfile
from itertools import groupby
from pathlib import Path

from sphinx.cmd.build import build_main

import sarflow
from sarflow.catalogs.sources import built_in_stages
from sarflow.catalogs.stages import find_stage
from sarflow.catalogs.text import toml_value

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
MARKUP = re.compile(r"([*_<>|\[\]\\#])")


def first_page() -> str:
    readme = (ROOT / "README.md").read_text("utf-8")
    listed = re.findall(r"(?m)^\| \[.*?\]\((docs/[\w/-]+)\.md\)", readme)
    groups = {
        "Manual": [page for page in listed if not page.startswith("docs/methods/")],
        "Methods": [page for page in listed if page.startswith("docs/methods/")],
        "API reference": ["api/sarflow", "api/algorithms", "api/stages"],
    }
    trees = [
        "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", "", *dict.fromkeys(pages), "```"])
        for caption, pages in groups.items()
    ]
    return "\n\n".join([readme, *trees])


def module_page(module: str, members: list[str]) -> str:
    title = f"``{module}``"
    return f"{title}\n{'=' * len(title)}\n\n.. automodule:: {module}\n   :members: {', '.join(members)}\n"


def stages_page() -> str:
    parts = ["# Stages", "A recipe or `sarflow.apply` takes each by its name. Defaults are in SI units."]
    steps = {name: home.split(".")[2] for name, home in built_in_stages().items()}
    for step, names in groupby(sorted(steps, key=lambda name: (steps[name], name)), steps.get):
        parts.append(f"## {step}")
        for name in names:
            parts += stage_entry(name)
    return "\n\n".join(parts)


def stage_entry(name: str) -> list[str]:
    stage = find_stage(name).load()
    paragraphs = (inspect.getdoc(stage.function) or "").split("\n\n")
    parts = [f"### `{name}`", f"Takes: {', '.join(f'`{each}`' for each in stage.datasets) or 'no dataset'}."]
    parts += [each if each.startswith("    ") else as_written(each) for each in paragraphs]
    rows = ["| Key | Default | Meaning |", "|---|---|---|"]
    for key, field in stage.model.model_fields.items() if stage.model else ():
        default = (
            "" if field.is_required() else f"`{toml_value(field.get_default(call_default_factory=True))}`"
        )
        rows.append(f"| `{key}` | {default} | {as_written(field.description or '')} |")
    return [*parts, "\n".join(rows)] if stage.model else parts


def as_written(text: str) -> str:
    """A paragraph of a docstring, in which only backquotes are markup."""
    pieces = " ".join(text.split()).split("`")
    pieces[::2] = [MARKUP.sub(r"\\\1", piece) for piece in pieces[::2]]
    return "`".join(pieces)


def main(site: str = "build/site") -> int:
    pages = {
        "index.md": first_page(),
        "api/sarflow.rst": module_page("sarflow", [name for name in sarflow.__all__ if name != "algorithms"]),
        "api/algorithms.rst": module_page("sarflow.algorithms", sarflow.algorithms.__all__),
        "api/stages.md": stages_page(),
    }
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "source")
        shutil.copytree(ROOT / "docs", source / "docs", ignore=shutil.ignore_patterns(HERE.name))
        for page in source.rglob("*.md"):
            page.write_text(page.read_text("utf-8").replace("../README.md", "../index.md"), "utf-8")
        for name in ("LICENSE", "CITATION.cff"):
            shutil.copy(ROOT / name, source)
        (source / "api").mkdir()
        for name, text in pages.items():
            (source / name).write_text(text, "utf-8")
        options = [
            "--quiet",
            "--fail-on-warning",
            "--conf-dir",
            str(HERE),
            "--doctree-dir",
            f"{folder}/trees",
        ]
        status = build_main([*options, str(source), site])
    if not status:
        print(Path(site, "index.html"))
    return status


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
