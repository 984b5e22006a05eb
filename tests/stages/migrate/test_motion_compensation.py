import numpy as np
import pytest
from scenes import in_memory
from strips import CROOKED_STRIP, strip_peaks

import sarflow
from sarflow.pipeline.executor import Executor
from sarflow.stages.kernels.uneven_rows import read_rows, row_spectra

SWAY = {"radar.sway": [0.0, 0.5, 0.5]}
YAW = {"radar.yaw": "10 deg"}
WIDE_BEAM = {
    "radar.carrier_frequency": 1.3e9,
    "radar.antenna_length": 1.5,
    "radar.prf": 180,
    "radar.pulses": 1280,
    "scene.clutter_points": 0,
}


def along_the_beam(settings):
    """The scene's three points, moved into a beam that is yawed."""
    turn = np.tan(np.radians(10)) if "radar.yaw" in settings else 0
    movers = [
        {"range_offset": offset, "along_track_offset": turn * (np.sqrt((4150 + offset) ** 2 - 9e6) - 2867)}
        for offset in (-600, 0, 600)
    ]
    return CROOKED_STRIP | {"scene.movers": movers} | settings


@pytest.fixture(scope="module")
def straight():
    return strip_peaks(in_memory("stripmap", along_the_beam({}), "image"))


@pytest.mark.parametrize(
    "settings", [SWAY, YAW, YAW | {"radar.sway": [2.0, 0.5, 0.5]}], ids=["sway", "yaw", "both, and surge"]
)
def test_points_focus_in_their_places_and_are_still(settings, straight):
    limits = {"estimate.max_targets": 3, "estimate.max_along_track_velocity": 2, "estimate.target_size": 60}
    done = in_memory("stripmap", along_the_beam(settings) | limits, "estimate")
    peaks = strip_peaks(done)
    assert peaks.level_db == pytest.approx(straight.level_db, abs=0.25)
    assert np.abs(peaks.offsets).max() < 2.5
    assert done["estimate"]["still"].values.tolist() == [True] * 3
    assert ("centroid_curve" in done["doppler"]) == ("radar.yaw" in settings)


def test_without_it_they_do_not(straight):
    done = in_memory("stripmap", along_the_beam(SWAY) | {"compensate.method": "none"}, "image")
    assert (strip_peaks(done).level_db < straight.level_db - 3).all()
    assert "left in" in done["spectrum"].attrs["notes"][0]


@pytest.mark.slow
def test_a_wide_beam_keeps_its_focus_under_a_large_sway():
    peaks = [
        strip_peaks(in_memory("stripmap", along_the_beam(WIDE_BEAM | each), "image"))
        for each in ({}, {"radar.sway": [0, 8, 8], "radar.sway_period": [9, 9, 7]})
    ]
    assert peaks[1].level_db == pytest.approx(peaks[0].level_db, abs=0.25)


def test_the_centroid_follows_the_yaw_over_two_prfs():
    doppler = in_memory("stripmap", along_the_beam(YAW), "doppler")["doppler"]
    ranges = np.array([3550, 4150, 4750])
    expected = 2 * 100 * 5.3e9 / 299792458 * np.sin(np.radians(10)) * np.sqrt(1 - (3000 / ranges) ** 2)
    assert doppler["centroid_curve"].interp(curve_range=ranges).values == pytest.approx(expected, abs=4)


def test_movers_are_not_taken_for_a_change_of_the_centroid():
    movers = [{"range_offset": 300 * index, "radial_velocity": 0.5 * index} for index in range(-2, 3)]
    for clutter in (0, 150):
        settings = CROOKED_STRIP | {"scene.movers": movers, "scene.clutter_points": clutter}
        assert "centroid_curve" not in in_memory("stripmap", settings, "doppler")["doppler"]


def test_a_track_with_no_look_side_says_so():
    echo = in_memory("stripmap", along_the_beam(SWAY), "echo")["echo"].assign_attrs(scene_centre=[0, 0, 0])
    doppler = in_memory("stripmap", {}, "doppler", given={"radar": 0, "scene": 0, "echo": echo})["doppler"]
    assert "sway" not in doppler and "look side" in doppler.attrs["notes"][0]


def test_blocks_give_what_the_whole_does(here, monkeypatch):
    settings = along_the_beam(YAW | SWAY | {"scene.clutter_points": 0, "image.window": "hann"})
    whole = in_memory("stripmap", settings, "image")["image"]["image"]
    monkeypatch.setattr(Executor, "block_bytes", lambda self: 2**20)
    cut = sarflow.run("stripmap", set=settings, until="image", report=False)["image"]["image"]
    np.testing.assert_allclose(cut, whole, atol=1e-3 * float(np.abs(whole).max()))


def test_uneven_rows_match_their_sums():
    generator = np.random.default_rng(0)
    spectra = generator.standard_normal((3, 2 * 15)).view(complex)
    places = generator.uniform(-20, 40, (3, 9))
    waves = np.exp(2j * np.pi * places[..., None] * np.fft.fftfreq(15))
    rows = np.fft.ifft(spectra, norm="forward")
    assert read_rows(rows, places) == pytest.approx(np.einsum("rpb,rb->rp", waves, spectra), abs=1e-3)
    assert read_rows(rows, places[0]) == pytest.approx(spectra @ waves[0].T, abs=1e-3)
    values = spectra[:, None, :9]
    assert row_spectra(values, places, 15) == pytest.approx(values @ waves.conj(), abs=1e-3)
