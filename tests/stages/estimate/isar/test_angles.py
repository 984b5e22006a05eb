"""With known angles nothing is estimated, and the image is in metres."""

import numpy as np
import pytest
from isar_scenes import from_step, turned
from scipy.io import loadmat

import sarflow
from sarflow.stages.errors import InputError
from sarflow.stages.estimate.isar.rotation import KNOWN

POINTS = np.array([[0.5, 0.9], [-0.8, -0.3], [0.2, -0.7]])  # cross-range and range, brightest first
FREQUENCY = 8e9 + 40e6 * np.arange(48)
EVEN = np.linspace(-0.1, 0.1, 64)
TURNS = {
    "even": (EVEN, 0),
    "falling": (EVEN[::-1], 0),
    "uneven": (EVEN + 2 * EVEN**2, 0),
    "through 360 degrees": (EVEN % (2 * np.pi), 0),
    "far from 0": (EVEN + 1, 1),
}


def imaged(angles, settings=None, *, seen=None, centre=0.0, **keys):
    seen = angles if seen is None else seen
    ranges = centre + POINTS @ [np.sin(seen), np.cos(seen)]
    samples = np.tensordot(
        [1, 0.7, 0.5], np.exp(-4j * np.pi * ranges[..., None] * FREQUENCY / 299_792_458), 1
    )
    echo = sarflow.echo(
        samples, "pulse,frequency", start_frequency=8e9, frequency_step=40e6, aspect_angle=angles, **keys
    )
    return from_step("rotating-isar", "echo", echo, "image", "still_image", settings=settings)


def brightest(done):
    pixels = abs(done["image"]["image"])
    top = pixels.isel(pixels.argmax(...))
    return [top["cross_range"].item(), top["range"].item(), top.item()]


@pytest.mark.parametrize("name", TURNS)
def test_a_point_lies_at_its_place_in_metres(name):
    angles, shown = TURNS[name]
    done = imaged(angles, seen=angles - shown)
    assert brightest(done) == pytest.approx([*POINTS[0], 1], abs=0.04)
    assert done["image"]["cross_range"].attrs["units"] == "m" and "notes" not in done["image"].attrs
    assert done["estimate"].attrs["notes"][0] == KNOWN and done["estimate"]["flag"].item() == ""


@pytest.mark.parametrize("method", ["paper", "scatterers"])
def test_no_method_estimates_and_times_give_the_rate(method):
    found = imaged(EVEN[::-1], {"estimate.method": method}, prf=63)["estimate"]
    assert (
        found["angular_velocity"].item() == pytest.approx(0.2) and found["angular_velocity_std"].item() == 0
    )


def test_a_centre_that_is_not_at_range_zero_is_found():
    done = imaged(np.linspace(-0.4, 0.4, 160), centre=0.45)
    assert done["estimate"]["rotation_centre"].item() == pytest.approx(0.45, abs=0.01)
    assert brightest(done) == pytest.approx([0.5, 1.35, 1], abs=0.1)


def test_noise_is_no_target_but_is_imaged_in_metres():
    noise = turned({"scene.scatterers": 0}, "echo")["echo"]
    done = from_step("rotating-isar", "echo", noise.assign(aspect_angle=noise["slow_time"] / 20), "image")
    assert done["estimate"].sizes["target"] == 0 and done["image"]["cross_range"].attrs["units"] == "m"


def test_angles_that_never_change_are_refused():
    with pytest.raises(InputError, match="same on every pulse"):
        imaged(np.zeros(16))


def test_an_airliner_from_a_solver_has_its_true_scale(data):
    samples = loadmat(data / "ozdemir/Esairbus.mat")["Es"]
    echo = sarflow.echo(
        samples, "frequency,pulse", start_frequency=3.97e9, frequency_step=1.875e6, aspect_step=5.68e-4
    )
    image = from_step("rotating-isar", "echo", echo, "image")["image"]
    extents = [image[dim].size * float(image[dim][1] - image[dim][0]) for dim in ("range", "cross_range")]
    assert extents == pytest.approx([80, 66], abs=0.1)
