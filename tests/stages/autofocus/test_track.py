from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scenes import in_memory

import sarflow
from sarflow.catalogs.recipe import Recipe
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.readers.gotcha import read_gotcha
from sarflow.stages.autofocus import spotlight
from sarflow.stages.autofocus import track as tracks
from sarflow.stages.image.backproject import form_image
from sarflow.stages.image.windows import Window
from sarflow.stages.kernels.backprojection import Plane
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.kernels.trilateration import FREE, Sightings, solve_track, track_curves

DRONE = Path(__file__).parents[3] / "examples/drone.toml"
REFINED = {"autofocus.method": "refined"}
NO_ERROR = {"scene.range_error": 0, "scene.track_error": 0, "autofocus.method": "none"}
FIELDS = {
    "scene.content": "fields",
    "scene.extent": 40,
    "radar.pulses": 384,
    "radar.prf": 123,
    "radar.swath": 48,
}
SMALL = FIELDS | {"scene.extent": 20, "scene.bright_points": 16, "radar.pulses": 160, "radar.swath": 24}
SMALL_DRONE = {"radar.pulses": 256, "radar.swath": 24, "scene.extent": 18, "scene.bright_points": 24}


def peak_levels(profiles, points):
    """The highest level (dB) within 1.5 m of each point, on a fine grid at its height."""
    steps = np.array([[0, 0.04, 0], [0.015, 0, 0]])
    planes = [Plane(point - [1.5, 0.6, 0], *steps, (31, 201)) for point in points]
    return 20 * np.log10([np.abs(form_image(plane, profiles, Window())).max() for plane in planes])


def loss(recipe, settings, count=20):
    """The mean loss (dB) of the brightest points against the error-free twin, and the run."""
    done = in_memory(recipe, REFINED | settings, "correct")
    twin = in_memory(recipe, settings | NO_ERROR, "compress")
    points = twin["scene"]["position"].values[np.argsort(-np.abs(twin["scene"]["amplitude"].values))[:count]]
    return np.mean(peak_levels(twin["compress"], points) - peak_levels(done["correct"], points)), done


def test_the_track_follows_from_phases_despite_a_false_place():
    generator = np.random.default_rng(0)
    time = np.linspace(-1, 1, 100)
    orders = np.arange(2, 7)
    terms = 0.02 * generator.standard_normal((5, 3))
    gains = np.repeat(200 * generator.standard_normal((9, 1, 3)), len(time), axis=1)
    line = np.broadcast_to(np.vander(time, 2), (9, 100, 2))
    quick = 0.2 * np.cos(60 * time)
    phases = np.vecdot(gains, track_curves(time, orders) @ terms) + quick
    phases += np.vecdot(line, generator.standard_normal((9, 1, 2)))
    phases[0] += 2 * np.sin(5 * time)
    found = solve_track(Sightings(time, phases, gains, FREE * line, np.ones((9, 100)), 0.02), orders)
    np.testing.assert_allclose(found.terms, terms, atol=5e-4)
    np.testing.assert_allclose(found.common, quick, atol=0.06)


@pytest.mark.parametrize(
    "radar",
    [
        {},
        pytest.param({"radar.domain": "fast_time", "radar.pulse_duration": 2e-7}, marks=pytest.mark.slow),
        pytest.param({"radar.transmitter_position": [0, -3000, 500]}, marks=pytest.mark.slow),
        pytest.param({"radar.squint": "35 deg", "radar.carrier_frequency": 5e9}, marks=pytest.mark.slow),
    ],
)
def test_an_error_across_range_cells_is_removed(radar):
    lost, done = loss("spotlight", SMALL | radar | {"scene.range_error": 0.75}, count=6)
    assert lost < 0.3
    if not radar:
        sight = done["radar"]["tx_position"].values - done["radar"].attrs["scene_centre"]
        true = np.vecdot(
            sight / np.linalg.norm(sight, axis=1)[:, None], done["scene"]["track_error"].values.T
        )
        assert np.std(done["autofocus"]["range_error"].values - true) < 0.002
        wavenumber = 4 * np.pi * done["compress"].attrs["carrier_frequency"] / SPEED_OF_LIGHT
        assert np.std(done["autofocus"]["phase_error"].values + wavenumber * true) < 0.3


def test_an_error_that_differs_across_the_beam_is_removed():
    lost, done = loss(DRONE, SMALL_DRONE | {"scene.track_error": 0.1}, count=8)
    one_phase = sarflow.apply("pulse_autofocus", done["compress"])
    assert lost < 0.3 and done["autofocus"]["entropy_after"] < one_phase["entropy_after"] - 0.3


def test_a_large_echo_is_corrected_in_blocks_as_a_small_one_is(here, monkeypatch):
    settings = SMALL | REFINED | {"scene.range_error": 0.5, "radar.pulses": 96}
    whole = in_memory("spotlight", settings, "correct")["correct"]
    monkeypatch.setattr(spotlight, "_HELD_SAMPLES", 0)
    monkeypatch.setattr(tracks, "_WORKED_SAMPLES", 96 * 80)
    monkeypatch.setattr(Executor, "block_bytes", lambda self: 2**15)
    tree = sarflow.run("spotlight", set=settings, until="correct", report=False)
    assert "echo" not in tree["autofocus"] and tree["correct"]["echo"].encoding["chunks"][0] < 96 / 2
    assert np.ptp(whole["range_error"].values) == pytest.approx(0.5, abs=0.02)
    for name in ("echo", "tx_position", "rx_position", "phase_error"):
        np.testing.assert_allclose(tree["correct"][name], whole[name], atol=2e-3)


def test_an_antenna_that_stands_is_not_moved():
    profiles = in_memory("spotlight", SMALL | {"radar.transmitter_position": [0, -3000, 500]}, "compress")[
        "compress"
    ]
    errors = tracks.track_errors(profiles, np.full((160, 3), 0.1), np.zeros(160))
    corrected = tracks.remove_phase_error(errors, profiles)
    xr.testing.assert_equal(corrected["tx_position"], profiles["tx_position"])
    np.testing.assert_allclose(corrected["rx_position"] - profiles["rx_position"], 0.1)
    np.testing.assert_allclose(corrected["echo"], profiles["echo"], atol=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        lambda echo: echo.assign(echo=0 * echo["echo"]),
        lambda echo: echo.isel(pulse=slice(9)),
        lambda echo: echo.drop_isel(pulse=range(36, 60)),
        lambda echo: echo.drop_vars("slow_time").assign(
            {
                name: echo[name].expand_dims(channel=2).drop_vars("slow_time")
                for name in ("echo", "rx_position")
            }
        ),
    ],
    ids=["silent", "short", "gap", "channels"],
)
def test_an_odd_echo_is_never_made_worse(change):
    done = in_memory("spotlight", SMALL | {"radar.pulses": 96, "scene.range_error": 0.02}, "echo")
    done = in_memory("spotlight", REFINED, "autofocus", given=done | {"echo": change(done["echo"])})
    errors = done["autofocus"]
    assert np.isfinite(errors["echo"]).all() and not errors["entropy_after"] > errors["entropy_before"]


def test_the_ground_is_borrowed_from_the_image_only_with_a_height():
    def ground(settings):
        steps = Recipe.load("spotlight").with_settings(REFINED | settings).steps()
        [found] = [step.parameters() for step in steps if step.name == "autofocus"]
        return found.height, found.size

    assert ground({"image.size": 64}) == (None, None)  # so that a new grid does not rerun autofocus
    assert ground({"image.size": 64, "image.height": 3}) == (3, (64, 64))
    assert ground({"image.size": 64, "image.height": 3, "autofocus.height": 5}) == (5, None)
    with pytest.raises(sarflow.InputError, match="List keys of other steps"):
        ground({"autofocus.methods.refined.borrows": "height"})


@pytest.mark.slow
def test_points_are_sought_on_the_terrain():
    axis = np.linspace(-1, 1, 81) * 18
    hill = 6 * np.exp(-np.add.outer(axis**2, axis**2) / (2 * 4.5**2))
    settings = SMALL_DRONE | {"scene.hill": 6, "radar.acceleration": [0, 0, 1.5], "scene.track_error": 0.05}
    terrain = xr.DataArray(hill, [("y", axis + 40), ("x", axis)])
    grid = {"image.size": [120, 400], "image.spacing": [0.2, 0.06]}
    draped = loss(DRONE, settings | grid | {"image.height": terrain})[0]
    level = loss(DRONE, settings | grid)[0]
    print(f"loss with the terrain {draped:.2f} dB, without {level:.2f} dB")
    assert draped < 0.5 < level


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "settings", "most"),
    [
        ("spotlight", FIELDS | {"scene.range_error": 2}, 0.3),
        (DRONE, {"scene.track_error": 0.05}, 0.5),
        (DRONE, {"scene.track_error": 0.1}, 1),
    ],
)
def test_the_loss_against_the_twin(recipe, settings, most):
    losses = [loss(recipe, settings | {"scene.seed": seed})[0] for seed in range(3)]
    print(Path(recipe).stem, settings, "loss (dB):", np.round(losses, 2))
    assert max(losses) < most


@pytest.mark.slow
def test_measured_gotcha_with_an_error_of_eight_cells(data):
    echo = read_gotcha(sorted((data / "gotcha").glob("*.mat")))
    curve = np.polynomial.legendre.legval(np.linspace(-1, 1, echo.sizes["pulse"]), [0, 0, 1, 0.6, -0.4, 0.3])
    turns = np.outer(2 * curve / np.ptp(curve), -4 * np.pi / SPEED_OF_LIGHT * echo["frequency"].values)
    given = {"radar": None, "scene": None, "echo": echo.assign(echo=echo["echo"] * phasor(turns))}
    settings = REFINED | {"image.size": 512, "image.spacing": 0.2, "image.window": "none"}
    done = in_memory("spotlight", settings, "measure", "blur", given=given)
    quality = done["measure"]
    print(f"entropy {quality['entropy'].item():.3f}")
    assert quality["entropy"] < 9.075 and "notes" not in done["blur"].attrs
