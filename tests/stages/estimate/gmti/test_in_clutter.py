"""Movers in ground clutter: detection, the whitened fit, and its bound."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from measured_clutter import trial
from scenes import SMALL_GMTI, gmti, in_memory

import sarflow
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.model.clutter_spectrum import LIMITED
from sarflow.stages.model.geometry import Geometry

NAMES = ("radial_velocity", "along_track_velocity", "x_position")
LORRY = [[5, 0.8, 0, 0.6], [1.5, -1.1, 0, 0.45], [-2, 1.2, 0, 0.4], [-5, 0.3, 0, 0.55]]
BALANCED = {f"scene.channel_{name}_rms": 0 for name in ("gain", "phase", "delay", "ripple")}
NO_MOVER = {"scene.amplitude": 0, "scene.movers": []}
ONE_CHANNEL = {
    "radar.carrier_frequency": "9.6 GHz",
    "radar.bandwidth": "75 MHz",
    "radar.domain": "frequency",
    "radar.samples": 32,
    "radar.prf": 1000,
    "radar.pulses": 384,
    "radar.slant_range": 5000,
    "radar.antenna_length": 1.2,
    "scene.still_points": [],
    "scene.snr_db": 25,
    "scene.cnr_db": 25,
    "scene.radial_velocity": 6.5,
    "scene.radial_acceleration": 0,
}


def assert_all_found(done, within=4):
    score = done["score"]
    assert score["detection_rate"] == 1 and score["false_targets"] == 0
    assert not score["flagged"].any()
    for name in NAMES:
        assert (abs(score[f"{name}_error"]) < within * score[f"{name}_std"]).all(), name


@pytest.fixture(scope="module")
def usual():
    return gmti({}, "score", "bound")


def test_movers_under_the_ground_are_placed_on_the_bound(usual):
    assert_all_found(usual)
    for name in NAMES:
        ratio = usual["score"][f"{name}_std"] / usual["bound"][f"{name}_bound"]
        assert ((ratio > 0.85) & (ratio < 1.3)).all(), name


@pytest.mark.parametrize(
    "settings",
    [
        {"cancel.method": "dpca"},
        {"radar.receivers": [0, 0.35]},
        {
            "radar.carrier_frequency": "3 GHz",
            "radar.prf": 400,
            "radar.antenna_length": 1.8,
            "radar.receivers": [-0.9, 0, 0.3, 1],
        },
        {"radar.squint": "15 deg", "radar.acceleration": [0, 0.5, -0.5]},
        {"radar.domain": "fast_time", "radar.pulse_duration": "0.3 us", "radar.samples": 112},
        {"scene.shape": LORRY, "scene.snr_db": 38, "radar.pulses": 384},
        {"scene.clutter_shape": 0.1, "estimate.max_clutter_points": 4},
        {"scene.snr_db": 75},
        {"scene.snr_db": 150, "scene.cnr_db": None} | BALANCED,
    ],
    ids=["dpca", "two", "uneven", "squint", "raw", "lorry", "spiky", "bright", "ideal"],
)
def test_other_radars_and_scenes(settings):
    assert_all_found(gmti(settings, "score"))


def test_a_record_that_starts_at_slow_time_0(usual):
    late = usual["echo"].isel(pulse=slice(100, None))
    assert_all_found(
        gmti({}, "score", given={"radar": usual["radar"], "scene": usual["scene"], "echo": late})
    )


def test_a_point_that_fades_is_flagged_and_no_vehicle():
    estimates = gmti({"scene.fading_time": 0.1, "scene.snr_db": 42, "scene.movers": []}, "estimate")[
        "estimate"
    ]
    assert "amplitude varies" in estimates["flag"].item()


def test_a_mover_in_the_null_of_dpca_is_flagged():
    settings = {"cancel.method": "dpca", "scene.radial_velocity": 0.2, "scene.snr_db": 55, "scene.movers": []}
    assert "DPCA cancels" in gmti(settings, "estimate")["estimate"]["flag"].values[0]


def test_an_imbalance_that_one_mover_shows_flags_the_others():
    weak = [{"range_offset": 15, "radial_velocity": -13, "amplitude": 0.08}]
    settings = {"scene.cnr_db": None, "scene.snr_db": 40, "scene.channel_phase_errors": [0, 0.3, 0]}
    flags = gmti(settings | BALANCED | {"scene.movers": weak}, "estimate")["estimate"]["flag"].values
    assert "misfit" in flags[0] and "another mover" in flags[1]


def test_a_phase_that_no_mover_shows_is_budgeted_where_no_ground_balances_it():
    settings = BALANCED | {"scene.snr_db": 40, "scene.channel_phase_errors": [-0.2, 0, 0.2]}
    bare = gmti(settings | {"scene.cnr_db": None}, "score")
    found, error = bare["estimate"], abs(bare["score"]["radial_velocity_error"]).max()
    assert not any(found["flag"].values) and error > 10 * found["radial_velocity_std"].max()
    assert 0.3 < error / found["radial_velocity_systematic"].max() < 3
    on_ground = gmti(settings, "estimate")["estimate"]
    assert on_ground["radial_velocity_systematic"].max() < found["radial_velocity_systematic"].min() / 5


def test_a_pass_of_several_beams():
    radar = {"antenna_length": 4, "prf": 300, "pulses": 600, "receivers": [-0.7, 0, 0.7]}
    settings = {f"radar.{key}": value for key, value in radar.items()} | {"scene.along_track_offset": 70}
    settings |= {"scene.movers": [{"range_offset": 15, "along_track_offset": -60, "radial_velocity": -2}]}
    settings |= {"detect.max_radial_velocity": 5, "detect.max_along_track_velocity": 12, "radar.samples": 24}
    assert_all_found(gmti(settings, "score"))


def test_a_bright_point_at_rest_is_still():
    settings = {"scene.still_points": [{"range_offset": 0, "along_track_offset": 40, "amplitude": 10}]}
    estimates = gmti(settings, "estimate")["estimate"]
    [still] = np.flatnonzero(estimates["still"].values)
    assert estimates.sizes["target"] == 3
    assert float(estimates["x_position"][still]) == pytest.approx(40, abs=3)


def test_strips_give_what_the_whole_swath_does():
    settings = {"radar.samples": 512, "radar.pulses": 96, "scene.cnr_db": 20, "scene.snr_db": 35}
    whole = gmti(settings, "score")
    earlier = {name: whole[name] for name in ("radar", "scene", "balance", "cancel", "echo", "compress")}
    cut = gmti(settings | {"detect.strip_width": 320}, "score", given=earlier)
    assert_all_found(cut)
    for name in NAMES:
        gap = abs(cut["estimate"][name] - whole["estimate"][name])
        assert (gap < 0.7 * whole["estimate"][f"{name}_std"]).all()


def test_the_bound_is_that_of_the_exact_covariance():
    """The ground's covariance over all channels and pulses, and derivatives by differences."""
    done = gmti({"scene.movers": [], "radar.pulses": 128, "scene.radial_velocity": 1}, "bound")
    radar, scene = done["radar"], done["scene"]
    geometry, frequencies = Geometry.of(radar), radar["frequency"].values
    wavelength = SPEED_OF_LIGHT / frequencies.mean()

    def echo(point, velocity, frequencies):
        gain = geometry.gain(point + np.outer(geometry.time, velocity), wavelength).reshape(-1, 1)
        ranges = (geometry.history(point, velocity) - radar["reference_range"].values).reshape(-1, 1)
        return gain * np.exp(-4j * np.pi * ranges * frequencies / SPEED_OF_LIGHT)

    points = geometry.point(np.linspace(-1, 1, 600) * scene.attrs["ground_half_length"], 0.0)
    ground = np.hstack([echo(point, np.zeros(3), frequencies.mean()) for point in points])
    each_power = float((abs(scene["ground_amplitude"]) ** 2).sum()) / len(points)
    covariance = each_power * ground @ ground.conj().T + scene.attrs["noise_variance"] * np.eye(len(ground))

    def mover(state):
        return echo(np.append(state[:2], 0), np.append(state[2:], 0), frequencies)

    state = np.append(scene["position"].values[0, :2], scene["velocity"].values[0, :2])
    slopes = [(mover(state + step) - mover(state - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    columns = np.array([*slopes, mover(state), 1j * mover(state)])
    fisher = 2 * np.einsum("arf,brf->ab", columns.conj(), np.linalg.inv(covariance) @ columns).real
    exact = np.sqrt(np.linalg.inv(fisher).diagonal())
    assert float(done["bound"]["x_position_bound"][0]) == pytest.approx(exact[0], rel=0.1)
    assert float(done["bound"]["along_track_velocity_bound"][0]) == pytest.approx(exact[2], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("cnr_db", [None, 25])
@pytest.mark.parametrize("receivers", [[0], [0, 0.35], [-0.3, 0, 0.3]], ids=["1", "2", "3"])
def test_the_false_alarm_rate_is_the_stated_one(receivers, cnr_db):
    settings = NO_MOVER | {"radar.receivers": receivers, "scene.cnr_db": cnr_db, "detect.false_alarm_rate": 1}
    counts = [
        gmti(settings | {"scene.seed": seed}, "detect")["detect"].sizes["detection"] for seed in range(50)
    ]
    print(f"{len(receivers)} channels, cnr_db {cnr_db}: {np.mean(counts):.2f} false alarms a scene, for 1")
    assert 0.5 < np.mean(counts) < 2


def test_ground_alone_holds_no_mover():
    estimates = gmti(NO_MOVER, "estimate")["estimate"]
    assert not estimates.sizes["target"]


def test_the_recipe_draws_each_mover_at_its_place(tmp_path):
    settings = SMALL_GMTI | {"scene.snr_db": 45, "image.size": [48, 96], "image.spacing": 1.5}
    tree = sarflow.run("gmti", set=settings, store=tmp_path)
    image, truth = abs(tree["image"]["image"]), tree["scene"]
    brightest = image.isel(image.argmax(...))
    assert float(brightest["x"]) == pytest.approx(float(truth["x_position"][0]), abs=4)
    assert float(brightest["y"]) == pytest.approx(float(truth["y_position"][0]), abs=3)
    page = next(tmp_path.glob("reports/*gmti-*.html")).read_text()
    assert "Each arrow" in page and "Angle-Doppler" in page and "could not be drawn" not in page


@pytest.mark.parametrize("shape", [None, 0.1])
def test_one_channel_finds_a_mover_beside_the_clutters_band(shape):
    done = in_memory("accelerating-mover", ONE_CHANNEL | {"scene.clutter_shape": shape}, "estimate")
    estimates = done["estimate"]
    mover = estimates.isel(target=int(np.nanargmin(abs(estimates["range_rate"].values + 6.5))))
    assert float(mover["range_rate"]) == pytest.approx(-6.5, abs=0.02) and not mover["still"]
    assert int((~estimates["still"]).sum()) == 1
    assert any(LIMITED in each for each in estimates.attrs["notes"])


def test_a_paper_method_says_that_clutter_limits_it():
    estimates = in_memory("accelerating-mover", ONE_CHANNEL | {"estimate.method": "paper"}, "estimate")[
        "estimate"
    ]
    assert any(LIMITED in each for each in estimates.attrs["notes"])
    assert all(estimates["flag"].values)


def test_a_ship_inside_the_clutters_band():
    settings = {
        "scene.cnr_db": 25,
        "scene.snr_db": 55,
        "radar.antenna_length": 2,
        "radar.domain": "frequency",
    }
    settings |= {"radar.samples": 48, "scene.points": [[0, 0]], "scene.cross_track_velocity": 1}
    for method in ("refined", "gmti"):
        score = in_memory("bistatic-ship", settings | {"estimate.method": method}, "score")["score"]
        assert score["false_targets"] == 0
        assert abs(score["cross_track_velocity_error"]) < 4 * score["cross_track_velocity_std"] < 2


def test_a_formation_takes_the_same_stages():
    settings = {"radar.pulse_duration": "1 us", "radar.swath": 100, "radar.pulses": 252, "scene.snr_db": 8}
    settings |= {"scene.cnr_db": 30, "scene.clutter_length": 2500, "scene.cross_track_velocity": 1.5}
    settings |= {"estimate.method": "gmti", "detect.max_radial_velocity": 5}
    score = in_memory("distributed-sar", settings, "score")["score"]
    assert score["false_targets"] == 0
    assert abs(score["along_track_velocity_error"]) < 4 * score["along_track_velocity_std"]


def test_stap_lifts_the_mountaintop_target(data):
    example = runpy.run_path(str(Path(__file__).parents[4] / "examples/mountaintop.py"))
    doppler, _, before, after = example["find_target"](data / "mountaintop/t38pre01v1_cpi_6.mat")
    assert doppler == pytest.approx(156, abs=3)
    assert before < -5 and after > 14


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is taken to lie")
@pytest.mark.parametrize("recipe", ["gmti", "multi-mover"])
@pytest.mark.parametrize("name", ["gotcha", "radarsat1"])
def test_a_bright_mover_is_found_in_measured_clutter(data, name, recipe):
    found, wrong, _ = trial(data, name, recipe, scr_db=35, place=0.5)
    assert found and not wrong
