import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sarflow.stages.kernels.backprojection import Plane, Pulses, backproject_plane

COUNT = 64
BAND = np.arange(-COUNT // 4, COUNT // 4)


def half_path(points, pulses):
    ends = (pulses.transmitter, pulses.receiver)
    return sum(np.linalg.norm(points[..., None, :] - end, axis=-1) for end in ends) / 2


def random_pulses(distance, wavelength, spacing, rows=12, bistatic=False):
    """Periodic noise that fills half the band, and its spectra."""
    generator = np.random.default_rng(0)
    spectra = generator.standard_normal((rows, 2 * len(BAND))).view(complex)
    samples = spectra @ np.exp(2j * np.pi * np.outer(BAND, np.arange(COUNT)) / COUNT)
    receiver = distance * np.array([0.1, -0.8, 0.6]) + np.outer(
        np.linspace(-1, 1, rows), [distance / 20, 0, 0]
    )
    transmitter = receiver[::-1] * [-3, 2, 4] if bistatic else receiver
    origin = distance + generator.uniform(-9, 9, rows) * spacing
    weights = np.exp(2j * np.pi * generator.random(rows))
    scales = spacing, 2 * spacing, 4 * np.pi / wavelength
    return Pulses(
        samples.astype(np.complex64), origin, transmitter, receiver, weights, *scales, True
    ), spectra


def direct_sum(pulses, spectra, plane):
    points = plane.point(*np.indices(plane.shape))
    points[..., 2] += 0 if plane.heights is None else plane.heights
    offsets = half_path(points, pulses) - pulses.origin
    wavenumbers = pulses.wavenumber + 2 * np.pi * BAND / (COUNT * pulses.spacing)
    return (np.exp(1j * offsets[..., None] * wavenumbers) * spectra).sum(axis=-1) @ pulses.weights


def tilted_plane(step, shape):
    down, across = step * np.array([[0.6, 0.8, 0.1], [0.9, -0.5, 0]])
    return Plane(-(shape[0] * down + shape[1] * across) / 2, down, across, shape)


def error_db(found, expected):
    return 20 * np.log10(np.linalg.norm(found - expected) / np.linalg.norm(expected))


@pytest.mark.parametrize("bistatic", [False, True])
@pytest.mark.parametrize(
    ("distance", "wavelength", "spacing", "step"),
    [
        pytest.param(1e4, 0.03, 0.12, 0.05, id="airborne"),
        pytest.param(0.3, 0.004, 0.02, 0.02, id="antenna-over-the-grid"),
        pytest.param(9e5, 0.03, 0.5, 2.0, id="orbit"),
        pytest.param(9e5, 0.008, 0.1, 300.0, id="coarse-pixels-many-periods"),
    ],
)
def test_matches_the_direct_sum(distance, wavelength, spacing, step, bistatic):
    pulses, spectra = random_pulses(distance, wavelength, spacing, bistatic=bistatic)
    plane = tilted_plane(step, (45, 67))
    assert error_db(backproject_plane(pulses, plane), direct_sum(pulses, spectra, plane)) < -53


@pytest.mark.parametrize("bistatic", [False, True])
@pytest.mark.parametrize("periodic", [False, True])
def test_rough_terrain_matches_the_direct_sum(periodic, bistatic):
    pulses, spectra = random_pulses(1e4, 0.03, 0.5, bistatic=bistatic)
    pulses = replace(pulses, periodic=periodic, origin=half_path(np.zeros(3), pulses) - 16)
    heights = np.random.default_rng(1).uniform(0, 3, (45, 67)) + np.linspace(-5, 5, 67)
    plane = tilted_plane(0.05, heights.shape).draped(heights)
    expected = direct_sum(pulses, spectra, plane)
    assert error_db(backproject_plane(pulses, plane), expected) < -53
    part = slice(30, 40), slice(50, None)
    assert error_db(backproject_plane(pulses, plane.part(*part)), expected[part]) < -53


@given(rows=st.integers(1, 40), columns=st.integers(1, 70), step=st.floats(0.01, 30))
def test_any_shape_and_step(rows, columns, step):
    pulses, spectra = random_pulses(500, 0.05, 0.3, rows=5)
    plane = tilted_plane(step, (rows, columns))
    error = np.abs(backproject_plane(pulses, plane) - direct_sum(pulses, spectra, plane)).max()
    assert error < 0.01 * np.linalg.norm(spectra)


def test_profiles_that_do_not_repeat_end():
    pulses, spectra = random_pulses(1000, 0.03, 0.5, rows=1)
    plane = tilted_plane(2.0, (90, 50))
    image = backproject_plane(replace(pulses, periodic=False), plane)
    sample = (half_path(plane.point(*np.indices(plane.shape)), pulses) - pulses.origin)[
        ..., 0
    ] / pulses.spacing
    inside, outside = (sample > 8) & (sample < COUNT - 9), (sample < -9) | (sample > COUNT + 8)
    assert inside.any() and outside.any() and not image[outside].any()
    assert error_db(image[inside], direct_sum(pulses, spectra, plane)[inside]) < -53


def test_memory_does_not_hold_all_upsampled_pulses():
    pulses, _ = random_pulses(1000, 0.03, 0.5, rows=20_000)
    plane = tilted_plane(10.0, (4, 4))
    backproject_plane(pulses, plane)
    tracemalloc.start()
    backproject_plane(pulses, plane)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * pulses.samples.nbytes  # upsampled, they take 5 times as much
