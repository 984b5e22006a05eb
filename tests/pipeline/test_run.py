import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scenes import mover_echo

import sarflow
from sarflow.catalogs.text import catalog

SMALL = "--set radar.pulses=64 --set radar.swath=20"


# The squinted recipes take a minute at their full size.
SMALLER = {
    "gmti": "--set radar.pulses=192 --set image.size=64 --set detect.max_radial_velocity=20",
    "refocus-image": "--set ground.size=128",
    "ship-isar": "--set radar.pulses=96 --set radar.samples=32 --set scene.length=15 --set animation.steps=2",
    "squint-autofocus": "--set radar.swath=48 --set radar.pulses=1000",
    "squint-undersampled": "--set radar.swath=24 --set radar.pulses=600 --set image.iterations=4",
}


@pytest.mark.parametrize("name", catalog("recipes"))
def test_every_recipe_runs_alone_and_labels_all_that_it_writes(cli, name):
    summary = cli(f"run {name} --json {SMALLER.get(name, '')}").json
    page = Path(summary["report"]).read_text()
    assert page.count("<img") >= 4 and "could not be drawn" not in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    for stage in summary["stages"]:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            dataset = xr.open_zarr(stage["path"])
        assert dataset.attrs["sarflow_format"] == 1
        assert json.loads(dataset.attrs["provenance"])["sarflow"] == sarflow.__version__
        assert [
            key for key, each in dataset.variables.items() if not {"units", "long_name"} <= set(each.attrs)
        ] == []
    assert xr.open_zarr(summary["image"])["image"].dtype == np.complex64
    assert cli(f"run {name} --json {SMALLER.get(name, '')}").computed == []


@pytest.mark.parametrize(("method", "pslr"), [("paper", -17.18), ("frft", -12.61)])
def test_the_papers_sidelobes(here, method, pslr):
    settings = {"estimate.method": method, "scene.snr_db": "inf"}
    tree = sarflow.run("accelerating-mover", set=settings, until="response", report=False)
    mover = int(tree["estimates"]["still"].argmin("target"))
    assert float(tree["response"]["cross_range_pslr"][mover]) == pytest.approx(pslr, abs=0.5)
    assert {"walk", "migrate"} < set(tree.children)


def test_a_dataset_as_input_owes_nothing_to_the_recipes_radar(here):
    echo, _ = mover_echo({"carrier_frequency": 3.1e9, "prf": 555, "pulses": 451, "slant_range": 1700})
    tree = sarflow.run("accelerating-mover", input=echo, report=False)
    assert float(tree["estimates"]["along_track_velocity"][0]) == pytest.approx(10, abs=0.25)
    assert not {"radar", "scene", "score"} & set(tree.children)
    assert float(tree["measure"]["peak_x"]) == pytest.approx(0, abs=1)


def test_gotcha(cli, data, no_pictures):
    grid = "--set image.size=512 --set image.spacing=0.2 --set image.window=none"
    summary = cli(f"run spotlight --json {grid} --input", data / "gotcha").json
    power = np.abs(xr.open_zarr(summary["image"])["image"].load()) ** 2
    share = power / power.sum()
    assert float(-(share * np.log(share)).sum()) == pytest.approx(9.045, abs=0.02)
    peak = power[power.argmax(...)]
    assert (float(peak["x"]), float(peak["y"])) == pytest.approx((-15.6, 21.6))
    assert summary["estimates"] is None


@pytest.mark.usefixtures("no_pictures")
class TestCache:
    def test_a_change_reruns_its_stage_and_what_follows(self, cli):
        assert cli(f"run spotlight --json {SMALL}").computed[:2] == ["radar", "scene"]
        plan = cli(f"run spotlight --json {SMALL} --set image.size=32 --dry-run").json["stages"]
        assert [(each["name"], each["reason"]) for each in plan if each["status"] != "cached"] == [
            ("image", "size changed from None to [32, 32]"),
            ("measure", "its input 'image' changed"),
            ("blur", "its input 'image' changed"),
        ]
        assert cli(f"run spotlight --json {SMALL} --set image.size=32").computed == [
            "image",
            "measure",
            "blur",
        ]
        assert cli(f"run spotlight --json {SMALL} --set 'radar.prf=0.2 kHz'").computed == []

    def test_from_and_until(self, cli):
        assert cli(f"run spotlight --json {SMALL} --until echo").computed == ["radar", "scene", "echo"]
        assert cli(f"run spotlight --json {SMALL} --from echo --until compress").computed == [
            "echo",
            "compress",
        ]

    def test_a_users_stage_runs_once_and_again_when_it_or_its_helper_changes(self, cli, here):
        (here / "helper.py").write_text("GAIN = 2\n")
        (here / "pipeline.py").write_text(
            "from helper import GAIN\n"
            "def louder(image):\n"
            "    open('calls', 'a').write('x')\n"
            "    return image * GAIN\n"
        )
        (here / "mine.toml").write_text(
            'extends = "spotlight"\n[louder]\nstage = "pipeline:louder"\ninputs = ["image"]'
        )
        for _ in range(2):
            cli(f"run mine.toml --json {SMALL}")
        (here / "helper.py").write_text("GAIN = 3\n")
        paths = {
            stage["name"]: stage["path"] for stage in cli(f"run mine.toml --json {SMALL}").json["stages"]
        }
        assert (here / "calls").read_text() == "xx"
        np.testing.assert_allclose(
            xr.open_zarr(paths["louder"])["image"], 3 * xr.open_zarr(paths["image"])["image"]
        )

    def test_an_input_is_known_by_its_content(self, cli, here):
        echo = mover_echo({"pulses": 16})[0]
        command = "run spotlight --json --until compress --input"
        echo.to_zarr("one.zarr", consolidated=False)
        assert cli(command, "one.zarr").computed == ["echo", "compress"]
        shutil.copytree("one.zarr", "two.zarr")
        assert cli(command, "two.zarr").computed == []
        echo.assign(echo=2 * echo["echo"]).to_zarr("two.zarr", mode="w", consolidated=False)
        assert (
            cli(command, "two.zarr", "--dry-run").json["stages"][0]["reason"] == "the input's content changed"
        )

    def test_editing_a_kernel_makes_only_its_users_stale(self, cli, here):
        cli(f"run spotlight --json {SMALL}")
        shutil.copytree(
            Path(sarflow.__file__).parent, here / "copy/sarflow", ignore=shutil.ignore_patterns("__pycache__")
        )
        kernel = here / "copy/sarflow/stages/kernels/backprojection.py"
        kernel.write_text(kernel.read_text() + "\nEDITED = True\n")
        command = [sys.executable, "-m", "sarflow", "run", "spotlight", "--json", "--dry-run", *SMALL.split()]
        done = subprocess.run(
            command, env=os.environ | {"PYTHONPATH": "copy"}, capture_output=True, text=True
        )
        stale = {each["name"]: each["reason"] for each in json.loads(done.stdout)["stages"] if each["reason"]}
        after = "its input 'image' changed"
        assert stale == {"image": "its code changed", "measure": after, "blur": after}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("acelerating-mover", ["Did you mean 'accelerating-mover'"]),
        ("accelerating-mover --set image.spaceing=1", ["accelerating-mover", "Did you mean 'image.spacing'"]),
        ("accelerating-mover --set imge.size=1", ["Did you mean 'image.size'"]),
        ("accelerating-mover --set snr_db=1", ["Did you mean 'scene.snr_db'"]),
        ("accelerating-mover --set estimate.metod=paper", ["Did you mean 'estimate.method'"]),
        ("accelerating-mover --set estimate.method=papr", ["Did you mean 'paper'"]),
        ("accelerating-mover --set radar.prf=-4", ["'radar.prf'", "greater than 0"]),
        ("accelerating-mover --set radar.prf=nan", ["'radar.prf'"]),
        ("accelerating-mover --set radar.height=2km", ["'height' must be less"]),
        ("accelerating-mover --set radar.sample_rate=1MHz", ["exceeds the sample rate"]),
        ("accelerating-mover --set scene.still_points.0.amplitud=1", ["Did you mean 'amplitude'"]),
        ("accelerating-mover --set radar.pulses", ["KEY=VALUE"]),
        ("accelerating-mover --set 'estimate.inputs=[\"scene\"]'", ["may not see the truth"]),
        ("accelerating-mover --set 'compress.inputs=[\"image\"]'", ["loop"]),
        ("accelerating-mover --set estimate.method=gone.py:f", ["gone.py"]),
        ("accelerating-mover --until imag", ["Did you mean 'image'"]),
        ("accelerating-mover --from imag", ["Did you mean 'image'"]),
        ("accelerating-mover --input gone.zarr", ["gone.zarr", "no such file"]),
        ("accelerating-mover --set input.prf=1", ["--input"]),
        ("gone.toml", ["gone.toml", "no such file"]),
    ],
)
def test_bad_arguments(cli, arguments, words):
    assert cli(f"run {arguments}").refuses(*words)


def test_bad_files(cli):
    echo = mover_echo({"pulses": 16})[0]
    echo.drop_attrs().assign_attrs(carrier_frequency=2e9, pulse_duration=5e-6).to_zarr(
        "bare.zarr", consolidated=False
    )
    assert cli("run accelerating-mover --input bare.zarr").refuses("bare.zarr", "input.chirp_rate")
    assert cli("run accelerating-mover --input bare.zarr --set radar.prf=3").refuses("radar.prf")
    echo["echo"][3, 4] = np.nan
    echo.to_zarr("holed.zarr", consolidated=False)
    assert cli("run accelerating-mover --input holed.zarr").refuses("holed.zarr", "NaN")


@pytest.mark.parametrize("method", ["refined", "paper"])
def test_noise_alone_gets_no_velocity(cli, method):
    mover_echo(amplitude=0, still_points=[], snr_db=30)[0].to_zarr("noise.zarr", consolidated=False)
    outcome = cli(f"run accelerating-mover --input noise.zarr --set estimate.method={method}")
    assert outcome.status == 0 and "no target found" in outcome.out and "velocity" not in outcome.out


def test_users_text_stays_text(cli, here, no_pictures):
    (here / "[bold]<b>.toml").write_text('extends = "spotlight"\ndescription = "<script>alert(1)</script>"')
    outcome = cli(f"run {SMALL} --until echo", "[bold]<b>.toml")
    pages = [path.read_text() for path in here.glob("sarflow-store/reports/*.html")]
    assert "[bold]<b>" in outcome.out and len(pages) == 2
    assert all("[bold]&lt;b&gt;" in page and "<script>" not in page and "]<b>" not in page for page in pages)


def test_list_show_and_inspect(cli, here, no_pictures):
    assert {"accelerating-mover", "spotlight"} <= set(cli("list --json").json["recipes"])
    assert "kaiser_beta" in cli("show backproject").out
    summary = cli(f"run spotlight --json {SMALL}").json
    (here / "copy.toml").write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", cli("show spotlight").out))
    assert cli(f"run copy.toml --json {SMALL}").computed == []  # every commented key shows its true default
    assert cli("inspect --json", summary["image"]).json["variables"]["image"]["dims"] == ["y", "x"]


def test_help_imports_no_numerical_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "sarflow", "--help"], capture_output=True, text=True
    )
    assert "run" in done.stdout and not re.search(
        r"\| +(numpy|scipy|xarray|dask|numba|zarr)$", done.stderr, re.M
    )
