"""Long statistical runs. Select them with `pytest -m slow`."""

import pytest

import sarflow

pytestmark = pytest.mark.slow


def ratios(result, statistic="bound"):
    refined = result.sel({"method": "refined"})
    return [refined[f"{name}_rmse"] / refined[f"{name}_{statistic}"] for name in result.attrs["quantities"]]


def test_one_mover_reaches_the_bound_and_knows_its_errors(here):
    result = sarflow.sweep(
        "accelerating-mover", 500, set={"methods": "refined", "snr_db": [25, 30, 40, 50]}, report=False
    )
    assert all((ratio < 1.15).all() for ratio in ratios(result))
    assert all((abs(ratio - 1) < 0.15).all() for ratio in ratios(result, "std_rms"))
    assert result["along_track_velocity_missing_rate"].max() < 0.01


def test_five_movers_are_counted_and_near_the_bound(here):
    result = sarflow.sweep("multi-mover", 100, set={"methods": "refined", "snr_db": 60}, report=False)
    assert ((result["status"] == "ok") & (result["false_targets"] == 0)).sum() >= 95
    for name in result.attrs["quantities"]:
        each_mover = ((result[f"{name}_error"] / result[f"{name}_trial_bound"]) ** 2).mean("trial") ** 0.5
        assert (each_mover < 1.3).all()


def test_a_bistatic_point_reaches_the_bound(here):
    result = sarflow.sweep(
        "bistatic-ship", 500, set={"methods": "refined", "snr_db": [22, 25, 30, 40]}, report=False
    )
    assert all((ratio < 1.15).all() for ratio in ratios(result)) and (result["status"] == "ok").all()
