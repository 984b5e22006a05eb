"""FMCW radars and rails: beat samples from the sent phase itself, in the files that such radars write."""

import re
import struct
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from echo_files import notes, pairs, read
from scipy.io import savemat, wavfile

import sarflow
from sarflow.stages.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

C = 299_792_458
STOPS = 0.0125 * (np.arange(48) - 23.5)
POINTS = [(-1, 6), (2, 10)]
BAND = {"dims": "pulse,frequency", "start_frequency": 5.6e9, "frequency_step": 3.125e6}


def beat(ranges, start, slope, rate, count):
    """The echo times the conjugate of the sent wave, whose phase is 2 pi (start t + slope t^2 / 2)."""
    time = np.arange(count) / rate
    late = time - 2 * ranges / C
    return np.exp(2j * np.pi * (start * (late - time) + slope * (late**2 - time**2) / 2))


def rail_beat(start=5.6e9, sign=1):
    return sum(beat(np.hypot(STOPS - x, y)[:, None], start, sign * 1.25e11, 4e4, 128) for x, y in POINTS)


def levels(echo, points=POINTS):
    """The image at each point: 1 if it is there and in focus."""
    profiles = sarflow.apply("compress", echo)
    return [
        sarflow.apply("backproject", profiles, size=1, spacing=1, centre=each)["image"].item()
        for each in points
    ]


@pytest.mark.parametrize("sign", [1, -1])
def test_real_beat_samples_on_a_rail(here, sign):
    savemat(
        "beat.mat",
        {"beat": (2048 + 500 * rail_beat(5.8e9, sign).real).round().astype("u2"), "x": STOPS + 0.1},
    )
    keys = {"start_frequency": 5.8e9, "frequency_step": sign * 3.125e6, "real_beat": True, "tx_position": "x"}
    echo = read("beat.mat", **BAND | keys)
    assert "slow_time" not in echo and echo.sizes["frequency"] == 64
    image = abs(sarflow.apply("backproject", sarflow.apply("compress", echo))["image"])
    for x, y in POINTS:  # the grid that the data choose shows them
        assert image.sel(x=x + 0.1, y=y, method="nearest") > 400
    np.testing.assert_allclose(levels(echo, [(x + 0.1, y) for x, y in POINTS]), 500, rtol=0.03)


def pcm24(path, wave):
    data = wave.astype("<i4").view("u1").reshape(-1, 4)[:, :3].tobytes()
    described = struct.pack("<I2H2I4HIH14x", 40, 0xFFFE, 1, 40_000, 120_000, 3, 24, 22, 24, 4, 1)
    Path(path).write_bytes(
        b"RIFF\0\0\0\0WAVEfmt " + described + b"LIST\3\0\0\0abc\0data\xff\xff\xff\xff" + data
    )


def with_trigger(path, wave):
    """Three sweeps at each stop, between their returns and pauses."""
    high = np.stack([wave.reshape(48, 128), np.full((48, 128), 9000)], -1)
    period = np.concatenate([np.full((48, 100, 2), -9000), high], axis=1)
    wavfile.write(
        path, 40_000, np.concatenate([*[period] * 3, np.zeros((48, 900, 2))], 1).reshape(-1, 2).astype("i2")
    )


RECORDINGS = {
    "16 bits": (lambda path, wave: wavfile.write(path, 40_000, wave.astype("i2")), {}),
    "24 bits, unfinished": (pcm24, {}),
    "float": (lambda path, wave: wavfile.write(path, 40_000, np.c_[0 * wave, wave]), {"variable": "right"}),
    "trigger": (with_trigger, {"variable": "left", "sync": "right"}),
    "flat": (lambda path, wave: wave.astype("<i2").tofile(path), {"dtype": "int16", "sample_rate": 4e4}),
}


@pytest.mark.parametrize("form", RECORDINGS)
def test_a_recording(here, form):
    save, keys = RECORDINGS[form]
    save("take.wav", (1000 * rail_beat().real).round().ravel())
    keys = keys | {
        "dims": "pulse,fast_time",
        "start_frequency": 5.6e9,
        "chirp_rate": "125 MHz/ms",
        "samples": 128,
    }
    echo = read("take.wav", **keys, real_beat=True, rail_step=0.0125)
    np.testing.assert_allclose(levels(echo), 1000, rtol=0.03)


@pytest.mark.parametrize("length", [0, 1, 999])
def test_a_trigger_that_never_rises(here, length):
    wavfile.write("take.wav", 40_000, np.zeros((length, 2), "i2"))
    with pytest.raises(InputError, match="only 0 times"):
        read("take.wav", **BAND, variable="left", sync="right", samples=128, real_beat=True)


def test_real_samples_are_not_guessed_at(here):
    wavfile.write("take.wav", 40_000, rail_beat().real.ravel())
    np.save("beat.npy", rail_beat().real)
    for path, keys in (("take.wav", {"samples": 128}), ("beat.npy", {})):
        with pytest.raises(
            InputError, match=r"(?s)real_beat=true.*one mixer.*interleaved=true.*iiqq.*imaginary"
        ):
            read(path, **BAND | keys)


def test_both_usual_references_are_offered(here):
    savemat("rail.mat", {"s": rail_beat(), "rail": STOPS})
    with pytest.raises(InputError, match=r"(?s)reference_range=0 .*rail.*reference_range=scene_centre"):
        read("rail.mat", **BAND, tx_position="rail")


@pytest.mark.parametrize(
    "position", [STOPS, list(STOPS), np.outer(STOPS, [1, 0, 0])], ids=["array", "list", "xyz"]
)
def test_positions_may_be_given_as_numbers(here, position):
    np.save("s.npy", rail_beat())
    echo = read("s.npy", **BAND, tx_position=position, reference_range=0)
    np.testing.assert_array_equal(echo["tx_position"], np.outer(STOPS, [1, 0, 0]))


@pytest.mark.parametrize(("slope", "real"), [(3e13, False), (-3e13, False), (3e13, True)])
def test_the_residual_video_phase_is_removed(slope, real):
    """At 40 m it is 6.7 rad, and this is past the middle of the complex samples' 50 m."""
    count, rate = (512, 2e7) if real else (256, 1e7)
    samples = beat(np.hypot(STOPS / 10, 40)[:, None], 77e9, slope, rate, count)
    keys = {"start_frequency": 77e9, "rail_step": 0.00125, "reference_range": 0}
    swept = {"chirp_rate": slope, "sample_rate": rate, "real_beat": real}
    [corrected] = levels(
        sarflow.echo(samples.real if real else samples, "pulse,frequency", **keys | swept), [(0, 40)]
    )
    [plain] = levels(sarflow.echo(samples, "pulse,frequency", **keys, frequency_step=slope / rate), [(0, 40)])
    assert abs(corrected - 1) < 0.02 and abs(plain - 1) > 0.3


def driven(points, beam):
    """A car at 77 GHz that sweeps without a pause. The Doppler of its scene wanders over several PRFs."""
    time = (np.arange(400)[:, None] - 199.5) / 2000 + np.arange(64) / 128_000
    samples = 0
    for x, y in points:
        ranges = np.hypot(15 * time - x, y)
        samples = samples + beat(ranges, 77e9, 1e12, 128_000, 64) * np.exp(
            -(((15 * time - x) / y / beam) ** 4)
        )
    return samples


DRIVEN = {"dims": "pulse,frequency", "start_frequency": 77e9, "prf": 2000, "speed": 15, "reference_range": 0}
SWEPT = {"chirp_rate": 1e12, "sample_rate": 128_000}


@pytest.mark.parametrize(
    ("point", "centre", "beam"),
    [((3.2, 6), (3, 6, 0), np.inf), ((1, 5), (0, 5, 0), 0.05)],
    ids=["spot", "strip"],
)
def test_motion_during_a_sweep_is_removed(here, point, centre, beam):
    np.save("s.npy", driven([point], beam))
    echo = read("s.npy", **DRIVEN, **SWEPT, scene_centre=centre)
    plain = read("s.npy", **DRIVEN, frequency_step=1e12 / 128_000, scene_centre=centre)
    offsets = echo["tx_position"].values[:, :1] - point[0]
    still = np.exp(-4j * np.pi * echo["frequency"].values * np.hypot(offsets, point[1]) / C)
    still *= np.exp(-((offsets / point[1] / beam) ** 4))
    errors = [np.abs(each["echo"].values - still)[8:-8, 4:-4].max() for each in (echo, plain)]
    assert errors[0] < 0.02 and errors[1] > 0.5
    assert "step_interval" not in echo.attrs and "motion during each sweep" in notes(echo)


def test_corrected_sweeps_read_the_same_in_parts_and_keep_dropped_pulses(here):
    samples = driven([(0, 5)], np.inf)
    samples[100], samples[200] = 0, np.nan
    np.save("s.npy", samples)
    with xr.open_dataset("s.npy", engine="sarflow", cache=False, **DRIVEN, **SWEPT) as lazy:
        whole = lazy["echo"].values
        np.testing.assert_allclose(lazy["echo"][95:300:3, 5:9], whole[95:300:3, 5:9], atol=1e-6)
    assert not whole[100].any() and list(np.flatnonzero(np.isnan(whole).any(axis=1))) == [200]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"prf": 4000}, "a sweep lasts"),
        ({"frequency_step": 1e6}, "Mend one of the three"),
        ({"real_beat": True}, "has I and Q"),
        ({"pulses": "5:6"}, "leaves 1 of its 400"),
        ({"pulses": "5"}, "FIRST:END"),
        ({"pulses": "::0"}, "FIRST:END"),
    ],
)
def test_keys_that_cannot_hold(here, keys, words):
    np.save("s.npy", np.ones((400, 64), complex))
    with pytest.raises(InputError, match=re.escape(words)):
        read("s.npy", **DRIVEN | SWEPT | keys)


CUBE = (
    np.random.default_rng(0).integers(-99, 99, (5, 3, 16)).astype(float).view(complex)
)  # pulse, channel, sample


def iiqq(samples):
    twos = samples.reshape(*samples.shape[:-1], -1, 2)
    return np.concatenate([twos.real, twos.imag], -1).astype("<i2")


@pytest.mark.parametrize(
    ("stored", "keys"),
    [
        (iiqq(CUBE), {"dims": "pulse,channel,frequency", "iq_order": "IIQQ"}),
        (pairs(CUBE, "<i2")[..., ::-1], {"dims": "pulse,channel,frequency", "iq_order": "qi"}),
        (pairs(CUBE, "<i2").transpose(0, 2, 3, 1), {"dims": "pulse,frequency,iq,channel"}),
    ],
    ids=["two lanes", "qi", "four lanes"],
)
def test_the_orders_of_capture_cards(here, stored, keys):
    stored.tofile("adc.bin")
    np.save("vector.npy", stored.ravel())
    keys = BAND | keys | {"samples": 8, "channels": 3}
    for path, more in (("adc.bin", {"dtype": "int16"}), ("vector.npy", {})):
        np.testing.assert_array_equal(
            read(path, **keys | more)["echo"].transpose("pulse", "channel", ...), CUBE
        )


def test_iiqq_in_a_matrix(here):
    np.save("s.npy", iiqq(CUBE[:, 0]).reshape(5, 16).T)
    echo = read("s.npy", **BAND | {"dims": "frequency,pulse"}, iq_order="iiqq")
    np.testing.assert_array_equal(echo["echo"], CUBE[:, 0])


@pytest.mark.parametrize(
    ("pulses", "part"), [("2:40", slice(2, 40)), ("[3::2]", slice(3, None, 2)), ([2, -3], slice(2, -3))]
)
def test_the_geometry_is_cut_with_the_pulses(here, pulses, part):
    variables = {"s": rail_beat(), "x": STOPS, "r": np.arange(48.0), "gain": np.arange(48.0)}
    keys = BAND | {
        "tx_position": "x",
        "reference_range": "r",
        "pulse_gain_db": "gain",
        "prf": 10,
        "scene_centre": "0,8,0",
    }
    savemat("whole.mat", variables)
    savemat("bad start.mat", variables | {"x": np.r_[np.nan, STOPS[1:]]})
    xr.testing.assert_equal(
        read("bad start.mat", **keys, pulses=pulses), read("whole.mat", **keys).isel(pulse=part)
    )


def test_a_late_part_of_isar_data_can_be_estimated(here):
    np.save("s.npy", rail_beat())
    assert read("s.npy", **BAND, prf=100, pulses="30:40")["slow_time"][0] == 0


@pytest.mark.parametrize("keys", [{"sample_rate": 4e8}, {"chirp_rate": 4e8 / 2e-7}])
def test_the_spectra_of_sampled_pulses_are_no_beat_samples(keys):
    echo = sarflow.echo(rail_beat(), **BAND | keys)
    np.testing.assert_allclose(echo["echo"], rail_beat(), atol=1e-6)
    assert "taken as spectra" in notes(echo)
