"""SICD, written by `export` and read back, and as others write it."""

import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from image_scenes import NO_TOLERANCE, mover_in_sicd, read_sicd, refocus, sicd_faults, write_sicd
from scenes import in_memory

import sarflow
from sarflow.algorithms import entropy
from sarflow.stages.errors import InputError

sicd = pytest.importorskip("sarkit.sicd")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")

SCENE = {
    "radar.squint": "20 deg",
    "radar.pulses": 192,
    "radar.swath": 40,
    "scene.movers": [{"along_track_velocity": -4}],
    "scene.still_points": [{"range_offset": 8, "along_track_offset": -6}],
    "ground.size": 80,
    "ground.spacing": 0.35,
}


@pytest.fixture(scope="module")
def ground():
    return in_memory("refocus-image", SCENE, "ground")["ground"]


@pytest.fixture(scope="module")
def written(ground, tmp_path_factory):
    with pytest.warns(UserWarning, match="latitude 0"):
        return sarflow.export(ground, tmp_path_factory.mktemp("sicd") / "scene.nitf")


def load(path, **keys):
    return xr.load_dataset(path, engine="sarflow", **keys)


def edited(written):
    metadata, pixels = read_sicd(written)
    return metadata, sicd.ElementWrapper(metadata.xmltree.getroot()), pixels


def test_an_export_is_sound_and_reads_back_as_the_aligned_image(ground, written):
    assert sicd_faults(written) == []
    aligned = sarflow.apply("align_image", ground)
    back = load(written)
    same = ["image", "spectrum_centre", "aperture_time", "range_weight", "cross_range_weight"]
    xr.testing.assert_allclose(back[same], aligned[same], atol=1e-5)
    # The file's frame starts at its own middle pixel.
    ranges = [
        np.linalg.norm(each["ground_position"] - each["antenna_position"], axis=-1)
        for each in (back, aligned)
    ]
    np.testing.assert_allclose(*ranges, atol=1e-4)
    assert abs(aligned["image"].values).max() == pytest.approx(abs(ground["image"].values).max(), rel=0.1)


def test_a_part_keeps_the_geometry_and_gives_the_speed(written, here):
    part = {"input.variable": "image[50:75, :]", "estimate.tolerance": NO_TOLERANCE}
    tree = sarflow.run("refocus-image", written, set=part, report=False)
    assert tree["image"]["range"].values == pytest.approx(load(written)["range"].values[50:75])
    mover = tree["estimates"].isel(target=0)
    assert abs(mover["along_track_velocity"] + 4) < 3 * mover["along_track_velocity_std"] < 0.1


@pytest.mark.parametrize("version", ["1.1.0", "1.2.1", "1.4.0"])
def test_other_versions_are_read(written, here, version):
    metadata, _, pixels = edited(written)
    for element in metadata.xmltree.iter():
        element.tag = element.tag.replace("1.3.0", version)
    xr.testing.assert_equal(load(write_sicd("other", metadata, pixels)), load(written))


def test_other_pixels_and_the_other_sign_are_read(written, here):
    metadata, root, pixels = edited(written)
    root["Grid"]["Row"]["Sgn"] = root["Grid"]["Col"]["Sgn"] = 1
    assert (load(write_sicd("sign", metadata, pixels.conj()))["image"] == pixels).all()
    metadata, root, pixels = edited(written)
    root["ImageData"]["PixelType"] = "AMP8I_PHS8I"
    root["ImageData"]["AmpTable"] = np.arange(256) ** 2 / 255**2
    codes = np.zeros(pixels.shape, sicd.PIXEL_TYPES["AMP8I_PHS8I"]["dtype"])
    codes["amp"] = np.rint(255 * np.sqrt(abs(pixels).clip(0, 1)))
    codes["phase"] = np.rint(np.angle(pixels) * 256 / (2 * np.pi)) % 256
    np.testing.assert_allclose(load(write_sicd("codes", metadata, codes))["image"], pixels, atol=0.02)


def test_segments_are_joined(written, here, monkeypatch):
    metadata, _, pixels = edited(written)
    monkeypatch.setattr("sarkit.sicd._constants.IS_SIZE_MAX", 17 * pixels[0].nbytes)
    with xr.open_dataset(write_sicd("long", metadata, pixels), engine="sarflow") as image:
        assert Path("long").read_bytes().count(b"SICD00") > 3
        for rows in (slice(None), slice(5, 50, 7), slice(18, 20)):
            assert (image["image"][rows, 3:9].values == pixels[rows, 3:9]).all()


def test_a_weighting_that_is_only_named_is_made(written, here):
    metadata, root, pixels = edited(written)
    del root["Grid"]["Col"]["WgtFunct"]
    named = load(write_sicd("named", metadata, pixels))["cross_range_weight"]
    np.testing.assert_allclose(named, load(written)["cross_range_weight"], atol=0.015)


def test_what_cannot_be_read_or_written_is_refused(ground, written, here, monkeypatch):
    content = written.read_bytes()
    for damaged in (content[:300], content[:-50], content.replace(b"urn:SICD", b"urn:SIDD")):
        Path("bad").write_bytes(damaged)
        with pytest.raises(InputError, match="truncated"):
            load("bad")
    refusals = {
        "image.spacing": ground.isel(y=slice(None, None, 2)),
        "input.prf": ground.drop_attrs(),
        "bistatic": ground.assign_attrs(baseline=500),
        "no ground image": load(written),
    }
    for message, image in refusals.items():
        with pytest.raises(InputError, match=message):
            sarflow.export(image, "no.nitf")
    assert not Path("no.nitf").exists()
    monkeypatch.setitem(sys.modules, "sarkit", None)
    with pytest.raises(InputError, match="pip install sarkit"):
        load(written)


@pytest.mark.parametrize(
    ("name", "expected"), [("sicd_50x50", 7.356), ("cropped_sicd_110", 2.924), ("cropped_sicd_120", 3.217)]
)
def test_published_samples_open_with_no_keys_and_are_left_alone(data, name, expected):
    image = load(data / f"sicd/{name}.nitf")
    assert entropy(image["image"].values) == pytest.approx(expected, abs=1e-3) and "ground_position" in image
    result = refocus(image)
    assert not result.estimates.sizes["target"] and (result.image["image"] == image["image"]).all()


@pytest.mark.parametrize(("name", "speed"), [("cropped_sicd_110", 20), ("sicd_50x50", -25)])
def test_a_mover_in_a_satellites_geometry(data, here, name, speed):
    path = mover_in_sicd(data / f"sicd/{name}.nitf", "mover", speed, shape=(16, 128), pulses=128)
    mover = refocus(load(path)).estimates.isel(target=0)
    assert mover["along_track_velocity"] == pytest.approx(speed, rel=0.01) and not mover["still"]
