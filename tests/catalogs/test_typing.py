"""Recipes, sweeps and settings as people type and save them."""

import math
import tomllib

import pytest

from sarflow.catalogs.recipe import Recipe
from sarflow.catalogs.sweep import Sweep
from sarflow.catalogs.text import catalog, parse_setting
from sarflow.pipeline.run import Run

RECIPE = """\
# Réglages de l'été, 雷达参数
description = "Navire, 船"
extends = "spotlight"

[radar]
carrier_frequency = "9.6 GHz"  # bande X
squint = "3°"
pulses = 1e3
"""


def values(recipe, step, *settings):
    steps = Recipe.load(recipe).with_settings(dict(map(parse_setting, settings))).steps()
    return next(each.values for each in steps if each.name == step)


def sweep(name, *settings):
    return Sweep.load(name, dict(map(parse_setting, settings)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_recipe_reads_the_same_however_it_is_saved(tmp_path, encoding, line_end):
    path = tmp_path / "été 船.toml"
    path.write_bytes(RECIPE.replace("\n", line_end).encode(encoding))
    radar = values(path, "radar")
    assert (radar["carrier_frequency"], radar["pulses"]) == (9.6e9, 1000)
    assert radar["squint"] == pytest.approx(math.radians(3))
    assert Recipe.load(path).description == "Navire, 船"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("cartwheel,pendulum", ["cartwheel", "pendulum"]),
        ("[cartwheel, pendulum]", ["cartwheel", "pendulum"]),
        ("3 m/s, 30 m/s", ["3 m/s", "30 m/s"]),
        ("(64, 32)", [64, 32]),
        ("True,FALSE", [True, False]),
        ("20,Inf,", [20, math.inf]),
        ("[1,2],[3,4]", [[1, 2], [3, 4]]),
        ("{ uniform = [1, 2] }", {"uniform": [1, 2]}),
        ('"a, b"', "a, b"),
        ("C:\\code\\mine.py:fit", "C:\\code\\mine.py:fit"),
    ],
)
def test_a_setting_needs_no_quotes_or_brackets(text, value):
    assert parse_setting(f"key={text}") == ("key", value)


def test_lists_become_axes_and_text_keeps_its_commas():
    loaded = sweep(
        "distributed-sar",
        "radar.formation=cartwheel,pendulum",
        "satellites=2,3",
        "snr_db=20,30",
        "scene.along_track_velocity=3",
        "methods=refined",
        "description=Wheels, and lines",
    )
    assert loaded.axes["radar.formation"] == ["cartwheel", "pendulum"]
    assert (loaded.axes["radar.satellites"], loaded.axes["scene.snr_db"]) == ([2, 3], [20, 30])
    assert loaded.file.description == "Wheels, and lines"


def test_a_key_is_fixed_varied_or_drawn_as_last_said():
    assert not sweep("rotating-isar", "set.snr_db=10").axes.get("scene.snr_db")
    assert "scene.snr_db" in sweep("rotating-isar", "draw.snr_db={uniform=[0,10]}").draws


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("run spotlight --set image.spacing=1,5", ["image.spacing", "1.5", "[1,5]"]),
        ("run spotlight --set 'radar.carrier_frequency=9,6 GHz'", ["carrier_frequency", "9.6 GHz"]),
        ("run spotlight --set radar.pulses=1,024", ["radar.pulses", "thousands"]),
        ("sweep rotating-isar --set snr_db=2,5", ["snr_db", "2.5", "[2,5]"]),
        ("sweep rotating-isar --set axes.snr_db=2,5", ["snr_db", "2.5"]),
        ("run spotlight --set scene.seed=True", ["scene.seed", "number"]),
        ("run spotlight --set image.size=true", ["image.size", "number"]),
        ("sweep rotating-isar --set trials=true", ["trials", "number"]),
        ("run spotlight --set autofocus.methods=pga", ["autofocus.methods", "autofocus.method'"]),
        ("run spotlight --set autofocus.methods.pga=3", ["autofocus.methods.pga", "stage"]),
        ("run spotlight --set autofocus.method=pga,wpga", ["autofocus.method", "Name one"]),
        ("run spotlight --set image.inputs=3", ["inputs", "image"]),
        ("run accelerating-mover --set estimate.method=none", ["estimate.method", "--until"]),
        ("sweep rotating-isar --set axes=3", ["axes"]),
        ("run spotlight --set radar.pulses=1e9", ["radar.pulses", "16777216"]),
        ("run spotlight --set radar.pulses=1e7 --set radar.samples=1e7", ["radar.samples", "limit"]),
        ("run spotlight --set image.size=1e5", ["image.size", "limit"]),
        ("sweep rotating-isar --trials 1e7", ["trials", "10,000,000"]),
    ],
)
def test_a_bad_setting_is_refused_before_anything_runs(cli, command, words):
    assert cli(f"{command} --dry-run").refuses(*words)


@pytest.mark.parametrize(
    ("command", "text", "words"),
    [
        ("run", 'extends = ["spotlight"]', ["extends", "one recipe"]),
        ("run", 'extends = "spotlight"\n[autofocus]\nmethods = ["pga"]', ["autofocus.methods"]),
        ("run", 'extends = "spotlight"\n[[image]]\nsize = 8', ["Write [image]"]),
        ("run", 'extends = "spotlight"\n[radar]\nstepped = True', ["lower case"]),
        ("run", 'extends = "spotlight"\n[image]\nstage = "code\\new.py:image"', ["backslash"]),
        ("run", 'extends = "rotating-isar"\n[axes]\nsnr_db = [1]', ["sarflow sweep"]),
        ("sweep", "extends = 3", ["extends", "one sweep"]),
        ("sweep", 'extends = "rotating-isar"\naxes = ["snr_db"]', ["[axes]"]),
        ("sweep", 'extends = "rotating-isar"\nmethods = 3', ["method"]),
        ("sweep", 'recipe = "absent.toml"', ["absent.toml"]),
    ],
)
def test_a_bad_file_is_refused_by_name(cli, here, command, text, words):
    (here / "mine.toml").write_text(text)
    assert cli(f"{command} mine.toml --dry-run").refuses("mine.toml", *words)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("def image(echo:\n", ["mine.py", "line 1"]),
        ("def image():\n    pass\n", ["mine.py:image", "inputs"]),
        ("def image(echo, parameters):\n    pass\n", ["sarflow.Parameters"]),
        ("def image(echo, *, gain):\n    pass\n", ["gain", "default"]),
        ("raise SystemExit(0)\n", ["fails on import"]),
    ],
)
def test_a_broken_stage_is_refused(cli, here, code, words):
    (here / "mine.py").write_text(code)
    assert cli("run spotlight --dry-run --set image.method=mine.py:image").refuses(*words)


def test_the_last_of_a_repeated_setting_holds_and_is_noted(cli):
    outcome = cli("run spotlight --dry-run --set image.size=0 --set image.size=8")
    assert outcome.status == 0 and "more than once" in outcome.err


def keys(recipe):
    return {name: node.key for name, node in Run.plan(recipe, None, {}, None).nodes.items()}


@pytest.mark.parametrize("name", catalog("recipes"))
def test_a_shown_recipe_has_the_same_keys(cli, here, name):
    (here / "copy.toml").write_text(cli(f"show {name}").out, "utf-8")
    assert keys("copy.toml") == keys(name)


@pytest.mark.parametrize("name", catalog("sweeps"))
def test_a_shown_sweep_is_the_same_sweep(cli, here, name):
    (here / "copy.toml").write_text(cli(f"show {name} --sweep").out, "utf-8")
    copy, original = sweep("copy.toml"), sweep(name)
    assert (copy.cells, copy.draws, copy.file) == (original.cells, original.draws, original.file)


def test_show_lists_what_a_recipe_inherits(cli):
    lines = cli("show tetrahedron").out.splitlines()
    inherited = [line[2:] for line in lines if line.startswith("# [") or line.endswith("# inherited")]
    assert "# [estimate]" in lines and 'method = "refined"  # inherited' in inherited
    assert tomllib.loads("\n".join(lines))["radar"]["samples"] == 256


def test_a_shown_sweep_finds_its_recipe_from_another_folder(cli, here):
    (here / "étude").mkdir()
    (here / "étude/ship.toml").write_text('extends = "rotating-isar"\n[radar]\npulses = 50')
    (here / "étude/base.toml").write_text('recipe = "ship.toml"\ntrials = 7')
    (here / "étude/more.toml").write_text('extends = "base.toml"')
    for name in ("base", "more"):
        (here / "copy.toml").write_text(text := cli(f"show étude/{name}.toml").out, "utf-8")
        assert "trials = 7" in text and sweep("copy.toml").recipe.tables["radar"]["pulses"] == 50
    assert sweep("rotating-isar", "recipe=étude/ship.toml").recipe.name == "ship"
