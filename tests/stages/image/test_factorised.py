import numpy as np
import pytest
import xarray as xr
from scenes import PAPER_RADAR, X_BAND_RADAR, counted, in_memory, mover_profiles

import sarflow
from sarflow.catalogs.recipe import Recipe
from sarflow.pipeline.plan import plan_nodes
from sarflow.stages.errors import InputError
from sarflow.stages.image import backproject as exact_module
from sarflow.stages.image import factorised
from sarflow.stages.image.backproject import backproject
from sarflow.stages.image.factorised import FastParameters, fast_backproject
from sarflow.stages.image.grid import ImageParameters
from sarflow.stages.kernels import factorised_plan
from sarflow.stages.prepare.compress import compress
from sarflow.stages.simulate.echoes import simulate
from sarflow.stages.simulate.radar import Waveform, radar_dataset
from sarflow.stages.simulate.scene import Scene, scene_dataset

BISTATIC = {"transmitter_position": (-3000, -4000, 2000), "transmitter_velocity": (40, 10, 0), "height": 300}
GRID = {"size": 96, "spacing": 0.25}


@pytest.fixture(autouse=True)
def factorise_small_images(monkeypatch):
    monkeypatch.setattr(factorised_plan, "_LOOK_COST", 1e5)
    monkeypatch.setattr(factorised_plan, "_EXACT_COST", 50)


def error_db(found, expected):
    return 20 * np.log10(
        np.linalg.norm(found["image"] - expected["image"]) / np.linalg.norm(expected["image"])
    )


def hill(y, x):
    return 10 + 12 * np.exp(-((x - 4) ** 2 + (y - 3) ** 2) / 200)


def points_seen(points, bow=0.0, channels=((0, 0, 0),)):
    waveform = Waveform(
        carrier_frequency=9.6e9, bandwidth=6e8, prf=40, pulses=128, domain="frequency", samples=256
    )
    time = waveform.slow_time()
    track = np.column_stack([100 * time, -4330 + 0 * time, 2500 + bow * (time / time[-1]) ** 2])
    radar = radar_dataset(waveform, track, track + np.array(channels)[:, None], np.zeros(3))
    return compress(simulate(radar, scene_dataset(Scene(), radar, np.array(points, float), 1j)))


@pytest.mark.parametrize("window", ["none", "taylor"])
@pytest.mark.parametrize(
    "radar", [PAPER_RADAR, X_BAND_RADAR, BISTATIC, {"domain": "frequency", "squint": 0.5}]
)
def test_it_gives_the_exact_image(radar, window):
    profiles, _ = mover_profiles(radar | {"pulses": 128}, snr_db=20, still_points=[{"range_offset": 20}])
    profiles["echo"][::7] = 0
    parameters = FastParameters(size=(50, 70), window=window)
    assert -75 < error_db(fast_backproject(profiles, parameters), backproject(profiles, parameters)) < -47


def test_tiles_shares_and_channels_change_nothing(monkeypatch):
    profiles = points_seen([[3, -4, 0], [-9, 8, 0]], channels=[[0, 0, 0], [9, 3, 1]])
    exact = backproject(profiles, ImageParameters(**GRID))
    monkeypatch.setattr(factorised, "_TILE_PIXELS", 2500)
    monkeypatch.setattr(factorised, "_TASK_SAMPLES", profiles["echo"].size // 2)
    monkeypatch.setattr(factorised, "_PLANNED_PULSES", 40)
    assert error_db(fast_backproject(profiles, FastParameters(**GRID)), exact) < -48


def test_only_the_gates_of_the_grid_are_read():
    radar = {"samples": 4096, "pulses": 64, "slant_range": 20_000}
    unread, reads = counted(mover_profiles(radar, amplitude=0, still_points=[{}])[0])
    image = fast_backproject(unread, FastParameters(size=(64, 32), spacing=3))
    assert sum(reads) < unread["echo"].size / 3
    assert np.abs(image["image"]).max() == pytest.approx(1, abs=0.02)


def test_a_part_of_a_filled_scene_keeps_the_sidelobes_of_the_rest(monkeypatch):
    """A band with hard edges has long tails, which the gates of one task alone would cut at -37 dB."""
    profiles, _ = mover_profiles({"domain": "frequency", "samples": 4096, "pulses": 8, "slant_range": 50_000})
    profiles["echo"][:] = np.random.default_rng(0).standard_normal((8, 2 * 4096)).view(complex)
    parameters = ImageParameters(size=(2048, 1), spacing=7, window="none")
    whole = backproject(profiles, parameters)
    monkeypatch.setattr(exact_module, "_BAND_PIXELS", (256, 256))
    assert error_db(backproject(profiles, parameters), whole) < -60


@pytest.mark.parametrize("former", [backproject, fast_backproject])
def test_points_on_a_hill_come_back_in_place_under_a_bowed_track(former):
    places = np.array([[4.0, 3], [-8, -6], [9, -10]])
    profiles = points_seen([[x, y, hill(y, x)] for x, y in places], bow=4)
    posts = np.arange(-20.0, 21)
    terrain = xr.DataArray(hill(posts[::-1], posts[:, None]), [("x", posts), ("y", posts[::-1])])
    image = former(profiles, FastParameters(**GRID, height=terrain))
    for x, y in places:
        pixel = image.sel(x=x, y=y)
        assert pixel["image"].item() == pytest.approx(1j, abs=0.02)
        assert pixel["z"].item() == pytest.approx(hill(y, x), abs=1e-4)
    assert np.abs(former(profiles, FastParameters(**GRID, height=10))["image"].sel(x=4, y=3)) < 0.1


def test_a_height_is_a_number_an_array_or_a_file(tmp_path):
    profiles = points_seen([[0, 0, 7]])
    posts = np.linspace(-40, 40, 5)
    slope = 7 + np.add.outer(0.1 * posts, 0.2 * posts)
    np.savez(tmp_path / "slope.npz", height=slope, y=posts, x=posts)
    xr.Dataset({"dem": (("y", "x"), slope)}, {"y": posts, "x": posts}).to_zarr(
        tmp_path / "slope.zarr", zarr_format=2
    )
    np.save(tmp_path / "corners.npy", [[4, 8], [6, 10]])
    files = [str(tmp_path / name) for name in ("slope.npz", "slope.zarr", "corners.npy")]
    for height in [7, "7 m", "0.007 km", np.array([[4, 8], [6, 10]]), *files]:
        image = sarflow.apply("backproject", profiles, size=21, spacing=1, height=height)
        assert image["image"].sel(x=0, y=0).item() == pytest.approx(1j, abs=0.02)
        if "z" in image.coords:
            assert image["z"].sel(x=10, y=-10).item() == pytest.approx(8)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"height": "absent.npy"}, "no such file"),
        ({"height": "7 s"}, "number of m"),
        ({"height": [1, 2, 3]}, "2-D array"),
        ({"height": [[1, np.nan], [0, 0]]}, "finite"),
        ({"height": 3, "centre": [0, 0, 1]}, "both"),
        ({"height": xr.DataArray(np.ones((2, 2)), [("y", [0, 1]), ("x", [0, 1])])}, "Extend it"),
        ({"height": xr.DataArray(np.ones((2, 2)), dims=["lat", "lon"])}, "'y' and 'x'"),
        ({"error_db": -100}, "error_db"),
    ],
)
def test_bad_keys_are_refused(keys, reason):
    with pytest.raises(InputError, match=reason):
        sarflow.apply("fast_backproject", points_seen([[0, 0, 0]]), size=32, **keys)


def test_the_recipe_offers_it_and_a_slow_exact_run_says_so(monkeypatch):
    small = {"radar.pulses": 128, "image.size": 64}
    done = in_memory("spotlight", small, "image")
    assert "notes" not in done["image"].attrs
    earlier = {"compress": done["compress"], "correct": done["compress"]}
    fast = in_memory("spotlight", small | {"image.method": "fast"}, "image", given=earlier)["image"]
    assert -75 < error_db(fast, done["image"]) < -47
    monkeypatch.setattr(exact_module, "_SLOW_TERMS", 1e5)
    assert "image.method=fast" in backproject(done["compress"], ImageParameters(size=64)).attrs["notes"][0]


def test_another_stage_still_takes_the_place_of_the_methods():
    steps = (
        Recipe.load("spotlight").with_settings({"image.stage": "fast_backproject"}).steps(wanted=["image"])
    )
    assert steps[-1].stage.name == "fast_backproject"


def test_a_changed_terrain_is_computed_anew(tmp_path):
    def key(top, posts):
        np.savez(tmp_path / "ground.npz", height=[[0, top], [0, 0]], y=posts, x=posts)
        recipe = Recipe.load("spotlight").with_settings({"image.height": str(tmp_path / "ground.npz")})
        return plan_nodes(recipe, None, "image")["image"].key

    assert key(1, [-50, 50]) == key(1, [-50, 50])
    assert len({key(1, [-50, 50]), key(2, [-50, 50]), key(1, [-50, 60])}) == 3
