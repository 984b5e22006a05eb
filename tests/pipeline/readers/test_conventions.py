"""`sarflow inspect` finds the conventions of a file, or says that the data cannot tell."""

from pathlib import Path

import numpy as np
import pytest

from sarflow.pipeline.readers.contents import Array, Contents
from sarflow.pipeline.readers.keys import Keys
from sarflow.pipeline.readers.options import InputOptions
from sarflow.pipeline.readers.trials import try_conventions

C = 299_792_458
FREQUENCY = 5.6e9 + 3e6 * np.arange(64)
STOPS = 0.0125 * (np.arange(80) - 39.5)
RAIL = {"dims": "pulse,frequency", "start_frequency": 5.6e9, "frequency_step": 3e6, "rail_step": 0.0125}


def on_rail(reference=0):
    ranges = [np.hypot(STOPS - x, y) - reference for x, y in [(-1, 4), (2, 7)]]
    return sum(np.exp(-4j * np.pi * np.outer(each, FREQUENCY) / C) for each in ranges)


def verdict(samples, **keys):
    return try_conventions(Keys(Contents("array", {"s": Array.of(samples)}), InputOptions(**keys), (), None))


def best(samples, **keys):
    return {key: value for key, (value, _) in verdict(samples, **keys).decided.items()}


def test_a_capture_in_another_order_and_sign(cli):
    twos = 999 * on_rail().conj().reshape(80, -1, 2)
    np.concatenate([twos.real, twos.imag], -1).astype("<i2").tofile("adc.bin")
    keys = RAIL | {"dtype": "int16", "samples": 64, "scene_centre": "0,6,0", "path": "adc.bin"}
    Path("my.toml").write_text(
        'extends = "spotlight"\n[input]\n' + "".join(f"{k} = {v!r}\n" for k, v in keys.items())
    )
    settings = " ".join(f"--set input.{key}={value}" for key, value in keys.items())
    for command in (f"inspect adc.bin {settings} --set image.size=9", "inspect my.toml"):
        outcome = cli(f"{command} --json")
        assert outcome.json["focus"]["best"] == {"iq_order": "iiqq", "conjugate": True, "reference_range": 0}
        assert (
            "--set input.iq_order=iiqq --set input.conjugate=true --set input.reference_range=0"
            in outcome.err
        )


def test_the_reference_under_a_strong_coupling():
    coupling = 30 * np.exp(-4j * np.pi * 0.4 * FREQUENCY / C)
    assert best(on_rail() + coupling, **RAIL, scene_centre="0,6,0")["reference_range"] == 0
    assert (
        best(on_rail(np.hypot(STOPS, 6)), **RAIL, scene_centre="0,6,0")["reference_range"] == "scene_centre"
    )


def test_real_beat_is_told_from_i_and_q():
    assert best(on_rail().real, **RAIL) == {"real_beat": True}
    assert best(on_rail().view(float), **RAIL) == {"real_beat": False, "iq_order": "iq", "conjugate": False}


def test_the_chirp_and_the_sign_need_a_track_to_be_told_apart():
    lag = 2 * 990 / C + np.arange(-48, 48) / 6e7 - 2 * np.hypot(np.arange(-64, 64) / 4, 1000)[:, None] / C
    phase = -np.pi * 5e13 * lag**2 - 4 * np.pi * 5e9 * np.hypot(np.arange(-64, 64) / 4, 1000)[:, None] / C
    raw = np.exp(1j * phase) * (abs(lag) < 5e-7)
    keys = {"dims": "pulse,fast_time", "carrier_frequency": 5e9, "bandwidth": 5e7, "pulse_duration": 1e-6}
    keys |= {"sample_rate": 6e7, "start_range": 870, "prf": 400}
    assert best(raw, **keys, speed=100) == {"conjugate": False, "chirp": "down"}
    tied = [tuple(each.settings.values()) for each in verdict(raw, **keys).tied]
    assert sorted(tied) == [(False, "down"), (True, "up")]


def test_noise_tells_nothing(cli):
    np.save("s.npy", np.random.default_rng(0).normal(size=(80, 128)))
    settings = " ".join(f"--set input.{key}={value}" for key, value in RAIL.items())
    outcome = cli(f"inspect s.npy --json {settings} --set input.scene_centre=0,6,0")
    assert outcome.json["focus"]["best"] == {} and "The data cannot tell conjugate" in outcome.err


def test_nor_does_the_share_of_noise_that_falls_on_the_ground():
    noise = np.random.default_rng(0).normal(size=(40, 32)).view(complex)
    track = np.outer(np.linspace(-51, -49, 40), [1, 0, 0])
    assert (
        best(1e25 * noise, dims="pulse,range", carrier_frequency=9e9, bandwidth=1e8, tx_position=track) == {}
    )


@pytest.mark.slow
def test_verdicts_on_random_scenes():
    """Carriers of 1 to 100 GHz, near and far, squinted, from one point to speckle, and from -20 dB a sample."""
    random = np.random.default_rng(1)
    counts = {"right": 0, "untold": 0, "wrong": 0}
    for _ in range(200):
        wavelength = C / 10 ** random.uniform(9, 11)
        distance = wavelength * 10 ** random.uniform(2, 5)
        pulses, samples = 2 * random.integers(16, 64, 2)
        swath = distance * random.choice([2, random.uniform(0.1, 1)])
        step = min(C / (2 * swath), 0.4 * C / wavelength / samples)
        spacing = wavelength * distance / (2 * swath)
        centre = distance * np.array([random.uniform(-0.3, 0.3), 1, 0])
        track = np.outer(np.arange(pulses) - pulses / 2, [spacing, 0, 0]) + np.array(
            [
                0,
                0,
                random.uniform(0, distance / 2),
            ]
        )
        points = centre + swath * random.uniform(-0.3, 0.3, (random.choice([1, 5, 100]), 3)) * [1, 1, 0]
        truth = {
            "conjugate": bool(random.integers(2)),
            "iq_order": ["iq", "iiqq"][random.integers(2)],
            "reference_range": [0, "scene_centre"][random.integers(2)],
        }
        ranges = np.linalg.norm(points[:, None] - track, axis=-1)
        ranges -= np.linalg.norm(centre - track, axis=-1) if truth["reference_range"] else 0
        frequency = C / wavelength + step * np.arange(samples)
        echo = np.exp(-4j * np.pi * ranges[..., None] * frequency / C).sum(axis=0) / np.sqrt(len(points))
        echo += (
            10 ** random.uniform(-1, 1) * random.normal(size=(pulses, 2 * samples)).view(complex) / np.sqrt(2)
        )
        echo = (echo.conj() if truth["conjugate"] else echo).reshape(pulses, -1, len(truth["iq_order"]) // 2)
        keys = {"dims": "pulse,frequency", "start_frequency": frequency[0], "frequency_step": step}
        stored = np.concatenate([echo.real, echo.imag], -1).reshape(pulses, -1)
        found = best(stored, **keys, tx_position=track, scene_centre=list(centre))
        for key, value in truth.items():
            counts[
                "wrong"
                if found.get("real_beat")
                else "untold"
                if key not in found
                else "right"
                if found[key] == value
                else "wrong"
            ] += 1
    print(counts)
    assert counts["wrong"] <= 3 and counts["right"] > 200
