"""What a sweep says of the errors that an estimator reports."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sarflow
from sarflow.catalogs.sweep import Sweep
from sarflow.pipeline.report.sweep import sweep_report
from sarflow.pipeline.store import Store
from sarflow.pipeline.sweeps.journal import Journal
from sarflow.pipeline.sweeps.overview import overview_table
from sarflow.pipeline.sweeps.summary import _honesty, rerun_command, result_dataset
from sarflow.pipeline.sweeps.table import summary_rows, summary_tables
from sarflow.pipeline.sweeps.trials import Batch
from sarflow.pipeline.terminal import Screen


def bare(profiles):
    """Off by 1 m/s."""
    return xr.Dataset({"radial_velocity": ("target", [16.0])})


def confident(profiles):
    return bare(profiles).assign(radial_velocity_std=0.1)


def budgeted(profiles):
    return confident(profiles).assign(radial_velocity_systematic=0.5)


def doubtful(profiles):
    return confident(profiles).assign(flag="weak")


@pytest.fixture(scope="module")
def swept():
    sweep = Sweep.load(
        "hard-movers",
        {
            "methods": [bare, confident, budgeted, doubtful],
            "quantities": "radial_velocity",
            "case": "fading,sway",
            "trials": 2,
            "radial_velocity": 15,
            "radar.pulses": 16,
        },
    )
    journal = Journal(sweep, Store("memory://honesty"))
    journal.store.create()
    trials = tuple((trial, (0, 1, 2, 3)) for trial in range(2))
    for index, cell in enumerate(sweep.cells):
        journal.commit(index, Batch(index, cell, sweep.draws, 0, trials)())
    return sweep, result_dataset(journal)


def test_a_users_estimator_is_judged_by_what_it_reports(swept):
    result = swept[1].sel(case="sway")
    np.testing.assert_array_equal(result["radial_velocity_wrong_rate"], [np.nan, 1, 0, 0])
    np.testing.assert_array_equal(result["radial_velocity_coverage"], [np.nan, 0, 1, 0])
    np.testing.assert_array_equal(result["radial_velocity_systematic"][:, 1], [np.nan, np.nan, 0.5, np.nan])
    np.testing.assert_array_equal(result["flag_rate"], [0, 0, 0, 1])


def test_the_table_the_csv_and_the_report_show_it(swept):
    sweep, result = swept
    table, measures = summary_tables(result)
    assert table.header[-2:] == ["wrong", "covered"] and measures.header[-1] == "flagged"
    assert [row[-2:] for row in table.rows[:4:2]] == [["-", "-"], ["100 %", "0 %"]]
    row = list(summary_rows(result))[4]
    assert (row["case"], row["systematic_rms"], row["wrong_rate"], row["coverage"]) == ("fading", 0.5, 0, 1)
    page = sweep_report(sweep, result, [])
    assert "How far the reported errors hold" in page and "<td>scene.track_sway</td><td>by case</td>" in page


def test_the_terminal_shows_what_fits_a_screen(swept, capsys):
    result = swept[1]
    table = overview_table(result)
    assert len(table.rows) == result["finished"].size and table.header[-1] == "wrong"
    assert table.rows[1][-1] == "100 %"
    large = result.isel(case=[0, 1] * 20)
    Screen().table(overview_table(large.assign_coords(case=np.arange(40))))
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 19 and max(map(len, lines)) <= 100
    assert "The report has the rest" in lines[0] and lines[-2].split()[0] == "39"


def test_a_trial_of_a_case_is_rerun_with_its_keys(swept):
    command = rerun_command(swept[0], 0, 1, 0)
    assert "scene.track_sway=" in command and "case=" not in command


def test_gaussian_errors_are_covered_as_often_as_they_should_be():
    error = np.random.default_rng(0).normal(0, 5, (1, 1, 50_000, 2))
    flagged = np.zeros(error.shape)
    honest = _honesty(error, np.full(error.shape, 3.0), np.full(error.shape, 4.0), flagged)
    assert honest["coverage"][0].item() == pytest.approx(0.9545, abs=0.002) and honest["wrong_rate"][0] < 1e-4
    flagged[..., 0] = 1
    proud = _honesty(error, np.ones(error.shape), np.full(error.shape, np.nan), flagged)
    assert proud["wrong_rate"][0].item() == pytest.approx(0.3173 / 2, abs=0.004)


def test_a_result_without_these_measures_is_still_exported(tmp_path):
    [stored] = (Path(__file__).parents[1] / "formats/1/sweeps").glob("*.zarr")
    result = xr.open_zarr(stored).load()
    lines = sarflow.export(result, tmp_path / "old.csv").read_text("utf-8-sig").splitlines()
    row = next(csv.DictReader(lines))
    assert float(row["rmse"]) > 0 and row["wrong_rate"] == ""
    assert "wrong" not in summary_tables(result)[0].header
    assert sarflow.export(result, tmp_path / "old.png").stat().st_size
