"""The recipe ship-isar."""

import numpy as np
import pytest
import xarray as xr
from isar_scenes import from_step, ship_frames
from PIL import Image
from scenes import in_memory, turning_profiles

import sarflow
from sarflow.stages.errors import InputError
from sarflow.stages.estimate.isar.frames import UNSTEADY
from sarflow.stages.estimates import NO_TARGET

BOAT = {
    "radar.samples": 48,
    "radar.pulses": 400,
    "radar.prf": 100,
    "scene.length": 25,
    "scene.scatterers": 24,
    "scene.rocking": ["8 deg", "2 deg", "1 deg"],
    "scene.seed": 1,
    "windows.frames": 2,
    "animation.steps": 5,
}
BEFORE_ALIGN = ("radar", "scene", "echo", "compress")
UNDER_WAY = {"scene.radial_velocity": 4, "scene.surge": 0.3}


@pytest.fixture(scope="module")
def boat():
    return in_memory("ship-isar", BOAT | UNDER_WAY, "image", "animation")


def test_the_best_frame_is_sharp_and_wide(boat):
    frames = boat["frames"]
    loss, span, _ = next(ship_frames(boat))
    assert loss < 1 and span > 25
    assert frames["doppler_cells"][0].item() == pytest.approx(span, rel=0.15)
    assert (
        frames["frames"].dims == ("frame", "range", "doppler") and (frames["merit"].diff("frame") <= 0).all()
    )
    np.testing.assert_array_equal(boat["image"]["image"], frames["frames"][0])


@pytest.mark.parametrize("as_gaps", [False, True])
def test_dropped_pulses_are_filled_and_their_streaks_are_no_width(boat, as_gaps):
    lost = xr.DataArray(np.random.default_rng(0).random(BOAT["radar.pulses"]) < 0.3, dims="pulse")
    profiles = boat["align"].assign(echo=boat["align"]["echo"].where(~lost, 0))
    given = {"align": profiles.isel(pulse=~lost) if as_gaps else profiles}
    done = in_memory("ship-isar", BOAT, "frames", given={name: boat[name] for name in BEFORE_ALIGN} | given)
    loss, span, _ = next(ship_frames(done))
    assert loss < 1 and span > 25  # the gaps alone would cost 3 dB
    assert done["frames"]["doppler_cells"][0].item() == pytest.approx(span, rel=0.15)
    assert "pulses are missing" in done["migrate"].attrs["notes"][0]


def test_a_moving_axis_gives_no_metres(boat):
    assert all(UNSTEADY in flag for flag in boat["frames"]["flag"].values)
    assert boat["frames"]["angular_velocity"].isnull().all()
    assert boat["image"]["cross_range"].attrs["units"] == "Hz" and boat["image"].attrs["notes"]


def test_a_steady_axis_gives_metres_and_a_point_its_doppler():
    profiles, truth = turning_profiles(scatterers=12, acceleration_ratio=0, snr_db=20)
    done = from_step("ship-isar", "compress", profiles, "image")
    image = abs(done["image"]["image"])
    assert done["frames"].sizes["frame"] == 1 and image["cross_range"].attrs["units"] == "m"
    assert done["frames"]["angular_velocity"].item() == pytest.approx(np.radians(3), rel=0.05)
    # The frame shows the middle of the record, about its own centre. A point at +x turns away from the radar.
    places = (truth["position"].values @ [1, 1j, 0]) * np.exp(0.495j * np.radians(3))
    tops = [image.sel(range=each.imag, method="nearest") for each in places]
    seen = np.array([row["cross_range"][row.argmax(...)].item() for row in tops])
    assert np.median(np.abs(seen + places.real - np.median(seen + places.real))) < 0.15
    assert np.median([row.max() for row in tops]) == pytest.approx(1, abs=0.1)


def test_the_animation_exports_as_a_gif(boat, here):
    with Image.open(sarflow.export(boat["animation"], "boat.gif")) as gif:
        assert (gif.format, gif.n_frames) == ("GIF", 5)
    with pytest.raises(InputError, match="no animation"):
        sarflow.export(boat["image"], "image.gif")


@pytest.mark.parametrize("snr_db", [0, "inf"])
def test_noise_or_nothing_is_no_target(snr_db):
    done = in_memory(
        "ship-isar", BOAT | {"scene.scatterers": 0, "scene.snr_db": snr_db, "radar.pulses": 64}, "image"
    )
    assert done["migrate"].attrs["notes"] == [NO_TARGET] and set(done["frames"]["flag"].values) == {NO_TARGET}


def test_windows_that_cannot_fit_are_refused(boat):
    with pytest.raises(InputError, match="record lasts 4 s"):
        sarflow.apply("choose_windows", boat["align"], min_duration=5)
