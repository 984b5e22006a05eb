import numpy as np
import pytest
from scenes import SIX_POINTS, X_BAND_RADAR, reference_profiles, ship_profiles

from sarflow.stages.estimate.gmti.ships import ShipParameters, fit_ships
from sarflow.stages.image.refocus import SceneParameters, focus_scene
from sarflow.stages.measure.bound import ship_bound
from sarflow.stages.measure.score import score

NAMES = ("along_track_velocity", "cross_track_velocity")


def errors_of(profiles, truth, scatterers):
    estimates = fit_ships(profiles, ShipParameters())
    assert (estimates.sizes["target"], estimates.sizes["scatterer"]) == (truth.sizes["target"], scatterers)
    scored = score(estimates, truth)
    return np.array([[scored[f"{name}_{kind}"].values for name in NAMES] for kind in ("error", "std")])


def test_the_independently_simulated_ship_and_its_six_points(data):
    profiles = reference_profiles(data, "bistatic-ship")
    estimates = fit_ships(profiles, ShipParameters())
    assert estimates["along_track_velocity"].item() == pytest.approx(15, abs=0.1)
    assert estimates["cross_track_velocity"].item() == pytest.approx(3, abs=0.01)
    image = np.abs(focus_scene(profiles, estimates, SceneParameters())["image"])
    points = np.transpose([estimates["scatterer_x"], estimates["scatterer_y"]])
    assert sorted(np.abs(points).round().tolist()) == sorted(np.abs(SIX_POINTS).tolist())
    for x, y in points:
        assert image.sel(x=x, y=y, method="nearest") > 0.8 > 0.2 > image.sel(x=x + 10, y=y, method="nearest")


@pytest.mark.parametrize("across", [4, 10, -12, 40])
def test_speeds_at_which_the_doppler_aliases(across):
    assert (np.abs(errors_of(*ship_profiles(across=across), 1)[0].ravel()) < [0.01, 1e-4]).all()


@pytest.mark.parametrize("velocity", [(0, 0), (7, 0), (15, 3)])
def test_the_ship_in_each_state(velocity):
    assert (
        np.abs(errors_of(*ship_profiles(*velocity, points=SIX_POINTS), 6)[0].ravel()) < [0.02, 1e-3]
    ).all()


@pytest.mark.parametrize(
    ("first", "second", "seeds"), [((7, 0), (15, 3), [0]), ((0, 1), (30, 1.05), [0, 1, 11])]
)
def test_two_points_in_one_range_cell_are_two_targets(first, second, seeds):
    for seed in seeds:
        other = dict(zip(NAMES, second, strict=True))
        errors, stds = errors_of(*ship_profiles(*first, other_ships=[other], snr_db=40, seed=seed), 2)
        assert (np.abs(errors) < 4 * stds).all()


def test_another_radar_and_another_ship():
    points = np.random.default_rng(3).uniform(-1, 1, (9, 2)) * [25, 12]
    radar = X_BAND_RADAR | {"transmitter_position": (2000, -4000, 300), "samples": None, "pulses": 401}
    errors, stds = errors_of(
        *ship_profiles(-8, 6, radar, points=(points - points.mean(0)).tolist(), snr_db=35), 9
    )
    assert (np.abs(errors) < 4 * stds).all()


def test_a_crowded_ship_keeps_its_doppler_ambiguity():
    points = np.random.default_rng(0).uniform(-1, 1, (40, 2)) * [60, 15]
    estimates = fit_ships(
        ship_profiles(points=(points - points.mean(0)).tolist(), snr_db=35)[0], ShipParameters()
    )
    assert estimates["cross_track_velocity"].item() == pytest.approx(3, abs=0.2)


def test_noise_alone():
    assert fit_ships(ship_profiles(amplitude=0, snr_db=20)[0], ShipParameters()).sizes["target"] == 0


def test_the_bound_for_one_point():
    bound = ship_bound(*ship_profiles(snr_db=40))
    assert [bound[f"{name}_bound"].item() for name in NAMES] == pytest.approx([0.067, 0.00015], rel=0.01)


def test_a_band_so_narrow_that_the_doppler_ambiguities_must_be_compared():
    profiles, truth = ship_profiles(radar={"bandwidth": 20e6}, points=[[0, 0]], snr_db=45)
    errors, standard = errors_of(profiles, truth, 1)
    assert (np.abs(errors) < 4 * standard).all()


def test_a_ship_so_dense_that_its_points_look_like_clutter_around_each_other():
    hull = [(x, y) for x in (-36, -24, -12, 0, 12, 24, 34) for y in (-8, 8)]
    points = np.array([*hull, (44, 0), (-42, 0), (-20, 0), (-4, 0)], float)
    radar = {"bandwidth": 100e6, "samples": None, "swath": 120, "pulses": 1200}
    errors, standard = errors_of(
        *ship_profiles(15, 0.2, radar, points=(points - points.mean(0)).tolist(), snr_db=42), 18
    )
    assert (np.abs(errors) < 4 * standard).all()


def test_a_full_list_says_that_there_may_be_more():
    others = [dict(zip(NAMES, velocity, strict=True)) for velocity in [(15, 3), (-10, -2)]]
    profiles, _ = ship_profiles(7, 0, other_ships=others, snr_db=40)
    notes = fit_ships(profiles, ShipParameters(max_targets=2)).attrs["notes"]
    assert any("Raise 'max_targets'" in each for each in notes)
