"""Focused images in plain arrays, datasets, MSTAR chips and TIFF."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr
from echo_files import notes
from image_scenes import as_image, mstar_bytes, points
from scipy.io import savemat

import sarflow
from sarflow.catalogs.recipe import Recipe
from sarflow.pipeline.readers.source import EchoSource
from sarflow.stages.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PIXELS = (100 * np.random.default_rng(0).normal(size=(40, 100))).round().view(complex).astype(np.complex64)


def read(given, **keys):
    with EchoSource.of(given, Recipe.load("refocus-image").with_settings({"input": keys})).open() as image:
        return image.load()


def test_an_array_is_read_in_either_order_and_any_form(here):
    np.save("down.npy", PIXELS)
    np.save("across.npy", np.stack([PIXELS.T.real, PIXELS.T.imag], axis=-1).astype("i2"))
    savemat("parts.mat", {"I": PIXELS.real, "Q": PIXELS.imag})
    for file, dims in {
        "down.npy": "range,azimuth",
        "across.npy": "azimuth,range",
        "parts.mat": "range,azimuth",
    }.items():
        image = read(file, dims=dims)
        assert image["image"].dims == ("range", "cross_range") and (image["image"] == PIXELS).all()
        assert "counted in pixels" in notes(image) and image["range"].attrs["units"] == "1"
    scaled = read(
        "down.npy", dims="range,azimuth", sample_rate="150 MHz", azimuth_step="20 cm", conjugate=True
    )
    assert [float(scaled[dim].diff(dim)[0]) for dim in scaled["image"].dims] == pytest.approx(
        [1, 0.2], rel=1e-3
    )
    assert (scaled["image"] == PIXELS.conj()).all() and not notes(scaled)


def test_a_dataset_keeps_its_axes_and_they_rise():
    axes = {"azimuth": ("azimuth", np.arange(50) / 1000, {"units": "km"}), "range": 900 - 2.0 * np.arange(40)}
    given = xr.Dataset({"slc": (("azimuth", "range"), PIXELS.T)}, axes)
    image = read(given, variable="slc[10:30, :]")
    assert image["range"].values[[0, -1]].tolist() == [822, 900]
    assert image["cross_range"].values[[0, -1]] == pytest.approx([10, 29])
    assert (image["image"] == PIXELS[::-1, 10:30]).all()
    with pytest.raises(InputError, match="evenly"):
        read(given.assign_coords(range=np.arange(40) ** 2))


def test_what_is_no_focused_image_is_refused(cli):
    np.save("a.npy", PIXELS)
    np.save("real.npy", abs(PIXELS))
    tifffile.imwrite("real.tif", abs(PIXELS))
    run = "run refocus-image --input"
    assert cli(f"{run} a.npy").refuses("40 x 50", "input.dims=range,azimuth", "input.dims=azimuth,range")
    assert cli(f"{run} a.npy --set input.dims=range,pulse").refuses("Echoes need another recipe")
    assert cli(f"{run} real.npy --set input.dims=range,azimuth").refuses("magnitudes")
    assert cli(f"{run} real.tif --set input.dims=range,azimuth").refuses("no phase")
    assert cli("run spotlight --input a.npy --set input.dims=range,azimuth").refuses("refocus-image")
    with pytest.raises(InputError, match=r"input\.start_range"):
        read("a.npy", dims="range,azimuth", speed=100, prf=200, range_step=1, carrier_frequency=1e10)


def test_an_mstar_chip_states_its_axes_and_weighting(cli):
    Path("chip").write_bytes(mstar_bytes(PIXELS))
    image = xr.open_dataset("chip", engine="sarflow")
    np.testing.assert_allclose(image["image"][3:9, ::2], PIXELS[3:9, ::2], atol=1e-3)
    assert [image["range"].values[21], image["cross_range"].values[26]] == pytest.approx([0.2, 0.25])
    assert np.ptp(image["range_band"].values) == pytest.approx(1.184 / 0.3)
    assert image["cross_range_weight"].min() == pytest.approx(0.168, abs=0.002)
    assert "sarflow run refocus-image --input chip" in cli("inspect chip").out


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (mstar_bytes(PIXELS)[:-4], "truncated"),
        (mstar_bytes(PIXELS)[:200], "no end"),
        (mstar_bytes(PIXELS, NumberOfRows=None), "no NumberOfRows"),
        (mstar_bytes(PIXELS, NumberOfColumns=10**12), "NumberOfColumns"),
        (mstar_bytes(PIXELS, NumberOfRows=80), "16-bit"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_damaged_chip_is_refused(here, content, message):
    Path("chip").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read("chip")


@pytest.mark.parametrize(
    "layout",
    [{}, {"byteorder": ">", "bigtiff": True}, {"tile": (16, 32)}, {"compression": "zlib", "rowsperstrip": 7}],
    ids=str,
)
@pytest.mark.parametrize("bands", [None, "contig", "separate"])
def test_a_tiff_is_read_in_parts(here, layout, bands):
    pairs = np.stack([PIXELS.real, PIXELS.imag], axis=0 if bands == "separate" else -1).astype("i2")
    tifffile.imwrite(
        "a.tif", pairs if bands else PIXELS, photometric="minisblack", planarconfig=bands, **layout
    )
    with xr.open_dataset("a.tif", engine="sarflow", dims="azimuth,range") as image:
        assert (image["image"][5:45:3, 10:40].values == PIXELS.T[5:45:3, 10:40]).all()


def test_a_tiff_of_complex_integers_is_read(here):
    tifffile.imwrite("a.tif", PIXELS.view("f4").astype("i2").view("i4"), rowsperstrip=1)
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages.first.tags["SampleFormat"].overwrite(5)
    assert (read("a.tif", dims="range,azimuth")["image"] == PIXELS).all()


def test_an_image_in_blocks_is_refocused_as_it_is_whole(here, monkeypatch):
    pixels = points((300, 200), [(62, 100, 1, 40), (200, 60, 1), (130, 90, 1, -9)], snr_db=40)
    pixels[290:, :20] = np.nan
    settings = {"detect.max_smear": 64}
    whole = sarflow.run("refocus-image", as_image(pixels), set=settings, store="whole", report=False)
    monkeypatch.setattr("sarflow.pipeline.execute.BLOCK_BYTES", 2**17)
    monkeypatch.setattr("sarflow.pipeline.executor.Executor.block_bytes", lambda _: 2**17)
    blocks = sarflow.run("refocus-image", as_image(pixels), set=settings, store="blocks", report=False)
    assert blocks["image"]["image"].encoding["chunks"][0] <= 64
    assert "NaN" in notes(blocks["echo"]) and blocks["estimates"]["refocused"].sum() == 2
    np.testing.assert_allclose(blocks["image"]["image"], whole["image"]["image"], atol=1e-6)
