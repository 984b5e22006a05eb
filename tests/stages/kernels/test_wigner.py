import numpy as np
import pytest

from sarflow.stages.kernels import wigner


def chirp(count, frequency, slope):
    place = np.arange(count) - (count - 1) / 2
    return np.exp(1j * np.pi * (2 * frequency * place + slope * place**2)), place


@pytest.mark.parametrize(("count", "bins"), [(40, 48), (41, 45)])
def test_the_distribution_is_its_defining_sum(count, bins):
    signal = np.random.default_rng(0).standard_normal(2 * count).view(complex)
    window, expected = wigner.lag_window(9.0, count), np.zeros((count, bins), complex)
    for instant in range(count):
        reach = min(instant, count - 1 - instant, len(window) - 1)
        for lag in range(-reach, reach + 1):
            product = signal[instant + lag] * signal[instant - lag].conj() * np.exp(-2 * (lag / 9.0) ** 2)
            expected[instant] += product * np.exp(-2j * np.pi * lag * np.arange(bins) / bins)
    np.testing.assert_allclose(
        wigner.wigner_ville(signal, window, np.arange(count), bins), expected, atol=1e-4
    )


def test_a_line_that_wraps_gives_one_peak_as_high_as_the_exact_sum():
    count, bins, frequency, slope = 201, 1024, 0.484375, 1e-3
    signal, place = chirp(count, frequency, slope)
    window, slopes = wigner.lag_window(45.0, count), np.linspace(0, 2e-3, 41)
    sums = wigner.radon(wigner.wigner_ville(signal, window, np.arange(count), bins), place, slopes * 2 * bins)
    assert wigner.local_peaks(sums, sums.max() / 2).tolist() == [[20, frequency * 2 * bins]]
    assert sums.max() == pytest.approx(wigner.radon_peak(np.ones(count, complex), window)[2], rel=0.01)


def test_the_peak_is_found_off_the_grid():
    frequency, slope, _ = wigner.radon_peak(chirp(301, 7e-4, -1.3e-5)[0], wigner.lag_window(60.0, 301))
    assert (frequency, slope) == pytest.approx((7e-4, -1.3e-5), rel=1e-3)


def test_a_cross_term_at_the_hop_rate_still_cancels():
    count, hop = 4000, 10
    signal = chirp(count, 0.1, 0)[0] + chirp(count, 0.1 + 1 / hop, 0)[0]
    instants = wigner.spread_instants(count, count // hop)
    sums = wigner.wigner_ville(signal, wigner.lag_window(100.0, count), instants, 400).sum(axis=0)
    assert abs(sums[120]) < 0.2 * sums[80]
