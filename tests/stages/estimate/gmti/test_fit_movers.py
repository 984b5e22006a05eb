import numpy as np
import pytest
from scenes import X_BAND_RADAR, in_memory, mover_echo, mover_profiles, reference_profiles

from sarflow.stages.estimate import rows
from sarflow.stages.estimate.gmti.movers import MoverParameters, fit_movers
from sarflow.stages.kernels import point_response
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.measure.bound import MoverBound, mover_bound
from sarflow.stages.measure.score import score
from sarflow.stages.prepare.compress import compress

TOLERANCES = {"radial_velocity": 0.001, "along_track_velocity": 0.25, "radial_acceleration": 0.05}


def assert_finds_the_mover(profiles, truth, **parameters):
    estimates = fit_movers(profiles, MoverParameters(**parameters))
    assert estimates["still"].values.tolist() == truth["still"].values.tolist()
    for name, tolerance in TOLERANCES.items():
        assert abs(estimates[name][0] - truth[name][0]) < tolerance, name
    return estimates


def random_motion(generator):
    return {
        "radial_velocity": generator.uniform(5, 40) * generator.choice([-1, 1]),
        "along_track_velocity": generator.uniform(5, 40) * generator.choice([-1, 1]),
        "radial_acceleration": generator.uniform(-5, 5),
    }


def test_the_independently_simulated_echo(data):
    estimates = assert_finds_the_mover(reference_profiles(data, "accelerating-mover"), mover_profiles()[1])
    np.testing.assert_allclose(estimates["slant_range"], [1000, 1100], atol=0.01)


@pytest.mark.parametrize(("radar", "count"), [({}, 100), (X_BAND_RADAR, 5)])
def test_random_movers_without_noise(radar, count):
    generator = np.random.default_rng(1)
    for seed in range(count):
        assert_finds_the_mover(*mover_profiles(radar, seed=seed, **random_motion(generator)))


def test_under_squint_the_cubic_phase_has_two_causes_and_the_right_one_is_taken_or_neither():
    generator, determined = np.random.default_rng(1), 0
    for seed in range(12):
        profiles, truth = mover_profiles(
            {"squint": 0.5, "height": 400}, seed=seed, **random_motion(generator)
        )
        error = score(fit_movers(profiles, MoverParameters()), truth)["along_track_velocity_error"][0]
        determined += np.isfinite(error)
        assert not abs(error) > 0.25
    assert determined >= 9


@pytest.mark.parametrize(
    "radar",
    [
        {"domain": "frequency"},
        {"antenna_length": 1.0},
        {"acceleration": (1, -2, 0.5), "height": 500},
        {"transmitter_position": (0, -3000, 800)},
        {"domain": "frequency", "pulses": 3001, "slant_range": 3000, "swath": 300},
    ],
)
def test_other_radars(radar):
    assert_finds_the_mover(*mover_profiles(radar))


def test_range_profiles_from_elsewhere():
    profiles, truth = mover_profiles()
    assert_finds_the_mover(compress(profiles.drop_vars(["response", "coverage", "range_frequency"])), truth)


def test_an_unknown_antenna_pattern_is_not_taken_for_more_targets():
    profiles, truth = mover_profiles({"antenna_length": 1.0})
    del profiles.attrs["antenna_length"]
    assert_finds_the_mover(profiles, truth)


def test_dropped_pulses():
    echo, truth = mover_echo()
    kept = np.random.default_rng(0).random(480) > 0.2
    assert_finds_the_mover(compress(echo.isel(pulse=kept)), truth)
    assert_finds_the_mover(compress(echo.assign(echo=echo["echo"] * kept[:, None])), truth)


def test_slow_time_that_starts_at_zero():
    echo, truth = mover_echo({"pulses": 960})
    assert_finds_the_mover(compress(echo.isel(pulse=slice(480, None))), truth)


def test_constant_velocity_is_sharper_along_track():
    profiles, _ = mover_profiles(radial_acceleration=0, snr_db=30)
    steady, free = (
        fit_movers(profiles, MoverParameters(motion=motion))
        for motion in ("constant-velocity", "accelerating")
    )
    mover = steady.isel(target=int(steady["still"].argmin("target")))
    assert abs(mover["along_track_velocity"] - 10) < 4 * mover["along_track_velocity_std"] < 0.2
    assert free["along_track_velocity_std"].max() > 3 and np.isnan(mover["radial_acceleration"])


def test_without_radial_velocity_nothing_is_confidently_wrong():
    flagged = 0
    for seed in range(20):
        profiles, _ = mover_profiles(radial_velocity=0, still_points=[], snr_db=40, seed=seed)
        mover = fit_movers(profiles, MoverParameters()).isel(target=0)
        flagged += mover["flag"] == rows.INSEPARABLE
        assert np.isnan(mover["along_track_velocity"]) == (mover["flag"] == rows.INSEPARABLE)
        assert not abs(mover["along_track_velocity"] - 10) > 3 * mover["along_track_velocity_std"]
    assert flagged > 10


def test_an_ambiguity_that_the_walk_cannot_settle_is_flagged():
    radar = {
        "bandwidth": 1e6,
        "domain": "frequency",
        "samples": 16,
        "prf": 100,
        "pulses": 40,
        "slant_range": 8000,
    }
    profiles, _ = mover_profiles(radar, still_points=[], snr_db=24, radial_acceleration=0)
    estimates = fit_movers(profiles, MoverParameters(motion="constant-velocity"))
    assert rows.AMBIGUOUS in estimates["flag"].item() or estimates["still"].item()
    assert np.isnan(estimates["radial_velocity"].item())


def test_a_still_point_off_the_axis_is_placed_and_given_no_velocity():
    profiles, _ = mover_profiles(amplitude=0, still_points=[{"along_track_offset": 30}], snr_db=40)
    point = fit_movers(profiles, MoverParameters()).isel(target=0)
    assert point["still"] and np.isnan(point["radial_velocity"])
    assert point["x_position"] == pytest.approx(30, abs=0.05)


def test_a_mover_in_clutter():
    profiles, truth = mover_profiles(snr_db=50, clutter_points=500, clutter_db=3, still_points=[])
    errors = score(fit_movers(profiles, MoverParameters(max_targets=4)), truth)
    assert all(abs(errors[f"{name}_error"]) < 4 * errors[f"{name}_std"] for name in TOLERANCES)


@pytest.mark.parametrize("snr_db", [20, np.inf])
def test_noise_or_nothing_gives_no_target(snr_db):
    estimates = fit_movers(mover_profiles(amplitude=0, still_points=[], snr_db=snr_db)[0], MoverParameters())
    assert estimates.sizes["target"] == 0 and estimates.attrs["notes"] == ["no target found"]


def test_the_bound_matches_its_closed_forms():
    """A far target's phase is a polynomial, whose coefficients have known bounds."""
    radar = {"domain": "frequency", "samples": 64, "slant_range": 50_000}
    profiles, truth = mover_profiles(
        radar, radial_velocity=0, radial_acceleration=0, still_points=[], snr_db=40
    )
    bound = mover_bound(profiles, truth, MoverBound(motion="constant-velocity")).isel(target=0)
    wavelength, duration, snr = SPEED_OF_LIGHT / 2e9, 1.2, 1e4
    doppler, rate = np.sqrt(1.5 / snr) / (np.pi * duration), np.sqrt(90 / snr) / (np.pi * duration**2)
    assert bound["slant_range_bound"] == pytest.approx(
        np.sqrt(1.5 / snr) / np.pi * SPEED_OF_LIGHT / 60e6, rel=2e-3
    )
    assert bound["radial_velocity_bound"] == pytest.approx(doppler * wavelength / 2, rel=2e-3)
    assert bound["along_track_velocity_bound"] == pytest.approx(
        rate * wavelength * 50_000 / (4 * 90), rel=2e-3
    )


def test_the_bound_on_the_papers_scene():
    bound = mover_bound(*mover_profiles(snr_db=40), MoverBound()).isel(target=0)
    for name, value in zip(TOLERANCES, (0.00061, 1.91, 0.344), strict=True):
        assert bound[f"{name}_bound"] == pytest.approx(value, rel=0.01)


def test_a_search_that_starts_two_doppler_ambiguities_off():
    settings = {
        "radar.carrier_frequency": 16e9,
        "radar.bandwidth": 50e6,
        "radar.speed": 159.5887668694379,
        "radar.slant_range": 11035.089637088606,
        "radar.pulses": 444,
        "radar.prf": 392.9540355334449,
        "radar.pulse_duration": 2.205545297708877e-06,
        "radar.sample_rate": 89645878.7260129,
        "radar.swath": 250.3341268666639,
    }
    scene = {"movers": [], "random_movers": 3, "random_spread_db": 10, "snr_db": "inf", "seed": 33}
    scored = in_memory("multi-mover", settings | {"scene": scene}, "score")["score"]
    assert scored["false_targets"] == 0 and (np.abs(scored["radial_velocity_error"]) < 0.001).all()


def test_the_kernels_that_are_compiled_ahead_are_those_of_a_fit():
    kernels = point_response.add_points, point_response.read_points
    fit_movers(mover_profiles()[0], MoverParameters())
    used = [set(kernel.signatures) for kernel in kernels]
    point_response.compile_kernels()
    assert [set(kernel.signatures) for kernel in kernels] == used
