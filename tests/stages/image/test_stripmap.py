from pathlib import Path

import numpy as np
import pytest
from scenes import in_memory
from strips import CROOKED_STRIP

import sarflow
from sarflow.pipeline.executor import Executor
from sarflow.stages.echo import ALIASED
from sarflow.stages.kernels.quality import point_response
from sarflow.stages.kernels.signal import upsample
from sarflow.stages.kernels.simulation import add_chirps
from sarflow.stages.prepare.compress import compress

RADARSAT = Path(__file__).parents[3] / "examples/radarsat1.toml"
AIRBORNE = {
    "radar.carrier_frequency": 1.3e9,
    "radar.bandwidth": 60e6,
    "radar.sample_rate": 80e6,
    "radar.pulse_duration": 2e-6,
    "radar.chirp": "down",
    "radar.speed": 100,
    "radar.prf": 180,
    "radar.pulses": 2047,
    "radar.height": 0,
    "radar.slant_range": 3000,
    "radar.swath": 2400,
    "radar.antenna_length": 2,
    "radar.squint": "4 deg",
    "scene.clutter_points": 0,
}
FEW = {"scene.clutter_points": 300}


def test_the_centroid_with_its_ambiguity_and_the_movers():
    done = in_memory("stripmap", FEW, "score")
    true_centroid = 2 * 7000 * 5.3e9 / 299792458 * np.sin(np.radians(1.5)) * np.sqrt(1 - (750 / 900) ** 2)
    assert (
        done["doppler"]["doppler_centroid"] == pytest.approx(true_centroid, abs=20)
        and done["doppler"]["ambiguity"] == 3
    )
    assert (
        np.abs(done["score"]["along_track_velocity_error"]) < 3 * done["score"]["along_track_velocity_std"]
    ).all()
    assert done["drift"]["scene_velocity"] == 0


def test_the_ambiguity_comes_from_the_data_when_the_geometry_does_not_say():
    echo = in_memory("stripmap", FEW, "echo")["echo"]
    echo.attrs["scene_centre"][0] = 0.0
    assert (
        in_memory("stripmap", {}, "doppler", given={"radar": 0, "scene": 0, "echo": echo})["doppler"][
            "ambiguity"
        ]
        == 3
    )


def test_the_centroid_of_a_large_echo_whose_middle_is_empty(monkeypatch):
    settings = {"scene.clutter_points": 0, "scene.movers": [{"range_offset": 1000}]}
    done = in_memory("stripmap", settings, "doppler")
    monkeypatch.setattr("sarflow.stages.prepare.doppler_centroid._MOST_SAMPLES", 2**17)
    windowed = in_memory(
        "stripmap", settings, "doppler", given={"radar": 0, "scene": 0, "echo": done["echo"]}
    )
    expected = float(done["doppler"]["doppler_centroid"])
    assert windowed["doppler"]["doppler_centroid"] == pytest.approx(expected, abs=0.04 * 1300)  # of the PRF


def test_points_focus_in_their_places_across_a_wide_swath():
    points = [{"range_offset": offset, "along_track_offset": offset * 0.07} for offset in (-1100, 0, 1100)]
    done = in_memory("stripmap", AIRBORNE | {"scene.movers": points, "scene.snr_db": "inf"}, "image")
    image, squint = done["image"]["image"], np.radians(4)
    widths = []
    for x, y, _ in done["scene"]["position"].values:
        place = {"range": y / np.cos(squint), "cross_range": x - y * np.tan(squint)}
        chip = image.sel({dim: slice(value - 40, value + 40) for dim, value in place.items()})
        peak = chip[np.abs(chip).argmax(...)]
        assert [float(peak[dim]) for dim in place] == pytest.approx(list(place.values()), abs=1.2)
        fine = upsample(chip.values.T, 8 * len(chip)).T
        across = point_response(fine[np.abs(fine).max(axis=1).argmax()], 100 / 180)
        widths.append(across.width)
        assert across.pslr < -20
    assert np.ptp(widths) < 0.03 * widths[0] < 0.03


def test_a_wrong_platform_speed_is_found_and_reported():
    echo = in_memory("stripmap", {"scene.clutter_points": 600, "scene.clutter_db": 10}, "echo")["echo"]
    slow = echo.assign({name: echo[name] * [1 - 20 / 7000, 1, 1] for name in ("tx_position", "rx_position")})
    done = in_memory("stripmap", {}, "estimate", given={"radar": 0, "scene": 0, "echo": slow})
    assert (
        done["drift"]["scene_velocity"] == pytest.approx(-20, abs=1)
        and "seems to move" in done["drift"].attrs["notes"][0]
    )
    assert sorted(done["estimate"]["along_track_velocity"].values[:3]) == pytest.approx([-20, 6, 12], abs=1.5)


def test_noise_alone():
    done = in_memory(
        "stripmap", {"scene.movers": [], "scene.clutter_points": 0, "radar.pulses": 300}, "estimate"
    )
    assert done["estimate"].sizes["target"] == 0 and "does not settle" in done["doppler"].attrs["notes"][0]


def test_blocks_give_what_the_whole_does(here, monkeypatch):
    settings = {"scene.clutter_points": 20, "radar.pulses": 900}
    whole = in_memory("stripmap", settings, "image")["image"]["image"]
    monkeypatch.setattr(Executor, "block_bytes", lambda self: 2**20)
    cut = sarflow.run("stripmap", set=settings, until="image", report=False)["image"]["image"]
    assert len(cut.chunks[0]) > 3
    np.testing.assert_allclose(cut, whole, atol=1e-5 * float(np.abs(whole).max()))


@pytest.fixture(scope="module")
def english_bay(data, tmp_path_factory):
    path = data / "radarsat1_english_bay/CDdata1.mat"
    return sarflow.run(RADARSAT, path, store=tmp_path_factory.mktemp("store"), report=False)


def test_measured_ships(english_bay):
    ships = english_bay["estimates"]
    assert english_bay["image"]["image"].shape == (2048, 1536) and english_bay["measure"]["entropy"] < 12.10
    assert english_bay["doppler"]["ambiguity"] == -6 and ships.sizes["target"] >= 7
    assert (ships["contrast_after"] >= ships["contrast_before"]).all() and (
        ships["entropy_after"] <= ships["entropy_before"]
    ).all()


def test_simulated_movers_in_the_measured_sea(english_bay):
    echo = english_bay["echo"].to_dataset().load().copy(deep=True)
    time, delays, generator = echo["slow_time"].values, echo["fast_time"].values, np.random.default_rng(0)
    wavelength, speeds = 299792458 / 5.3e9, np.array([-28.0, -9, 0, 5, 11, -18])
    sine = wavelength * float(english_bay["doppler"]["doppler_centroid"]) / (2 * 7062)
    ranges = np.array([996_900, 997_900, 998_700, 999_300, 999_700, 998_200])
    crossing = np.array([1500, 1700, 800, 1900, 300, 100]) / 7062
    ahead = (ranges * sine)[:, None] - (7062 - speeds[:, None]) * (time - crossing[:, None])
    histories = np.hypot(ahead, (ranges * np.sqrt(1 - sine**2))[:, None])
    gains = np.sinc(15 / wavelength * (ahead / histories - sine)) ** 2 * np.exp(
        2j * np.pi * generator.random((6, 1))
    )
    chirp = (echo.attrs[name] for name in ("carrier_frequency", "chirp_rate", "pulse_duration"))
    add_chirps(
        echo["echo"].values, histories, 6.0 * gains, delays[0], (delays[-1] - delays[0]) / 2047, *chirp
    )

    done = in_memory("stripmap", {}, "estimate", given={"radar": 0, "scene": 0, "echo": echo})
    found = done["estimate"]
    # Under a squinted beam a mover is imaged where its own Doppler frequency passes the centroid.
    positions = 7062 * (crossing - ranges * sine * speeds / (7062 - speeds) ** 2)
    for slant_range, position, speed in zip(ranges, positions, speeds, strict=True):
        distance = np.hypot(found["slant_range"] - slant_range, found["along_track_position"] - position)
        mover = found.isel(target=int(distance.argmin("target")))
        assert distance.min() < 30 and 35 < mover["snr_db"] < english_bay["estimates"]["snr_db"].max()
        # They were added for the recorded speed, which is not the one at which the scene stands still.
        recorded = mover["relative_velocity"] + done["drift"]["scene_velocity"]
        assert abs(recorded - speed) < 3 * mover["relative_velocity_std"] < 1.5


def test_the_sidelobes_of_a_lone_mover_are_not_taken_for_the_scene():
    settings = {"scene.clutter_points": 0, "scene.snr_db": 80, "scene.movers": [{"along_track_velocity": 12}]}
    assert in_memory("stripmap", settings, "drift")["drift"]["scene_velocity"] == 0


def notes_of(done):
    return [text for step in done.values() for text in step.attrs.get("notes", [])]


@pytest.mark.parametrize("fault", [{}, {"scene.track_sway": 0.05}])
def test_only_a_blurred_image_gets_a_note(fault):
    settings = CROOKED_STRIP | {"scene.track_sway_period": 2} | fault
    notes = notes_of(in_memory("stripmap", settings, "band", "measure"))
    assert any("blurred" in text for text in notes) if fault else not notes


@pytest.mark.parametrize("prf", [60, 110])
def test_a_doppler_band_past_the_prf_is_noted_from_the_antenna_or_else_from_the_echo(prf):
    done = in_memory("stripmap", CROOKED_STRIP | {"radar.prf": prf, "radar.pulses": 256}, "band")
    unknown = done["echo"].copy()
    del unknown.attrs["antenna_length"]
    for step in (done["band"], sarflow.apply("doppler_centroid", compress(unknown))):
        assert any(text.startswith(ALIASED) for text in step.attrs.get("notes", [])) == (prf < 100)
