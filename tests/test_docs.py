"""The manual's commands and snippets run, page by page, and its links lead somewhere."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = sorted((ROOT / "docs").rglob("*.md"))
BLOCK = re.compile(r"(<!-- not run -->\n)?```(sh|python|toml)\n(.*?)```", re.DOTALL)


def blocks(page):
    return [(kind, text) for skipped, kind, text in BLOCK.findall(page.read_text("utf-8")) if not skipped]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_a_page_runs(page, cli, no_pictures):
    names = {"__name__": "snippet"}
    for kind, text in blocks(page):
        if file := re.match(r"# ([\w-]+\.(?:toml|py))\n", text):
            Path(file[1]).write_text(text, "utf-8")
        elif kind == "python":
            exec(compile(text, str(page), "exec"), names)
        elif kind == "sh":
            for line in filter(str.strip, text.replace("\\\n", " ").splitlines()):
                run_line(line, cli)


def run_line(line, cli):
    """sarflow runs in this process, which spares its start-up."""
    command, *words = shlex.split(line, comments=True) or ["true"]
    if command != "sarflow":
        subprocess.run(line, shell=True, check=True)
        return
    *words, target = words if ">" in words else [*words, None]
    outcome = cli("", *(word for word in words if word != ">"))
    assert outcome.status == (2 if "# refused" in line else 0), (line, outcome.err)
    assert not re.search(r"[1-9]\d* failed", outcome.out + outcome.err), (line, outcome.out)
    if target:
        Path(target).write_text(outcome.out, "utf-8")


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", BLOCK.sub("", page.read_text("utf-8"))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], (
                link
            )


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert not [page for page in PAGES if f"({page.relative_to(ROOT).as_posix()})" not in readme]
