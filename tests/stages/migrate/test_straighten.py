import numpy as np
import pytest
import xarray as xr
from scenes import FIVE_MOVERS, X_BAND_RADAR, counted, formation_profiles, many_profiles, mover_profiles

from sarflow.stages.detect.hough import HoughWalk, hough_walk
from sarflow.stages.errors import InputError
from sarflow.stages.image import separation
from sarflow.stages.image.refocus import ChipParameters, SceneParameters, focus_scene, refocus
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.migrate import straighten
from sarflow.stages.migrate.straighten import straighten_targets
from sarflow.stages.migrate.walk import correct_walk
from sarflow.stages.model import gates

MOTION = ["slant_range", "radial_velocity", "along_track_velocity", "radial_acceleration"]
SCENE = SceneParameters(size=(100, 200), spacing=(4, 1))
WIDE_SWATH = {"samples": 8192, "pulses": 64, "slant_range": 30_000}


@pytest.fixture(scope="module")
def five():
    profiles, truth = many_profiles(movers=FIVE_MOVERS)
    return profiles, truth[MOTION], straighten_targets(profiles, truth[MOTION])


@pytest.mark.parametrize("radar", [{}, X_BAND_RADAR, {"domain": "frequency", "squint": 0.4}])
def test_a_target_stays_in_the_middle_gate_with_the_phase_of_its_range(radar):
    profiles, truth = mover_profiles(radar, still_points=[])
    line = straighten_targets(profiles, truth[MOTION]).isel(line=0)
    assert (line["range"][np.abs(line["echo"]).argmax("range")] == 0).all()
    phase = -4 * np.pi * profiles.attrs["carrier_frequency"] / SPEED_OF_LIGHT * line["track"].values
    expected = truth["amplitude"].item() * np.exp(1j * phase)
    assert line["echo"].sel(range=0).values == pytest.approx(expected, abs=0.02)
    assert line["slant_range"].item() == pytest.approx(truth["slant_range"].item(), abs=0.01)
    assert line["radial_velocity"].item() == pytest.approx(15, abs=0.01)


def test_it_gives_all_that_the_hough_lines_give():
    profiles, truth = mover_profiles(snr_db=40)
    lines = correct_walk(profiles, hough_walk(profiles, HoughWalk()))
    targets = straighten_targets(profiles, truth[MOTION])
    for name, variable in lines.variables.items():
        assert (targets[name].dims, targets[name].attrs) == (variable.dims, variable.attrs)
    assert targets["noise_power"].values == pytest.approx(lines["noise_power"].values, rel=0.15)
    assert targets["sidelobe_power"][0] == 0 and 0 < targets["sidelobe_power"][1] < 1e-3
    with pytest.raises(InputError, match="straighten_targets"):
        correct_walk(profiles, truth[MOTION])


def test_imaging_reads_no_profiles_for_a_target_whose_gates_are_straightened(five, monkeypatch):
    profiles, estimates, migrated = five
    monkeypatch.setattr(straighten, "_FEWEST_LOTS", 2)
    unread, reads = counted(profiles)
    chips = refocus(unread, estimates, ChipParameters(), migrated=migrated)
    assert not reads
    xr.testing.assert_allclose(chips, refocus(profiles, estimates, ChipParameters()), atol=1e-3)
    image = focus_scene(unread, estimates, SCENE, migrated=migrated)
    assert sum(reads) == profiles["echo"].size  # for the background
    xr.testing.assert_allclose(abs(image), abs(focus_scene(profiles, estimates, SCENE)), atol=1e-3)


def test_gates_that_are_too_few_or_follow_other_estimates_are_passed_over(five):
    profiles, estimates, migrated = five
    large = SCENE.model_copy(update={"target_size": 400})
    xr.testing.assert_allclose(
        abs(focus_scene(profiles, estimates, large, migrated=migrated)),
        abs(focus_scene(profiles, estimates, large)),
        atol=1e-3,
    )
    others = estimates.isel(target=[1, 0])
    xr.testing.assert_identical(
        refocus(profiles, others, ChipParameters(), migrated=migrated),
        refocus(profiles, others, ChipParameters()),
    )


def test_every_channel_is_straightened_and_dropped_pulses_stay_so():
    profiles, truth = formation_profiles(radar={"pulses": 128})
    profiles["echo"][1, ::3] = 0
    estimates = truth[["slant_range", "radial_velocity", "along_track_velocity"]]
    migrated = straighten_targets(profiles, estimates)
    assert migrated["echo"].dims == ("line", "pulse", "range") and migrated["channel_echo"].shape[1] == 3
    chips = refocus(profiles, estimates, ChipParameters(), migrated=migrated)
    xr.testing.assert_allclose(chips, refocus(profiles, estimates, ChipParameters()), atol=2e-3)
    assert np.abs(chips["chip"]).max() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("domain", "edge"), [("fast_time", 9000), ("frequency", 20_460)])
def test_a_wide_swath_is_imaged_from_the_gates_near_its_targets(domain, edge, monkeypatch):
    """In profiles that repeat, the last two targets are neighbours across the ends."""
    movers = [
        {"range_offset": offset, "radial_velocity": speed}
        for offset, speed in [(0, 12), (9, -20), (3000, 5), (edge, 8), (-edge, -3)]
    ]
    profiles, truth = many_profiles(WIDE_SWATH | {"domain": domain}, movers=movers)
    estimates = truth[MOTION]
    scene = SceneParameters(size=(1000, 8), spacing=(4, 100), centre=(0, 31_500))

    def images(source):
        migrated = straighten_targets(source, estimates)
        chips = refocus(source, estimates, ChipParameters(), migrated=migrated)
        return chips, abs(focus_scene(source, estimates, scene, migrated=migrated))

    # The margin that a filled scene needs is half of this swath.
    monkeypatch.setattr(gates, "_FILLED_FILTER_GATES", 512)
    unread, reads = counted(profiles)
    chips, image = images(unread)
    assert max(reads) < profiles["echo"].size / 3
    assert chips["chip"].sel(range=0, cross_range=0).values == pytest.approx(
        truth["amplitude"].values, abs=0.02
    )
    monkeypatch.setattr(gates, "_LEAST_FILTER_GATES", 8192)
    monkeypatch.setattr(separation, "_REACH_GATES", 8192)
    for cut, whole in zip((chips, image), images(profiles), strict=True):
        xr.testing.assert_allclose(cut, whole, atol=2e-3)


def test_no_target_gives_no_line(five):
    profiles, estimates, _ = five
    assert straighten_targets(profiles, estimates.isel(target=[])).sizes["line"] == 0
    assert "slant_range" in straighten_targets(profiles, xr.Dataset()).attrs["notes"][0]
    migrated = straighten_targets(profiles, xr.Dataset({"slant_range": ("target", [np.nan, 1000])}))
    assert migrated["line_target"].values.tolist() == [1]
