"""A run's report, the store's index, and what a rerun is spared."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import matplotlib  # noqa: F401  (once it is imported, a run draws in its own process)
import numpy as np
import pytest

import sarflow
from sarflow.pipeline.report.page import Picture

RUN = "run accelerating-mover --set radar.pulses=240 --json"


@pytest.fixture
def drawn(monkeypatch):
    """The caption of each picture that is drawn. A stand-in numbers the pictures, and saves rendering them."""
    captions = []

    def of(figure, caption):
        captions.append(caption)
        return Picture(caption, f"picture{len(captions)}", 100)

    monkeypatch.setattr(Picture, "of", of)
    return captions


def page_of(outcome):
    return Path(outcome.json["report"]).read_text()


def in_a_new_process(command):
    """What the command printed, and the modules that it had imported."""
    code = "from sarflow.pipeline.cli import main; import atexit, sys; "
    code += "atexit.register(lambda: print(*sys.modules, file=sys.stderr)); main()"
    done = subprocess.run([sys.executable, "-c", code, *command.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done, set(done.stderr.split())


def index_rows(here):
    page = (here / "sarflow-store/reports/index.html").read_text()
    rows = [re.findall(r"<td.*?>(.*?)</td>", row) for row in re.findall(r"<tr><td.*?</tr>", page)]
    for row in rows:
        assert (here / "sarflow-store/reports" / unquote(re.search(r'href="(.*?)"', row[0])[1])).is_file()
    return [[re.sub(r"<.*?>", "", cell).replace("&#34;", '"') for cell in row] for row in rows]


def test_a_report_leads_with_the_answer_and_a_rerun_draws_only_what_changed(cli, here, drawn):
    first = page_of(cli(RUN))
    answer, _, stages = first.partition("<details>")
    order = [
        answer.index(words) for words in ("<h3>Before", "<h3>After", "is limited by", "radial_velocity (m/s)")
    ]
    assert order == sorted(order) and stages.count("<details>") == 12
    count = len(drawn)

    second = page_of(cli(f"{RUN} --set image.window=none"))
    assert len(drawn) == count + 2 and drawn[-1].startswith("A close-up")
    assert second.count(f'picture{count + 2}"') == 2 and second.count("<img") == first.count("<img")
    # The still image is cached here, but its picture shows the estimates.
    cli(f"{RUN} --set estimate.max_targets=1")
    assert sum(caption.startswith("The image's power") for caption in drawn[count + 2 :]) == 2
    assert not any("tracks from above" in caption for caption in drawn[count:])

    changes = [row[-1].removeprefix("radar.pulses = 240") for row in index_rows(here)]
    assert changes == ["; estimate.max_targets = 1", '; image.window = "none"', ""]

    cached, imported = in_a_new_process(RUN)
    assert {stage["status"] for stage in json.loads(cached.stdout)["stages"]} == {"cached"}
    assert "radial_velocity (m/s)" in cached.stderr
    assert not {"numba", "numpy", "xarray", "dask", "matplotlib"} & imported


@pytest.mark.skipif(sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="it has no assistant")
def test_a_second_process_draws_the_same_report(cli, here):
    command = "run spotlight --set radar.pulses=32 --set image.size=16 --json"
    done, imported = in_a_new_process(command)
    assert "numba" in imported and "matplotlib" not in imported
    report = Path(json.loads(done.stdout)["report"])
    page = report.read_text()
    report.unlink()
    shutil.rmtree(here / "sarflow-store/memos")
    assert page_of(cli(command)) == page and "<h3>After" in page


def test_the_index_shows_an_edit_to_a_file_and_follows_pruning(cli, here, no_pictures):
    for pulses in (32, 48):
        Path("my #1.toml").write_text(f'extends = "spotlight"\n[radar]\npulses = {pulses}')
        cli("run --until radar", "my #1.toml")
    assert [(row[0], row[-1]) for row in index_rows(here)] == [("my #1", "radar.pulses = 48"), ("my #1", "")]
    (here / f"sarflow-store/reports/released-{'0' * 20}.html").write_text("")
    cli("run spotlight --until radar")
    assert [row[0] for row in index_rows(here)] == ["spotlight", "my #1", "my #1", "released"]
    cli("cache prune --all")
    assert not list(here.glob("sarflow-store/*/*"))


def test_remembered_checks_let_no_bad_key_or_changed_file_through(cli, here, no_pictures):
    command = "run squint-autofocus --until scene --json --set scene.reflectivity=scene.npy"
    for level in (1, 2):
        np.save("scene.npy", np.array([[1, level], [0, 1]]))
        assert "scene" in cli(command).computed
    assert cli(command).computed == []
    cli(f"{command} --set radar.pulsess=3").refuses("radar.pulsess")


def test_a_notebook_shows_the_same_answer(here, drawn):
    tree = sarflow.run("accelerating-mover", set={"radar.pulses": 240}, report=False)
    shown = tree._repr_html_()
    assert shown.index("<h3>After") < shown.index("radial_velocity (m/s)") < shown.index("xr-wrap")
    assert "<html" not in shown and "<h3>After" not in tree["estimates"]._repr_html_()
