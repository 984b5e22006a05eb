"""Dense ground, channel balancing and the cancellers."""

import numpy as np
import pytest
import xarray as xr
from scenes import SMALL_GMTI, gmti

import sarflow
from sarflow.pipeline.executor import Executor
from sarflow.stages.clutter.balance import NO_CLUTTER, balance, channel_mismatch
from sarflow.stages.clutter.cancel import Loading, TrainingParameters, clutter_covariance, dpca, stap
from sarflow.stages.errors import InputError
from sarflow.stages.model.clutter import Canceller
from sarflow.stages.model.clutter_gates import ClutterGates
from sarflow.stages.prepare.compress import compress
from sarflow.stages.simulate.echoes import simulate

GROUND_ALONE = {"scene.amplitude": 0, "scene.movers": []}
TRACKS = {
    "straight": {},
    "squinted and accelerating": {"radar.squint": "20 deg", "radar.acceleration": [0.5, 1, -1]},
    "uneven": {"radar.receivers": [-0.4, -0.15, 0.1, 0.5]},
    "raw": {"radar.domain": "fast_time", "radar.pulse_duration": "0.3 us", "radar.samples": 96},
    "bistatic": {"radar.transmitter_position": [0, -15e3, 2e3]},
}


def power_of(dataset):
    return float((abs(dataset["echo"].isel(pulse=slice(24, -24))) ** 2).mean())


def without_noise(done):
    return compress(simulate(done["radar"], done["scene"].assign_attrs(noise_variance=0)))


@pytest.fixture(scope="module")
def ground():
    return gmti(GROUND_ALONE, "cancel", "maps")


def test_the_ground_has_the_power_that_was_asked_for(ground):
    before = ground["maps"]["range_doppler"].sel(state="before", doppler=slice(-40, 40))
    assert 10 * np.log10(before.mean()) == pytest.approx(25, abs=1)
    assert abs(ground["maps"]["residual_db"]) < 1


def test_k_distributed_ground_has_its_shape():
    amplitudes = gmti(GROUND_ALONE | {"scene.clutter_shape": 2}, "scene")["scene"]["ground_amplitude"].values
    powers = abs(amplitudes) ** 2
    assert np.mean(powers**2) / np.mean(powers) ** 2 == pytest.approx(2 * (1 + 1 / 2), rel=0.15)


@pytest.mark.parametrize("track", TRACKS)
def test_both_cancellers_take_40_db_off_the_ground(track):
    done = gmti(GROUND_ALONE | TRACKS[track] | {"scene.cnr_db": 45}, "train")
    clean = balance(without_noise(done), done["mismatch"])
    for cancelled in (stap(clean, done["train"], Loading()), dpca(clean, done["train"])):
        assert 10 * np.log10(power_of(clean) / power_of(cancelled)) > 40


def test_the_mismatch_is_measured_beside_a_bright_mover():
    done = gmti({"scene.snr_db": 60, "scene.radial_velocity": 1, "scene.channel_delay_rms": 0.4}, "mismatch")
    truth, found = done["scene"], done["mismatch"]
    logs, delays = np.log(truth["channel_gain"].values), truth["channel_delay"].values
    assert found["gain"].values == pytest.approx(8.686 * (logs - logs.mean()).real, abs=0.05)
    assert found["phase"].values == pytest.approx((logs - logs.mean()).imag, abs=0.01)
    assert found["delay"].values * 60e6 == pytest.approx(delays - delays.mean(), abs=0.01)


@pytest.mark.parametrize("snr_db", [0, 70])
def test_channels_are_never_balanced_on_a_mover(snr_db):
    profiles = gmti({"scene.cnr_db": -100, "scene.snr_db": snr_db}, "compress")["compress"]
    mismatch = channel_mismatch(profiles)
    assert mismatch.attrs["notes"] == [NO_CLUTTER]
    xr.testing.assert_identical(balance(profiles, mismatch), profiles.assign_attrs(left_unbalanced=1))


def test_a_bright_mover_is_left_out_of_the_training():
    done = gmti({"scene.snr_db": 42, "scene.movers": []}, "cancel")
    alone = simulate(done["radar"], done["scene"].drop_dims("ground").assign_attrs(noise_variance=0))
    mover = balance(compress(alone), done["mismatch"])
    assert power_of(stap(mover, done["train"], Loading())) > 0.4 * power_of(mover)


def test_the_way_into_doppler_has_an_adjoint():
    profiles = gmti(GROUND_ALONE | TRACKS["squinted and accelerating"] | {"scene.cnr_db": None}, "compress")
    gates = ClutterGates.of(profiles["compress"], Canceller())
    spectra = gates.spectra(gates.samples)
    other = (np.random.default_rng(0).normal(size=(*spectra.shape, 2)) @ [1, 1j]).astype(np.complex64)
    assert np.vdot(other, spectra) == pytest.approx(
        np.vdot(gates.from_spectra(other), gates.samples), rel=1e-3
    )


def test_dropped_pulses_do_not_let_the_ground_through(ground):
    profiles = ground["balance"].copy(deep=True)
    profiles["echo"][:, [60, 61, 170]] = 0
    cancelled = stap(profiles, clutter_covariance(profiles, TrainingParameters()), Loading())
    assert power_of(cancelled) < 1.05 * power_of(ground["cancel"])
    assert not cancelled["echo"][:, 170].any()


def test_blocks_give_what_the_whole_does(tmp_path, monkeypatch):
    settings = {"radar.samples": 128, "radar.pulses": 64, "train.training_cells": 32}
    whole = gmti(settings, "cancel")
    monkeypatch.setattr(Executor, "block_bytes", lambda _: 2**16)
    monkeypatch.setattr("sarflow.stages.clutter.cancel._TASK_SAMPLES", 2**12)
    tree = sarflow.run("gmti", set=SMALL_GMTI | settings, until="cancel", store=tmp_path, report=False)
    for step in ("balance", "cancel"):
        size = float(abs(whole[step]["echo"]).std())
        assert tree[step]["echo"].values == pytest.approx(whole[step]["echo"].values, abs=0.02 * size)


def test_bad_input_names_its_remedy(ground):
    with pytest.raises(InputError, match=r"cancel\.method=stap"):
        dpca(ground["balance"].isel(channel=0), ground["train"])
    silent = ground["compress"].copy(deep=True)
    silent["echo"][1] = 0
    with pytest.raises(InputError, match=r"channel 1 .* zeros"):
        channel_mismatch(silent)
    with pytest.raises(InputError, match="finite 'snr_db'"):
        sarflow.apply("mover_scene", ground["radar"], cnr_db=20)
