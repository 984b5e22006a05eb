from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scenes import counted, in_memory
from scipy import ndimage

import sarflow
from sarflow.pipeline.progress import Progress
from sarflow.stages.image import blur
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.migrate.doppler_band import beam_band, checked_flight

FIELDS = {
    "scene.content": "fields",
    "scene.extent": 30,
    "radar.pulses": 192,
    "radar.prf": 100,
    "radar.swath": 48,
}
SQUINT = {"radar.swath": 32, "radar.pulses": 1000, "scene.content": "sparse"}
PLACE = np.linspace(-1, 1, 256)


def picture(phase, points=40, speckle=0.01):
    """Points in speckle, on a carrier and 1.5 times oversampled, with this phase over the aperture."""
    generator = np.random.default_rng(0)
    down, along = generator.uniform(0, 2 * np.pi, (2, points, 1))
    spectrum = phasor(down * np.arange(128)).T @ phasor(along * np.arange(256))
    spectrum += 128 * speckle * generator.standard_normal((128, 512)).view(complex)
    pixels = np.fft.ifft2(spectrum * phasor(phase), (192, 384))
    return xr.DataArray(pixels.astype(np.complex64), dims=("range", "azimuth"))


@pytest.mark.parametrize("phase", [0 * PLACE, 2.5 * PLACE**2, 4 * PLACE**2, np.sin(9 * PLACE)])
def test_the_loss_is_that_of_the_peak(phase):
    true = -20 * np.log10(np.abs(np.fft.fft(np.exp(1j * phase), 4096)).max() / len(phase))
    assert blur.blur_loss(picture(phase), "azimuth") == pytest.approx(true, abs=0.7)
    assert blur.blur_loss(picture(phase).T, "azimuth") == pytest.approx(true, abs=0.7)


def test_points_smeared_into_speckle_are_blurred_and_speckle_is_not():
    assert blur.blur_loss(picture(150 * PLACE**2, points=300), "azimuth") > blur.BLURRED
    assert blur.blur_loss(picture(0 * PLACE, points=0), "azimuth") < blur.BLURRED
    patch = picture(0 * PLACE, points=0)
    patch[60:120, 100:160] *= 30
    assert blur.blur_loss(patch, "azimuth") < blur.BLURRED


@pytest.mark.parametrize(
    "pixels", [np.zeros((9, 9)), np.ones((1, 1)), np.ones((2, 40)), np.eye(3), np.eye(300)[:2].T]
)
def test_next_to_no_image_is_not_blurred(pixels):
    assert blur.blur_loss(xr.DataArray(pixels.astype(np.complex64), dims=("y", "x")), "x") < blur.BLURRED


def test_a_lazy_image_is_read_in_strips(monkeypatch):
    whole = picture(4 * PLACE**2)
    lazy, reads = counted(whole.to_dataset(name="echo"))
    monkeypatch.setattr(blur, "_STRIP_PIXELS", 2**12)
    assert blur.blur_loss(lazy["echo"], "azimuth") == blur.blur_loss(whole, "azimuth")
    assert max(reads) < whole.size / 4


@pytest.mark.parametrize("squint", [0, "40 deg", "-65 deg"])
@pytest.mark.parametrize("error", [0, 0.02, 2])
def test_a_spotlight_image_has_a_note_if_it_is_blurred(squint, error):
    quality = in_memory("spotlight", FIELDS | {"radar.squint": squint, "scene.range_error": error}, "blur")[
        "blur"
    ]
    notes = " ".join(quality.attrs.get("notes", []))
    assert ("autofocus.method=refined" in notes) == bool(error)
    assert "ghost" not in notes


def test_a_grid_wider_than_the_prf_allows_has_a_note():
    done = in_memory("spotlight", FIELDS | {"image.size": [32, 400], "image.spacing": 0.5}, "blur")
    assert "the PRF tells only 78.1 m apart" in done["blur"].attrs["notes"][-1]  # wavelength R / (2 step)


@pytest.mark.parametrize("error", ["none", "mild"])
def test_a_squinted_image_has_a_note_if_it_is_blurred(error):
    settings = {"autofocus.method": "none", "scene.track_error": error, "scene.track_error_scale": 5}
    done = in_memory("squint-autofocus", SQUINT | settings, "blur")
    assert ("notes" in done["blur"].attrs) == (error != "none")
    assert "notes" not in done["flight"].attrs


def test_a_doppler_band_past_the_prf_is_foretold_from_a_few_pulses():
    slow = SQUINT | {"radar.prf": 300, "scene.track_error": "none"}
    done = in_memory("squint-autofocus", slow, "echo")
    echo, reads = counted(done["echo"])
    assert "each point sweeps 184 Hz" in checked_flight(echo).attrs["notes"][0]  # 55.3 Hz/s for 3.33 s
    assert sum(reads) < echo["echo"].size / 7

    # The same track holds a scene that is narrow enough.
    narrow = done["scene"].assign(position=done["scene"]["position"] * 0 + echo.attrs["scene_centre"])
    echo = in_memory("squint-autofocus", slow, "echo", given={"scene": narrow})["echo"]
    assert "notes" not in checked_flight(echo).attrs


def test_a_beam_past_the_prf_is_told_before_the_image(here, monkeypatch):
    held = in_memory("spotlight", FIELDS | {"radar.antenna_length": 2.5}, "radar")["radar"]
    assert beam_band(held)["band_fill"] == pytest.approx(0.8) and "notes" not in beam_band(held).attrs
    told = []
    monkeypatch.setattr(Progress, "message", lambda self, text: told.append(text))
    sarflow.run("spotlight", set=FIELDS | {"radar.antenna_length": 1}, until="band", report=False)
    assert "the beam fills 2.00 times the PRF" in told[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "settings", "key", "errors"),
    [
        ("spotlight", FIELDS, "scene.range_error", [0.01, 0.02, 0.75, 2]),
        (
            Path(__file__).parents[3] / "examples/drone.toml",
            {},
            "scene.track_error",
            [0.005, 0.01, 0.05, 0.1],
        ),
        ("squint-autofocus", SQUINT, "scene.track_error_scale", [1, 3, 30, 100]),
    ],
)
def test_every_image_that_loses_3_db_has_a_note_and_no_error_free_one(recipe, settings, key, errors):
    def imaged(error, method):
        done = in_memory(recipe, settings | {key: error, "autofocus.method": method}, "blur")
        sizes = np.abs(done["image"]["image"].values)
        peaks = np.sort(sizes[sizes == ndimage.maximum_filter(sizes, 5)])[-12:]
        return 20 * np.log10(peaks).mean(), "notes" in done["blur"].attrs

    level, noted = imaged(0, "none")
    assert not noted
    found = [imaged(error, method) for error in errors for method in ("none", "wpga")]
    print(
        Path(recipe).stem,
        [f"{level - each:.1f} dB, {'note' if noted else 'no note'}" for each, noted in found],
    )
    blurred = [noted for each, noted in found if level - each > 3]
    assert len(blurred) >= 2 and all(blurred)
