import numpy as np
import pytest
from scipy import fft

from sarflow.stages.kernels.polynomial_fourier import Grid, grid_peak, polynomial_fourier


def cubic_chirp(time, coefficients):
    return np.exp(1j * np.pi * np.polyval([*coefficients[::-1], 0], time))


def test_without_higher_terms_it_is_the_dft():
    signal = np.random.default_rng(0).standard_normal(32).view(complex)
    coefficients = np.outer(2 * fft.fftfreq(16), [1, 0, 0])
    np.testing.assert_allclose(polynomial_fourier(signal, np.arange(16), coefficients), fft.fft(signal))


@pytest.mark.parametrize("start", [-0.6, -0.1, 0.4])
def test_a_chirp_on_the_grid_is_found_exactly(start):
    time = start + np.arange(481) / 400
    found = grid_peak(
        cubic_chirp(time, [123.456, -41.3, -1.6]), time, Grid(-400, 100, 0.1), Grid(-15, 15, 0.1)
    )
    np.testing.assert_allclose(found, [123.456, -41.3, -1.6], atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_it_equals_the_exhaustive_search(seed):
    generator = np.random.default_rng(seed)
    time = np.arange(64) / 50 - generator.choice([0.63, 0.2])
    # The cubic term may lie outside the grid, whose maximum is then on its edge.
    signal = cubic_chirp(time, generator.uniform([-20, -4, -2.5], [20, 4, 2.5])) * np.kaiser(64, seed % 3)
    signal += 0.2 * (seed % 4) * generator.standard_normal(128).view(complex)
    cells = np.array([(a2, a3) for a2 in np.arange(-10, 11) * 0.5 for a3 in np.arange(-5, 6) * 0.4])
    heights = [np.abs(fft.fft(signal * cubic_chirp(time, [0, *-cell]), 2**15)).max() for cell in cells]

    found = grid_peak(signal, time, Grid(-5, 5, 0.5), Grid(-2, 2, 0.4))
    np.testing.assert_allclose(found[1:], cells[np.argmax(heights)], atol=1e-9)
    assert abs(polynomial_fourier(signal, time, found)) >= max(heights) * (1 - 1e-9)
