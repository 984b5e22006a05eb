from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from sarflow.stages.kernels import factorised_plan
from sarflow.stages.kernels.backprojection import Plane, Pulses
from sarflow.stages.kernels.factorised import add_look
from sarflow.stages.kernels.factorised_plan import Signal, plan_looks

PULSES = 150
BAND = np.arange(-24, 24)
COUNT = 70
ALONG = np.linspace(-1, 1, PULSES)


def line(length, x=0.0, y=-4330.0, z=2500.0, bow=0.0):
    return np.column_stack([x + length / 2 * ALONG, y + 0 * ALONG, z + bow * ALONG**2])


def grid(step, turn=0.0, shape=(100, 120)):
    down, across = step * np.array([[-np.sin(turn), np.cos(turn), 0], [np.cos(turn), np.sin(turn), 0]])
    return Plane(-(shape[0] * down + shape[1] * across) / 2, down, across, shape)


def hill(plane, height):
    rows, columns = np.indices(plane.shape)
    return plane.draped(height * np.exp(-((rows - 40) ** 2 + (columns - 70) ** 2) / 30**2))


CIRCLE = np.column_stack([866 * np.cos(3.1 * ALONG), 866 * np.sin(3.1 * ALONG), 500 + 0 * ALONG])
JITTER = np.random.default_rng(0).normal(0, 0.5, (PULSES, 3))
# transmitter, receiver, plane, carrier frequency, bandwidth
SCENES = {
    "broadside": (line(312), None, grid(0.2), 9.6e9, 6e8),
    "turned grid": (line(312), None, grid(0.2, 0.8), 9.6e9, 6e8),
    "squint": (line(312, x=5000), None, grid(0.2), 9.6e9, 6e8),
    "fixed transmitter": (line(0, 3000, -2000, 500), line(312), grid(0.2), 9.6e9, 6e8),
    "jitter": (line(312) + JITTER, None, grid(0.2), 9.6e9, 6e8),
    "hill": (line(312), None, hill(grid(0.2), 8), 9.6e9, 6e8),
    "hill and bow": (line(312, bow=0.3), None, hill(grid(0.2), 4), 9.6e9, 6e8),
    "near field": (line(20, y=-40, z=30), None, grid(0.15), 6e9, 5e8),
    "circle": (CIRCLE, None, grid(0.04), 1.3e9, 3e8),
    "ultra-wide band": (line(1000, y=-1000, z=700), None, grid(1.0), 6e7, 7e7),
    "under the track": (line(20, y=0, z=30), None, grid(0.1), 3e9, 5e8),
    "orbit": (line(2e4, y=-5e5, z=6e5), None, grid(0.5), 9.6e9, 3e8),
    "hovering": (line(0), None, grid(0.2), 9.6e9, 6e8),
    "one row": (line(312), None, grid(0.2, shape=(1, 3000)), 9.6e9, 6e8),
}


@pytest.fixture(autouse=True)
def factorise_small_images(monkeypatch):
    monkeypatch.setattr(factorised_plan, "_LOOK_COST", 0)
    monkeypatch.setattr(factorised_plan, "_EXACT_COST", 1e3)


def half_paths(points, transmitter, receiver):
    return sum(np.linalg.norm(points[..., None, :] - end, axis=-1) for end in (transmitter, receiver)) / 2


def error_db(scene, wanted_db):
    """Of noise that fills the band, against the direct sum, on the rim and on pixels inside it."""
    transmitter, receiver, plane, carrier, bandwidth = SCENES[scene]
    receiver = transmitter if receiver is None else receiver
    generator = np.random.default_rng(0)
    spectra = np.zeros((PULSES, COUNT), complex)
    spectra[:, BAND] = generator.standard_normal((PULSES, 2 * len(BAND))).view(complex)
    resolution = 1.5e8 / bandwidth
    spacing = resolution * len(BAND) / COUNT
    wavenumber = 4 * np.pi * carrier / 3e8
    origin = half_paths(np.zeros(3), transmitter, receiver) + generator.uniform(-9, 9, PULSES)
    weights = np.exp(2j * np.pi * generator.random(PULSES))
    rows = {
        "samples": fft.ifft(spectra, norm="forward").astype(np.complex64),
        "origin": origin,
        "transmitter": transmitter,
        "receiver": receiver,
        "weights": weights,
    }
    pulses = Pulses(**rows, spacing=spacing, resolution=resolution, wavenumber=wavenumber, periodic=True)
    signal = Signal(wavenumber, np.pi / resolution, 10 ** (wanted_db / 20))
    image = np.zeros(plane.shape, np.complex64)
    for run, look in plan_looks(plane, transmitter, receiver, signal):
        assert look is not None
        blocks = [{name: each[part] for name, each in rows.items()} for part in np.array_split(run, 3)]
        add_look(image, plane, look, [replace(pulses, **block) for block in blocks])

    corners = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]) * np.subtract(plane.shape, 1)[:, None]
    pixels = tuple(np.hstack([corners, generator.integers(plane.shape, size=(60, 2)).T]))
    points = plane.point(*pixels)
    points[:, 2] += 0 if plane.heights is None else plane.heights[pixels]
    offsets = half_paths(points, transmitter, receiver) - origin
    wavenumbers = wavenumber + 2 * np.pi * BAND / (COUNT * spacing)
    expected = (np.exp(1j * offsets[..., None] * wavenumbers) * spectra[:, BAND]).sum(axis=-1) @ weights
    return 20 * np.log10(np.linalg.norm(image[pixels] - expected) / np.linalg.norm(expected))


@pytest.mark.parametrize("scene", SCENES)
def test_any_track_matches_the_direct_sum(scene):
    assert error_db(scene, -50) < -50


@pytest.mark.parametrize("wanted_db", [-20, -35, -65])
@pytest.mark.parametrize("scene", ["broadside", "near field"])
def test_the_error_is_what_was_asked_for(scene, wanted_db):
    assert wanted_db - 10 < error_db(scene, wanted_db) < wanted_db


def test_pixels_far_coarser_than_the_resolution_are_summed_exactly(monkeypatch):
    monkeypatch.undo()
    signal = Signal(400, 12, 0.003)
    track = line(312)
    assert plan_looks(grid(20, shape=(300, 300)), track, track, signal) == [(range(PULSES), None)]
    assert plan_looks(grid(0.2, shape=(300, 300)), track, track, signal)[0][1] is not None
