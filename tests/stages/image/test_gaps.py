import numpy as np
import pytest
import xarray as xr
from isar_scenes import brightest_db, turned

import sarflow

SCENE = {"scene.scatterers": 15, "scene.snr_db": 20, "align.method": "none"}


@pytest.fixture(scope="module")
def runs():
    return turned(SCENE, "image"), turned(SCENE | {"scene.dropped": 0.4}, "image")


def test_dropped_pulses_are_predicted_and_the_others_kept(runs):
    twin, done = runs
    filled = done["fill"]["filled"].values
    assert 25 < filled.sum() < 55 and "filled" in done["fill"].attrs["notes"][0]
    np.testing.assert_array_equal(done["fill"]["echo"][~filled], twin["compress"]["echo"][~filled])
    truth = twin["compress"]["echo"].values[filled]
    assert np.linalg.norm(done["fill"]["echo"].values[filled] - truth) < 0.2 * np.linalg.norm(truth)
    assert brightest_db(done["image"]["image"]) > brightest_db(twin["image"]["image"]) - 0.3
    xr.testing.assert_identical(twin["fill"], twin["compress"])


def test_gaps_in_slow_time_are_filled_alike(runs):
    done = runs[1]
    kept = ~done["fill"]["filled"].values
    kept[[0, -1]] = True
    filled = sarflow.apply("fill_pulses", done["compress"].isel(pulse=kept), done["estimate"])
    xr.testing.assert_allclose(filled, done["fill"], atol=1e-3)


def test_gaps_that_stay_are_noted(runs):
    done = runs[1]
    assert (
        "streaks"
        in sarflow.apply("fill_pulses", done["compress"], done["estimate"], iterations=0).attrs["notes"][0]
    )
