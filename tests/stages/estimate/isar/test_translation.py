"""Translation is found and taken out by default, and noise never becomes a target by it."""

import numpy as np
import pytest
import xarray as xr
from isar_scenes import JITTER, brightest_db, errors, turned
from scenes import turning_profiles

import sarflow
from sarflow.stages.estimate.isar.translation import BY_PULSE, SMOOTH
from sarflow.stages.kernels.quality import entropy
from sarflow.stages.model.turning import OFF_CENTRE

MOTION = ("radial_velocity", "radial_acceleration")
SCENE = {"scene.scatterers": 15, "scene.snr_db": 0}
MOVING = {"scene.radial_velocity": -80, "scene.radial_acceleration": 6}
SCENES = {
    "fast": ({}, MOVING | {"scene.radial_jerk": 0.5}, SMOOTH),
    "slow": ({}, {"scene.radial_velocity": 0.7}, SMOOTH),
    "faint": ({"scene.snr_db": -7}, MOVING, SMOOTH),
    "stepped": (
        {"radar.stepped": True},
        {"scene.radial_velocity": 9, "scene.radial_acceleration": 2},
        SMOOTH,
    ),
    "jitter": ({"scene.snr_db": 10, "scene.acceleration_ratio": 0.1}, MOVING | JITTER, BY_PULSE),
}


@pytest.mark.parametrize("name", SCENES)
def test_a_target_that_translates_is_as_sharp_as_its_twin(name):
    scene, motion, words = SCENES[name]
    twin = turned(SCENE | scene, "image")
    done = turned(SCENE | scene | motion, "image")
    assert brightest_db(done["image"]["image"]) > brightest_db(twin["image"]["image"]) - 0.5
    assert done["align"].attrs["notes"] == [words] and done["estimate"]["flag"].item() == ""
    found = done["estimate"]
    assert np.abs(errors(found, done["scene"], (*MOTION, "angular_velocity", "acceleration_ratio"))).max() < 4
    assert found["radial_velocity"].item() == pytest.approx(
        motion["scene.radial_velocity"], abs=3 if words == BY_PULSE else 0.3
    )
    xr.testing.assert_equal(twin["align"], twin["compress"])
    assert "radial_velocity" not in twin["estimate"]


def test_a_turntable_off_the_middle_of_the_window_keeps_its_centre():
    done = turned({"scene.length": 8, "scene.rotation_centre": 3, "scene.angular_velocity": 0.1})
    assert done["estimate"]["rotation_centre"].item() == pytest.approx(3, abs=0.3)


@pytest.mark.slow
def test_translation_in_a_wide_turn():
    radar = {"radar.pulses": 512, "radar.prf": 150, "radar.carrier_frequency": 3e9, "radar.samples": 128}
    turn = {"scene.angular_velocity": 0.2, "scene.acceleration_ratio": 0, "scene.snr_db": 5}
    found = turned(radar | turn | {"scene.radial_velocity": 3, "scene.radial_acceleration": 0.2})["estimate"]
    assert found["angular_velocity"].item() == pytest.approx(0.2, rel=0.005) and found["flag"].item() == ""


@pytest.mark.parametrize("stages", [["remove_translation"], ["align_range", "adjust_phase"]])
def test_profiles_of_a_plain_ifft_are_recognised_before_alignment(stages):
    profiles = turning_profiles(scatterers=5, length=8, snr_db=20, radial_velocity=1.3, acceleration_ratio=0)[
        0
    ]
    spectra = np.fft.fftshift(np.fft.fft(profiles["echo"].values), axes=1)
    blurs = []
    for samples in (np.fft.ifft(np.fft.ifftshift(spectra, axes=1)), np.fft.ifft(spectra)):
        echo = sarflow.echo(
            samples, "pulse,range", carrier_frequency=9.25e9, bandwidth=5e8, range_step=0.2998, prf=100
        )
        aligned = sarflow.apply("compress", echo)
        notes = []
        for stage in stages:
            aligned = sarflow.apply(stage, aligned)
            notes += aligned.attrs.get("notes", [])
        assert notes.count(OFF_CENTRE) == len(blurs)
        image = sarflow.apply("polar_format", aligned, sarflow.apply("fit_rotation", aligned))
        blurs.append(entropy(image["image"].values))
    assert blurs[1] == pytest.approx(blurs[0], abs=0.01)


@pytest.mark.parametrize(
    "alignment",
    [
        {},
        {"align.method": "correlation"},
        {"align.method": "none", "adjust.method": "entropy"},
        {"align.method": "correlation", "adjust.method": "entropy"},
        {"align.method": "correlation", "adjust.method": "entropy", "estimate.method": "paper"},
    ],
)
def test_noise_is_no_target_whatever_the_alignment(alignment):
    assert turned(alignment | {"scene.scatterers": 0})["estimate"].sizes["target"] == 0


def test_that_is_because_detection_allows_for_the_fit():
    aligned = turned({"align.method": "correlation", "adjust.method": "entropy", "scene.scatterers": 0})[
        "adjust"
    ]
    del aligned.attrs["fitted_noise"]
    assert sarflow.apply("fit_rotation", aligned).sizes["target"] == 1
