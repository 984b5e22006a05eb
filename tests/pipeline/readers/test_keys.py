"""Parameters and axes from keys and from variables, and what is said of them."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from echo_files import notes, read, save_hdf5, save_v73
from scenes import in_memory, mover_echo
from scipy import io

import sarflow
from sarflow.pipeline.readers.options import InputOptions
from sarflow.stages.errors import InputError
from sarflow.stages.prepare.compress import compress

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # a run repeats its notes as warnings

C = 299_792_458
FREQUENCY = 9.3e9 + 1_471_301.6 * np.arange(24)
SAMPLES = np.random.default_rng(0).normal(size=(24, 20)).view(complex)  # frequency x pulse
KEYS = {"dims": "frequency,pulse", "start_frequency": 9e9, "frequency_step": 1e6}


def saved(name="radar.mat", **variables):
    io.savemat(name, {"s": SAMPLES} | variables)
    return name


@pytest.mark.parametrize("save", [io.savemat, save_v73])
def test_plainly_named_variables_are_taken_and_noted(here, save):
    variables = {"s": SAMPLES[::-1], "freq": FREQUENCY[::-1].astype("f4"), "PRF": np.uint8(200), "f0": 1.0}
    save("radar.mat", {"run": variables})
    echo = read("radar.mat")
    np.testing.assert_allclose(echo["echo"], SAMPLES.T, rtol=1e-6)
    np.testing.assert_allclose(echo["frequency"], FREQUENCY, rtol=1e-7)
    assert np.ptp(np.diff(echo["frequency"])) < 1e-3 and echo["slow_time"][-1] == 9 / 200
    for words in ("frequency,pulse", "frequency from 'run.freq'", "prf = 200 Hz from 'run.PRF'"):
        assert words in notes(echo)
    assert read("radar.mat", prf=50)["slow_time"][-1] == 9 / 50


def test_keys_name_variables_with_units_and_parts(here):
    track = np.outer([1, 0.5, 0], np.arange(10)) + np.array([[0], [-900], [400]])
    path = saved(fGHz=FREQUENCY / 1e9, t=np.arange(12) * 5, x=track[0], y=track[1], z=track[2], p=track)
    keys = {
        "frequency": "fGHz GHz",
        "slow_time": "t[2:] ms",
        "start_time": 0,
        "reference_range": "scene_centre",
    }
    for position in ("x, y, z", "p", "p[0,:],p[1,:],z"):
        echo = read(path, **keys, tx_position=position)
        np.testing.assert_array_equal(echo["tx_position"], track.T)
    np.testing.assert_allclose(echo["frequency"], FREQUENCY)
    np.testing.assert_allclose(echo["slow_time"], np.arange(10) / 200, atol=1e-15)
    np.testing.assert_allclose(echo["reference_range"], np.linalg.norm(track, axis=0))
    with pytest.raises(InputError, match=r"input\.reference_range"):
        read(path, frequency="fGHz GHz", tx_position="p")


def test_units_in_the_file_count():
    echo = xr.Dataset(
        {"echo": (("frequency", "pulse"), SAMPLES)},
        {
            "frequency": ("frequency", FREQUENCY / 1e9, {"units": "GHz"}),
            "slow_time": ("pulse", np.arange(10), {"units": "milliseconds"}),
        },
    )
    found = read(echo)
    assert (
        found["frequency"][0] == pytest.approx(9.3e9) and found["slow_time"][1] == 1e-3 and not notes(found)
    )


def test_a_baseband_axis_takes_the_carrier(here):
    echo = read(saved(f=(np.arange(24) - 12) * 1e6, fc=9e9))
    assert echo["frequency"][12] == 9e9 and "carrier is added" in notes(echo)


def test_another_files_content_is_in_the_cache_key(cli):
    np.save("gain.npy", np.arange(10.0))
    command = (
        f"run rotating-isar --input {saved(freq=FREQUENCY)} --until echo --json --set input.pulse_gain_db="
    )
    assert cli(command + "gain.npy").computed == ["echo"] and not cli(command + "gain.npy").computed
    np.save("gain.npy", np.full(10, 20))
    outcome = cli(command + "gain.npy")
    assert outcome.computed == ["echo"]
    np.testing.assert_allclose(
        xr.open_zarr(outcome.json["stages"][0]["path"])["echo"], 10 * SAMPLES.T, rtol=1e-6
    )
    io.savemat("agc.mat", {"a": np.arange(30.0)[:, None]})
    assert cli(command + "agc.mat:a").refuses("30 x 1", "10 values")
    assert cli(command + "agc.mat:a[5:15]").computed == ["echo"]
    assert cli(command + "acg.mat:a").refuses("no file acg.mat")


def test_one_message_lists_all_that_is_missing(cli):
    path = saved(other=SAMPLES, fc=1e9, radar={"carrier": 2e9}, p={"fs": 1e6}, q={"fs": 2e6})
    outcome = cli(f"run rotating-isar --input {path}")
    assert outcome.refuses(
        "input.variable=s", "'other' (24 x 10)", "input.dims=", "input.frequency_step", "input.prf"
    )
    outcome = cli(
        f"run rotating-isar --input {path} --set input.dims=fast_time,pulse --set input.bandwidth=1e6"
    )
    assert outcome.refuses(
        "input.sample_rate=p.fs", "disagree", "input.start_range", "input.chirp=DIRECTION", "duration"
    )
    assert "carrier_frequency" not in outcome.err


def test_raw_echoes_beside_a_frequency_axis_are_not_taken_for_spectra(here):
    with pytest.raises(InputError, match=r"input\.dims"):
        read(saved(f=(np.arange(24) - 12) * 1e6, fc=9e9, Kr=1e12))


def test_a_wrong_unit_is_named_at_once_and_when_a_stage_fails(cli):
    command = f"run spotlight --input {saved(freq=FREQUENCY / 1e9)}"
    assert cli(command).refuses("Warning: A carrier of 9.31692 Hz", "tx_position")
    assert cli(command).refuses("may be the cause. A carrier of 9.31692 Hz")


@pytest.mark.parametrize("level", [1e-30, 1e25])
def test_samples_near_the_ends_of_single_precision(cli, no_pictures, level):
    command = (
        f"run spotlight --until echo --input {saved(s=level * SAMPLES / abs(SAMPLES).max(), freq=FREQUENCY)}"
    )
    remedy = f"input.pulse_gain_db={-20 * np.log10(level):.0f}"
    assert remedy in cli(command).out and "implausible" not in cli(f"{command} --set {remedy}").out


def test_an_exported_image_is_shown_but_is_no_echo(cli):
    image = xr.Dataset(
        {"image": (("range", "cross_range"), SAMPLES)}, {"range": FREQUENCY}, {"sarflow_format": 1}
    )
    sarflow.export(image, "image.mat")
    shown = cli("inspect image.mat --json").json
    assert shown["variables"].keys() == {"image", "range"} and shown["starter"] is None
    assert shown["variables"]["range"]["dims"] == ["range"]
    assert cli("run rotating-isar --input image.mat").refuses("no echo")


def test_a_square_array_does_not_show_its_order(here):
    with pytest.raises(InputError, match=r"input\.dims"):
        read(saved(s=SAMPLES[:10], freq=FREQUENCY[:10]))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"variable": "S"}, "no variable 'S'"),
        ({"variable": "real"}, "input.imaginary"),
        ({"variable": "text"}, "no plain numbers"),
        ({"variable": "s", "imaginary": "real"}, "not I and Q"),
        ({"variable": "s[0,0,0]"}, "no part"),
        ({"variable": "s[:,3:3]"}, "at least 2 pulses"),
        ({"dims": "frequency,range"}, "needs 'pulse'"),
        ({"dims": "channel,frequency,pulse"}, "names 3 axes"),
        ({"dims": "pulse,frequency", "frequency": "axis"}, "order of input.dims"),
        ({"prf": "text"}, "Give a number"),
        ({"prf": "axis"}, "Give one number"),
        ({"prf": 0}, "cannot be 0"),
        ({"prf": "5 m"}, "number of Hz"),
        ({"prf": "n metres/s"}, "no unit"),
        ({"frequency_step": 0}, "cannot be 0"),
        ({"speed": 50, "prf": 100, "reference_range": "scene_centre"}, "Add:\n  --set input.scene_centre"),
        ({"tx_position": "real", "reference_range": 0}, "not 10 x 3"),
        ({"speed": 50, "prf": 100, "reference_range": 500, "height": "3 km"}, "cannot be placed"),
    ],
)
def test_bad_keys(here, keys, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read(saved(real=SAMPLES.real, text="words", axis=FREQUENCY, n=5), **KEYS | keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"start_frequency": 9.6, "frequency_step": 0.001}, "A carrier of 9.6115 Hz is implausible"),
        ({"frequency_step": 1.5}, "A bandwidth of 34.5 Hz is implausible"),
        ({"prf": 1.2}, "A PRF of 1.2 Hz is implausible"),
        ({"pulse_duration": 1e-6}, "no effect on this echo: input.pulse_duration"),
    ],
)
def test_doubtful_keys_are_noted(here, keys, words):
    assert words in notes(read(saved(), **KEYS | keys))


@pytest.mark.parametrize("count", [32, 33])
def test_a_point_lies_at_its_range_for_even_and_odd_lengths(here, count):
    frequency, distance = 9e9 + 5e6 * np.arange(count), 7 * C / (2 * count * 5e6)
    np.save("s.npy", np.exp(-4j * np.pi * frequency * distance / C) * np.ones((4, 1)))
    profiles = compress(read("s.npy", dims="pulse,frequency", start_frequency=9e9, frequency_step=5e6))
    assert abs(profiles["echo"][0]).idxmax() == pytest.approx(distance)
    # Cells follow from the sample rate, and from the bandwidth only for want of it, with a note.
    keys = {"dims": "pulse,range", "carrier_frequency": 9e9, "bandwidth": 1e8}
    assert np.diff(read("s.npy", **keys, sample_rate=2e8)["range"]) == pytest.approx(C / 4e8)
    assert "oversampled" in notes(read("s.npy", **keys))


def test_the_phase_sign_decides_where_a_point_is_imaged(here):
    track = np.outer(np.linspace(-60, 60, 48), [1, 0, 0]) + np.array([0, -3000, 2000])
    frequency = np.linspace(9.5e9, 9.7e9, 32)
    ranges = np.linalg.norm(track - [4, -6, 0], axis=1) - np.linalg.norm(track, axis=1)
    io.savemat(
        "p.mat", {"s": np.exp(4j * np.pi * np.outer(frequency, ranges) / C), "f": frequency, "pos": track}
    )
    for conjugate, place in ((True, [4, -6]), (False, [-4, 6])):
        keys = {"tx_position": "pos", "reference_range": "scene_centre", "conjugate": conjugate}
        settings = {"input": keys, "image.size": 64, "image.spacing": 0.25}
        image = abs(
            sarflow.run("spotlight", "p.mat", set=settings, until="image", report=False)["image"][
                "image"
            ].load()
        )
        peak = image[image.argmax(...)]
        assert [peak["x"], peak["y"]] == pytest.approx(place, abs=0.13)


@pytest.mark.parametrize("recipe", ["rotating-isar", "accelerating-mover"])
def test_dropped_pulses_in_three_forms(here, recipe):
    turning = recipe == "rotating-isar"
    echo = (
        in_memory(recipe, {}, "echo")["echo"]
        if turning
        else mover_echo({"pulses": 160}, still_points=[], snr_db=35)[0]
    )
    name, truth = ("angular_velocity", np.radians(3)) if turning else ("radial_velocity", 15)
    kept = xr.DataArray(~np.isin(np.arange(echo.sizes["pulse"]), [5, 31, 32, 33, 70]), dims="pulse")
    forms = {
        "zero": echo.assign(echo=echo["echo"].where(kept, 0)),
        "nan": echo.assign(echo=echo["echo"].where(kept)),
        "gaps": echo.isel(pulse=kept.values),
    }
    for form, given in forms.items():
        tree = sarflow.run(recipe, given, until="estimate", report=False)
        assert tree["estimates"][name][0] == pytest.approx(truth, rel=0.06), form
        assert ("5 pulses, from pulse 5" in notes(tree["echo"])) == (form == "nan")
    assert forms["nan"]["echo"].isnull().any()  # the caller's own array is left alone


def test_nan_pulses_are_counted_over_blocks(here, monkeypatch):
    monkeypatch.setattr("sarflow.pipeline.execute.BLOCK_BYTES", 2**14)
    samples = np.ones((200, 64), complex)
    samples[[77, 150]] = np.nan
    np.save("s.npy", samples.T)
    echo = sarflow.run("spotlight", "s.npy", set={"input": KEYS}, until="echo", report=False)["echo"]
    np.testing.assert_array_equal(echo["echo"], np.nan_to_num(samples))
    assert "2 pulses, from pulse 77" in notes(echo)
    np.save("s.npy", samples.T * np.nan)
    with pytest.raises(InputError, match="every pulse"):
        sarflow.run("spotlight", "s.npy", set={"input": KEYS}, until="echo", report=False)


def filled(starter, **values):
    for key, value in values.items():
        assert f'\n{key} = ""' in starter, starter
        starter = starter.replace(f'\n{key} = ""', f"\n{key} = {value!r}")
    Path("my.toml").write_text(starter, encoding="utf-8")


def test_the_starter_table_works_when_filled_in(cli, no_pictures):
    outcome = cli("inspect --json", saved(PRF=100, fc=9e9, Xc=np.ones(3)))
    assert outcome.json["variables"]["s"]["shape"] == [24, 10] and 'prf = "PRF"' in outcome.err
    filled(outcome.json["starter"])
    assert cli("run my.toml").refuses("input.dims")
    filled(outcome.json["starter"], dims="range,pulse", bandwidth="300 MHz")
    assert "image" in cli("run my.toml --json").computed

    np.zeros((10, 48), "i2").tofile("capture.bin")
    filled(
        cli("inspect --json capture.bin").json["starter"],
        dtype="int16",
        samples=24,
        **KEYS | {"dims": "pulse,frequency"},
    )
    assert cli("run my.toml --until echo --json").computed == ["echo"]


def test_names_from_a_file_stay_text(cli):
    name = '[red]"<b>\x1b[2J\nprf = 1 # 数'
    save_hdf5("odd.h5", {name: SAMPLES, "freq": FREQUENCY}, **{"\x1b[1m": "\x1b[2J"})
    outcome = cli("inspect --json odd.h5")
    assert "\x1b" not in outcome.err and '[red]"<b>' in outcome.err
    table = tomllib.loads(outcome.json["starter"])["input"]
    assert table["variable"] == name and table["prf"] == ""
    filled(outcome.json["starter"])
    assert cli("run my.toml --until echo --json").computed == ["echo"]


def test_the_manual_lists_every_key():
    page = (Path(__file__).parents[3] / "docs/your-data.md").read_text(encoding="utf-8")
    assert [key for key in InputOptions.model_fields if f"`{key}`" not in page] == []


@pytest.mark.parametrize("position", ["mast", [0, -9000, 400], "0, -9 km, 400"])
def test_a_transmitter_at_rest_is_one_point(here, position):
    path = saved(freq=FREQUENCY, mast=[0.0, -9000, 400], track=np.outer(np.arange(10), [1.0, 0, 0]))
    echo = read(path, tx_position=position, rx_position="track", reference_range=0, prf=100)
    np.testing.assert_array_equal(echo["tx_position"], np.tile([0, -9000, 400], (10, 1)))
    assert echo["rx_position"][-1, 0] == 9 and "first pulse, at -0.045 s" in notes(echo)
