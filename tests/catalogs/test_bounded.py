"""No built-in stage holds a whole echo or image, but for those that must and say so."""

import numpy as np
import pytest
import xarray as xr
from scenes import counted, in_memory

import sarflow
from sarflow.catalogs.recipe import Recipe
from sarflow.catalogs.stages import Loaded, built_in_stages, find_stage
from sarflow.catalogs.text import catalog
from sarflow.catalogs.wiring import methods

# Any argument by another name is taken for an echo or an image.
SMALL_INPUTS = {"radar", "scene", "estimates", "chips", "flight", "errors", "filters", "quality"}
ISAR = {
    "subtract_background",
    "remove_translation",
    "fill_pulses",
    "follow_target",
    "choose_windows",
    "focus_windows",
    "image_frames",
    "animate",
    "align_range",
    "adjust_phase",
    "contrast_search",
    "fit_rotation",
    "fit_scatterers",
    "keystone_rotation",
    "range_doppler",
    "polar_format",
    "rotation_bound",
}
ITERATIVE = {"reconstruct"}  # each pass maps the whole image to the whole echo
RESAMPLING = {"align_image"}  # makes the one array that a SICD is written from
SUPERSEDED = {"undersample", "spotlight_autofocus", "pulse_autofocus"}  # released, and in no recipe


def is_bounded(stage):
    return set(stage.datasets) <= SMALL_INPUTS or stage.needs.lazy or stage.needs.whole is not None


@pytest.mark.parametrize("name", built_in_stages())
def test_a_stage_runs_in_blocks_or_reads_only_what_it_needs(name):
    stage = find_stage(name).load()
    if name in ISAR | ITERATIVE | RESAMPLING | SUPERSEDED:
        assert stage.needs.needs_whole and "whole" in stage.function.__doc__
    else:
        assert is_bounded(stage), "Declare `whole` or `lazy` with @stage."


@pytest.mark.parametrize("recipe", catalog("recipes"))
def test_no_recipe_offers_a_superseded_stage(recipe):
    tables = Recipe.load(recipe).tables
    assert not SUPERSEDED & {method.stage for step in tables for method in methods(tables, step).values()}


def test_a_stage_that_declares_nothing_is_caught():
    assert not is_bounded(Loaded.of(lambda profiles, scene: None))


def test_show_gives_the_reason_for_a_whole_input(cli):
    assert "Input: whole, in memory: each pixel of an ISAR image" in cli("show fit_rotation").out


@pytest.fixture(scope="module")
def strip():
    return in_memory("stripmap", {"scene.clutter_points": 50, "radar.pulses": 800}, "image")


def test_the_centroid_reads_one_window_and_as_much_across_the_swath(strip, monkeypatch):
    monkeypatch.setattr("sarflow.stages.prepare.doppler_centroid._MOST_SAMPLES", 2**17)
    profiles, reads = counted(strip["compress"])
    found = find_stage("doppler_centroid").load()
    centroid = found([profiles], found.model())["doppler_centroid"]
    assert len(reads) == 2 and max(reads) <= 2**17 < profiles["echo"].size / 4
    assert centroid == pytest.approx(float(strip["doppler"]["doppler_centroid"]), abs=100)


def test_the_drift_reads_a_few_cells_at_a_time(strip, monkeypatch):
    monkeypatch.setattr("sarflow.stages.autofocus.drift._READ_SAMPLES", 2**14)
    spectrum, reads = counted(strip["migrate"])
    drift = find_stage("scene_drift").load()
    xr.testing.assert_allclose(drift([spectrum, strip["doppler"]], drift.model()), strip["drift"], rtol=1e-3)
    assert max(reads) <= 2**14 and sum(reads) < spectrum["echo"].size


def test_an_image_is_measured_in_strips(strip, monkeypatch):
    whole = sarflow.apply("measure", strip["image"])
    monkeypatch.setattr("sarflow.stages.measure.quality._STRIP_PIXELS", 2**14)
    image, reads = counted(strip["image"].rename(image="echo"))
    xr.testing.assert_allclose(find_stage("measure").load()([image.rename(echo="image")], None), whole)
    assert max(reads) <= 2**14 and np.isfinite(whole["entropy"])
