"""The steps of `refocus-image`, from a focused image to its targets and back."""

import numpy as np
import pytest
import xarray as xr
from image_scenes import (
    NO_TOLERANCE,
    as_image,
    blurred,
    gotcha_with_movers,
    ground_places,
    points,
    refocus,
)
from scenes import counted, in_memory

import sarflow
from sarflow.algorithms import entropy
from sarflow.stages.detect.image_targets import ImageSearch, find_smeared
from sarflow.stages.errors import InputError
from sarflow.stages.estimate.focused.image_motion import SHORT_APERTURE
from sarflow.stages.estimate.focused.image_targets import PHASE_LEFT

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")

SHAPE = (96, 320)
STRAIGHT = {
    "carrier_frequency": 9.6e9,
    "speed": 100,
    "azimuth_step": 0.25,
    "range_step": 1,
    "start_range": 3000,
}


def in_order(estimates):
    return estimates.sortby(["range_position", "cross_range_position"])


def whole_error(row, name="along_track_velocity"):
    return np.hypot(row[f"{name}_std"], row[f"{name}_systematic"])


@pytest.fixture(scope="module")
def simulated():
    return in_memory("refocus-image", {"estimate.tolerance": NO_TOLERANCE}, "image", "score")


def test_the_recipe_finds_every_speed_within_its_error(simulated):
    score = simulated["score"]
    assert score["false_targets"] == 0 and (score["estimate"] >= 0).all()
    assert (abs(score["along_track_velocity_error"]) < 3 * score["along_track_velocity_std"]).all()
    assert (abs(score["range_acceleration_error"]) < 3 * score["range_acceleration_std"] + 2e-3).all()
    assert (
        score["along_track_velocity_std"].median() < 0.01
        and not score["along_track_velocity_systematic"].any()
    )
    assert (simulated["estimate"]["still"].values[score["estimate"]] == score["still"]).all()


def test_the_standard_errors_match_the_scatter(simulated):
    others = (
        in_memory("refocus-image", {"estimate.tolerance": NO_TOLERANCE, "scene.seed": seed}, "score")
        for seed in (1, 2, 3)
    )
    scores = xr.concat([each["score"] for each in (simulated, *others)], "seed")
    ratios = (scores["along_track_velocity_error"] / scores["along_track_velocity_std"]).values
    assert np.sqrt(np.mean(ratios**2)) == pytest.approx(1, abs=3 / np.sqrt(2 * ratios.size))


def test_each_tolerance_has_its_share(simulated):
    def systematic(**tolerance):
        rows = sarflow.apply(
            "fit_chips", simulated["echo"], simulated["migrate"], tolerance=NO_TOLERANCE | tolerance
        )
        return float(in_order(rows)["along_track_velocity_systematic"][-1])

    # The farthest target is still, 5033 m from a platform at 100 m/s that lights it for 1.92 s.
    assert systematic(acceleration=1) == pytest.approx(5033 / 200, rel=0.01)
    assert systematic(range=50) == pytest.approx(100 * 50 / (2 * 5033), rel=0.01)
    across = 100 * 200 / 5033 / np.sqrt(1 - (2500 / 5033) ** 2)
    assert systematic(offset=200) == pytest.approx(np.sqrt(3) * across**2 / 200, rel=0.02)
    assert 0.1 < systematic(track=0.002) < 0.4


@pytest.mark.parametrize(("band", "centre"), [(1, 0), (0.8, 0.4), (0.7, -0.2)])
def test_movers_are_pasted_back_and_still_points_stay(band, centre):
    scene = [(20, 120, 0.5, 90), (20, 150, 1), (50, 200, 1, -14), (72, 60, 1)]
    pixels = points(SHAPE, scene, band=band, centre=centre, snr_db=50)
    sharp = points(SHAPE, [each[:3] for each in scene], band=band, centre=centre, snr_db=50)
    result = refocus(as_image(pixels), max_smear=128)
    rows = in_order(result.estimates.assign(range_position=result.estimates["range_position"].round()))
    assert rows["still"].values.tolist() == [False, True, False, True]
    assert (abs(rows["quadratic_phase"] - [90, 0, -14, 0]) < 3 * rows["quadratic_phase_std"]).all()
    assert rows["along_track_velocity"].isnull().all() and "no geometry" in rows.attrs["notes"][0]
    after = result.image["image"].values
    assert abs(after[20, 150] - sharp[20, 150]) < 0.08 and (after[72:] == pixels[72:]).all()
    # An error in the middle of the spectrum moves a mover by a part of a pixel.
    for place in np.s_[20, 118:123], np.s_[50, 198:203]:
        assert np.linalg.norm(after[place]) == pytest.approx(np.linalg.norm(sharp[place]), rel=0.05)
    assert abs(after[20, 90:105]).max() < abs(pixels[20, 90:105]).max() / 2


def test_a_smear_under_the_clutter_is_found():
    pixels = points(SHAPE, [(48, 160, 1, 170)], snr_db=22, seed=1)
    assert abs(pixels[48]).max() < abs(pixels).max()
    assert refocus(as_image(pixels)).estimates["quadratic_phase"].values == pytest.approx([170], abs=1.5)


def test_noise_sidelobes_and_a_row_of_points_are_no_movers():
    assert not refocus(as_image(points(SHAPE, [], snr_db=0))).estimates.sizes["target"]
    draw = np.random.default_rng(0).uniform
    row = [(30.4, column + draw(0, 4), np.exp(1j * draw(0, 7))) for column in range(80, 240, 9)]
    result = refocus(as_image(points(SHAPE, [*row, (70.5, 100.5, 10)], snr_db=45)))
    assert result.estimates.sizes["target"] and result.estimates["still"].all()


@pytest.mark.parametrize("value", [0, 1, 1e25j])
def test_an_image_with_no_focus_is_handed_on(value):
    image = as_image(np.full((20, 24), value, np.complex64))
    result = refocus(image)
    assert not result.estimates.sizes["target"] and (result.image["image"] == image["image"]).all()


def test_a_chip_is_autofocused_whole_and_stays_in_place():
    places = [(32, 32), (40, 26), (22, 41)]
    result = refocus(as_image(points((64, 64), [(*each, 1, 12, 9) for each in places], band=1)))
    assert result.detections["boxed"].values.tolist() == [True]
    assert all(abs(result.image["image"][each]) > 0.99 for each in places)
    chip = result.estimates.isel(target=0, band=slice(-8))
    np.testing.assert_allclose(chip["phase_error"], 12 * chip["band"] ** 2 + 9 * chip["band"] ** 3, atol=0.1)
    assert chip["flag"] == PHASE_LEFT and not chip["still"]


def test_a_small_image_with_two_motions_is_no_chip():
    result = refocus(as_image(points((64, 96), [(16, 48, 1, 20), (48, 40, 0.5)], snr_db=45)))
    assert in_order(result.estimates)["refocused"].values.tolist() == [True, False]


def test_a_blur_that_all_targets_share_is_noted():
    image = as_image(points(SHAPE, [(8 + 20 * each, 30 + 60 * each, 1, 15) for each in range(5)], snr_db=40))
    assert "detect.whole" in refocus(image, max_smear=32).detections.attrs["notes"][0]
    assert refocus(image, whole=True).estimates["quadratic_phase"].values == pytest.approx([15], abs=0.2)


def test_a_box_is_refocused_and_nothing_else():
    image = as_image(points(SHAPE, [(20, 120, 1, 40), (70, 200, 1, 40)], snr_db=40))
    result = refocus(image, boxes=[[8, 32, 80, 160], [50, 90, 0, 60]])
    assert result.estimates["quadratic_phase"].values == pytest.approx([40], abs=0.3)
    assert "1 of the boxes" in result.estimates.attrs["notes"][0]
    changed = np.argwhere((result.image["image"] != image["image"]).values)
    assert [*changed.min(axis=0), *changed.max(axis=0)] == [8, 80, 31, 159]
    for boxes, message in ([[0, 200, 0, 50]], "96 rows"), ([[0, 20, 0, 50], [10, 30, 40, 90]], "overlaps"):
        with pytest.raises(InputError, match=message):
            refocus(image, boxes=boxes)


def test_a_stripmap_array_with_keys_gives_the_speed():
    """A point's echo from exact ranges, through the matched filter of a still one."""
    wavenumber = 4 * np.pi * STRAIGHT["carrier_frequency"] / 299_792_458
    time = (np.arange(1024) - 512) * STRAIGHT["azimuth_step"] / 100
    echo = np.exp(-1j * wavenumber * np.hypot(3008, (100 - 15) * time)) * (abs(time) < 0.4)
    along = 2 * np.pi * np.fft.fftfreq(1024, STRAIGHT["azimuth_step"])
    pixels = points((16, 1024), [], band=1, snr_db=15)
    pixels[8] += np.fft.ifft(np.fft.fft(echo) * np.exp(3008j * np.sqrt(wavenumber**2 - along**2)))
    mover = refocus(sarflow.echo(pixels, "range,azimuth", **STRAIGHT)).estimates.isel(target=0)
    assert mover["along_track_velocity"] == pytest.approx(15, abs=0.1)


def test_a_short_aperture_gives_no_speed():
    coarse = STRAIGHT | {"azimuth_step": 20}
    row = refocus(sarflow.echo(points((32, 32), [(9, 9, 1)], snr_db=25), "range,azimuth", **coarse)).estimates
    assert row["along_track_velocity"].isnull().all() and row["flag"] == SHORT_APERTURE and not row["still"]


def test_the_search_reads_a_tile_at_a_time():
    pixels, reads = counted(xr.Dataset({"echo": as_image(points((520, 1040), [], snr_db=0))["image"]}))
    find_smeared(pixels.rename(echo="image"), ImageSearch(max_smear=4))
    assert len(reads) == 4 and max(reads) < 0.4 * pixels["echo"].size


def test_the_t72_returns_to_its_entropy(data):
    chip = xr.load_dataset(data / "mstar/T72_HB03787.015", engine="sarflow")
    sharp = chip["image"].values
    assert entropy(sharp) == pytest.approx(7.6992, abs=1e-4)
    assert entropy(refocus(chip).image["image"].values) <= entropy(sharp)
    result = refocus(as_image(blurred(sharp, 40, 15)))
    assert entropy(result.image["image"].values) == pytest.approx(entropy(sharp), abs=0.03)
    assert result.estimates["quadratic_phase"].values == pytest.approx([40], abs=2.5)


@pytest.mark.slow
def test_movers_in_the_car_park_through_a_sicd(data, here):
    pytest.importorskip("sarkit")
    movers = np.array([(10, 5, 5, 2e-4), (-25, -10, -10, 4e-5), (30, 20, 1, 7e-5)])
    settings = {"image.size": 512, "image.spacing": 0.2}
    sarflow.export(
        sarflow.run("spotlight", gotcha_with_movers(data, movers), set=settings, report=False), "a.nitf"
    )
    image = xr.load_dataset("a.nitf", engine="sarflow")
    result = refocus(image, NO_TOLERANCE)
    nearest = np.linalg.norm(ground_places(result)[:, None] - movers[:, :2], axis=-1).argmin(axis=0)
    found = result.estimates.isel(target=nearest)
    assert (abs(found["along_track_velocity"] - movers[:, 2]) < 3 * whole_error(found)).all()
    assert found["refocused"].all() and entropy(result.image["image"].values) < entropy(image["image"].values)
    parked = result.estimates.drop_isel(target=nearest)
    assert parked.sizes["target"] > 15 and parked["still"].all()
