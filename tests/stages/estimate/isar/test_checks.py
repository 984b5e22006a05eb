"""A rotation whose model does not fit is withheld or widened, and its flag names what was seen."""

import numpy as np
import pytest
import xarray as xr
from isar_scenes import as_a_turntable, brightest_db, errors, from_step, turned
from scenes import in_memory
from scipy.io import loadmat

import sarflow
from sarflow.stages.estimate.isar.checks import DISCORDANT, HALF_BANDS, NOT_POINTS, UNEVEN
from sarflow.stages.estimate.isar.rotation import STILL_BACKGROUND
from sarflow.stages.estimates import BLURRED
from sarflow.stages.image.isar import STILL_BLURRED

SCENE = {"scene.scatterers": 20, "scene.snr_db": 15, "align.method": "none"}


def test_steady_points_keep_their_errors_and_a_tolerance_of_zero_has_no_share():
    done = turned(SCENE)
    found = done["estimate"]
    assert found["flag"].item() == "" and found["misfit"].item() < 3
    assert found["angular_velocity_std"].item() < 0.02 * found["angular_velocity"].item()
    assert 0 < found["angular_velocity_systematic"].item() < 0.03 * found["angular_velocity"].item()
    exact = sarflow.apply("fit_rotation", done["compress"], tolerance={"phase": 0})
    assert exact["angular_velocity_systematic"].item() == 0
    assert exact["angular_velocity_std"].item() == found["angular_velocity_std"].item()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"scene.jerk_ratio": 1}, UNEVEN),
        ({"scene.jerk_ratio": 1, "estimate.method": "scatterers", "estimate.max_scatterers": 20}, UNEVEN),
        ({"scene.late_echo": 6, "scene.length": 8}, DISCORDANT),
        ({"scene.propeller_db": 10}, DISCORDANT),
        ({"scene.background_db": 10}, STILL_BACKGROUND),
    ],
)
def test_a_misfit_is_flagged_by_its_cause_and_widens_the_errors(fault, cause):
    done = turned(SCENE | fault)
    assert cause in done["estimate"]["flag"].item()
    assert not (np.abs(errors(done["estimate"], done["scene"])) > 5).any()


@pytest.mark.parametrize(("carrier", "band"), [(0.6, 1), (1, 1.4), (1, 0.7)])
def test_a_wrong_carrier_or_bandwidth_shows_between_the_half_bands(carrier, band):
    done = turned(SCENE, "echo")
    frequency = done["echo"]["frequency"].values
    stated = carrier * frequency.mean() + band * (frequency - frequency.mean())
    echo = xr.Dataset(
        {"echo": (("pulse", "frequency"), done["echo"]["echo"].values.squeeze())},
        {"frequency": stated, "slow_time": ("pulse", done["echo"]["slow_time"].values)},
    )
    found = from_step("rotating-isar", "echo", echo, "estimate", settings=SCENE)["estimate"]
    assert found["flag"].item() == HALF_BANDS
    assert 0.5 < abs(errors(found, done["scene"])[0]) < 2


@pytest.mark.parametrize("gap", [slice(0, 33), slice(50, 81), slice(25, 55)])
def test_a_long_gap_is_no_misfit(gap):
    for seed in range(3):
        done = turned(SCENE | {"scene.seed": seed}, "compress")
        done["compress"]["echo"][{"pulse": gap}] = 0
        found = sarflow.apply("fit_rotation", done["compress"])
        assert found["flag"].item() == "" and (np.abs(errors(found, done["scene"])) < 4).all()


def test_points_that_leave_more_than_noise_do_not_get_the_bounds_errors():
    profiles = turned(SCENE, "compress")["compress"]
    few, enough = (sarflow.apply("fit_scatterers", profiles, max_scatterers=most) for most in (10, 40))
    refined = sarflow.apply("fit_rotation", profiles)["acceleration_ratio_std"]
    assert few["acceleration_ratio_std"] > refined > enough["acceleration_ratio_std"]


def test_a_moving_axis_gives_no_confident_rate():
    done = in_memory("ship-isar", {"radar.pulses": 160, "scene.seed": 2}, "compress")
    found, wrong = as_a_turntable(done, 0, 1)
    assert "misfit" in found["flag"].item() and not (np.abs(wrong) > 5).any()


def test_an_image_that_is_still_blurred_says_so():
    done = turned(SCENE | {"scene.radial_velocity": 20}, "image")
    assert BLURRED in done["estimate"]["flag"].item() and STILL_BLURRED in done["image"].attrs["notes"]
    assert np.isnan(done["estimate"]["acceleration_ratio"].item())
    assert "notes" not in turned(SCENE, "image")["image"].attrs


def test_a_still_background_is_noted_and_can_be_subtracted():
    room = SCENE | {"scene.background_db": 15, "scene.dropped": 0.1}
    assert "background.method=mean" in turned(room)["estimate"].attrs["notes"][-1]
    done = turned(room | {"background.method": "mean"}, "image")
    assert done["estimate"]["flag"].item() == "" and "notes" not in done["estimate"].attrs
    assert np.abs(errors(done["estimate"], done["scene"])).max() < 4
    assert brightest_db(done["image"]["image"]) == pytest.approx(0, abs=1)


def estimated(samples, **keys):
    echo = sarflow.echo(samples, "pulse,frequency", **keys)
    return from_step("rotating-isar", "echo", echo, "estimate")["estimate"]


def test_an_airliner_from_a_solver_gets_no_rate(data):
    samples = loadmat(data / "ozdemir/Esairbus.mat")["Es"].T
    found = estimated(samples, start_frequency=3.97e9, frequency_step=1.875e6, prf=10)
    assert found["flag"].item() == NOT_POINTS and np.isnan(found["angular_velocity"].item())


@pytest.mark.slow
def test_measured_ground_as_a_turntable_is_not_flagged(data):
    file = loadmat(data / "gotcha_derived/gotcha_turntable.mat")
    band = file["frequency"].ravel().astype(float)
    found = estimated(
        file["echo"], start_frequency=band[0], frequency_step=np.ptp(band) / (len(band) - 1), prf=100
    )
    print(found[["angular_velocity", "angular_velocity_std", "angular_velocity_systematic", "misfit"]])
    assert found["flag"].item() == "" and "radial_velocity" not in found
    assert found["angular_velocity"].item() == pytest.approx(0.014887, rel=0.015)
    assert found["angular_velocity_std"].item() < 0.02 * 0.014887


@pytest.mark.slow
def test_hard_targets_are_not_confidently_wrong(here):
    result = sarflow.sweep("hard-isar", 20, report=False).sel(estimator="refined")
    assert (result["status"] == "ok").all()
    assert all(result[f"{name}_wrong_rate"].mean() < 0.02 for name in result.attrs["quantities"])
    assert (result["flag_rate"].sel(case=["steady", "flyby", "dropped"]) == 0).all()
