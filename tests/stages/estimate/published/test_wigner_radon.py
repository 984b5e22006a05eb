import tracemalloc

import numpy as np
import pytest
from scenes import PAPER_RADAR, SIX_POINTS, reference_profiles, ship_profiles

from sarflow.stages.errors import InputError
from sarflow.stages.estimate.published.wigner_radon import (
    ALIASED,
    CROSSED,
    NO_VELOCITY,
    InvertDoppler,
    WignerRadon,
    invert_doppler,
    wigner_radon,
)
from sarflow.stages.image.separation import Separation
from sarflow.stages.migrate.straighten import TargetGates
from sarflow.stages.model.targets import place_targets

RADARS = {
    "frequency samples": {"domain": "frequency"},
    "squinted, odd length": {"squint": 0.4, "pulses": 401},
    "monostatic": PAPER_RADAR | {"transmitter_position": None, "height": 0},
    "moving transmitter": {
        "carrier_frequency": 5.3e9,
        "prf": 900,
        "pulses": 901,
        "transmitter_position": (2000, -9000, 4000),
        "transmitter_velocity": (80, 20, 0),
    },
}


def estimate(profiles, **keys):
    return invert_doppler(profiles, wigner_radon(profiles, WignerRadon(**keys)), InvertDoppler())


def velocities(estimates):
    return np.column_stack([estimates["along_track_velocity"], estimates["cross_track_velocity"]])


def test_the_plain_peak_is_the_highest_cell_of_the_radon_plane():
    lines = wigner_radon(ship_profiles(15, 3)[0], WignerRadon(climb=False))
    top = lines["radon_plane"][lines["radon_plane"].argmax(...)]
    assert lines["doppler_rate"].item() == pytest.approx(top["radon_rate"].item(), abs=1e-9)
    assert lines["doppler_rate"].item() != pytest.approx(-18.350, abs=0.01)
    assert lines["doppler_centroid"].item() == pytest.approx(58.62, abs=0.3)


def test_centroid_rate_and_pictures_of_one_point():
    lines = wigner_radon(ship_profiles(15, 3)[0], WignerRadon())
    assert lines["doppler_centroid"].item() == pytest.approx(58.62, abs=0.01)
    assert lines["doppler_rate"].item() == pytest.approx(-18.350, abs=0.01)
    top = lines["radon_plane"][lines["radon_plane"].argmax(...)]
    assert (top["radon_centroid"], top["radon_rate"]) == pytest.approx((58.62, -18.35), abs=0.4)
    ridge = lines["wigner_plane"].idxmax("wigner_frequency")[50:-50]
    np.testing.assert_allclose(ridge, 58.62 - 18.35 * ridge["wigner_time"], atol=0.5)
    assert lines["radon_plane"].min() >= 0 and lines["wigner_plane"].min() >= 0


@pytest.mark.parametrize("seed", range(3))
def test_two_movers_in_one_range_cell(seed):
    found = estimate(ship_profiles(15, 3, other_ships=[{"along_track_velocity": 7}], seed=seed)[0])
    errors = np.abs(velocities(found.sortby("along_track_velocity")) - [(7, 0), (15, 3)])
    assert errors.shape == (2, 2) and (errors < [0.1, 0.005]).all()
    assert not found["flag"].values.any()


def test_lines_that_cross_are_flagged():
    other = {"along_track_velocity": 30, "cross_track_velocity": 1.05}
    assert estimate(ship_profiles(0, 1, other_ships=[other])[0])["flag"].values.tolist() == [CROSSED] * 2


def test_a_mover_20_db_down_is_found():
    found = estimate(ship_profiles(15, 3, other_ships=[{"along_track_velocity": 7, "amplitude": 0.1}])[0])
    np.testing.assert_allclose(velocities(found), [(15, 3), (7, 0)], atol=0.5)


@pytest.mark.parametrize("motion", [(0, 0), (7, 0), (15, 3)])
def test_six_points_are_one_target_that_imaging_can_subtract(motion):
    profiles = ship_profiles(*motion, points=SIX_POINTS, snr_db=60)[0]
    found = estimate(profiles)
    assert dict(found.sizes) == {"target": 1, "scatterer": 6, "pulse": 400}
    assert (np.abs(velocities(found) - motion) < [0.5, 0.01]).all()
    assert found["still"].item() == (motion == (0, 0)) and not found["flag"].item()
    targets = place_targets(profiles, found)[0]
    left = Separation.of(TargetGates.of(profiles, None, targets), targets).keeping([], profiles)
    assert (np.abs(left["echo"]) ** 2).sum() < 0.03 * (np.abs(profiles["echo"]) ** 2).sum()


def test_the_independent_ship(data):
    found = estimate(reference_profiles(data, "bistatic-ship"))
    assert found.sizes["target"] == 1 and (np.abs(velocities(found) - (15, 3)) < [0.5, 0.01]).all()


@pytest.mark.parametrize("radar", RADARS)
def test_other_radars(radar):
    profiles, truth = ship_profiles(-8, 2, RADARS[radar], range_offset=40)
    found = estimate(profiles)
    np.testing.assert_allclose(velocities(found), [(-8, 2)], atol=0.02)
    for name in ("slant_range", "radial_velocity"):
        assert found[name].item() == pytest.approx(truth[name].item(), abs=0.05)


@pytest.mark.parametrize(("across", "ambiguity"), [(3.7, 0), (4, 1), (10, 1), (-12, -2)])
def test_aliasing_is_flagged_and_a_point_that_walks_stays_one_target(across, ambiguity):
    profiles = ship_profiles(15, across, snr_db=35)[0]
    lines = wigner_radon(profiles, WignerRadon())
    found = invert_doppler(profiles, lines, InvertDoppler())
    assert lines["doppler_ambiguity"].item() == ambiguity
    assert found["cross_track_velocity"].item() == pytest.approx(across - 7.676 * ambiguity, abs=0.01)
    assert found["flag"].item() == (ALIASED if ambiguity else "")


def test_a_rate_that_no_velocity_gives():
    profiles = ship_profiles()[0]
    lines = wigner_radon(profiles, WignerRadon()).assign(doppler_rate=("line", [-5.0]))
    found = invert_doppler(profiles, lines, InvertDoppler())
    assert np.isnan(velocities(found)).all() and found["flag"].item() == NO_VELOCITY


def test_noise_alone_and_silence_give_no_target():
    for scene in [{"snr_db": 30, "seed": seed} for seed in range(10)] + [{}]:
        assert estimate(ship_profiles(amplitude=0, **scene)[0]).sizes["target"] == 0


def test_bad_input():
    profiles = ship_profiles()[0]
    with pytest.raises(InputError, match="lag_window"):
        wigner_radon(profiles, WignerRadon(lag_window=1e-3))
    with pytest.raises(InputError, match="wigner_radon"):
        invert_doppler(profiles, profiles, InvertDoppler())


def test_memory_is_bounded_on_a_long_signal_of_odd_length():
    estimate(ship_profiles()[0])  # compiles
    radar = {"pulses": 20_001, "prf": 5000, "domain": "frequency", "samples": 16}
    profiles = ship_profiles(15, 1, radar, snr_db=50)[0]
    tracemalloc.start()
    try:
        found = estimate(profiles)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6  # the whole distribution would take 1.6 GB
    np.testing.assert_allclose(velocities(found), [(15, 1)], atol=0.05)
