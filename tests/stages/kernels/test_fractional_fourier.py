import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, special

from sarflow.stages.kernels.fractional_fourier import find_chirp, fractional_fourier

ORDERS = st.floats(-4, 4)


def axis(count):
    return (np.arange(count) - count // 2) / np.sqrt(count)


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(2 * count).view(complex)


@pytest.mark.parametrize("count", [64, 65])
def test_whole_orders_are_the_identity_and_the_dft(count):
    signal = noise(count)
    spectrum = fft.fftshift(fft.fft(fft.ifftshift(signal), norm="ortho"))
    np.testing.assert_allclose(fractional_fourier(signal, [0, 1, 4]), [signal, spectrum, signal], atol=1e-5)


@given(ORDERS)
def test_it_is_unitary(order):
    matrix = np.array([fractional_fourier(each, order) for each in np.eye(21)])
    np.testing.assert_allclose(matrix @ matrix.conj().T, np.eye(21), atol=1e-5)


@given(ORDERS, ORDERS)
def test_orders_add(first, second):
    time = axis(256)
    signal = np.exp(-2 * (time - 1.5) ** 2 + 2j * np.pi * (time + 0.3 * time**2))
    twice = fractional_fourier(fractional_fourier(signal, first), second)
    np.testing.assert_allclose(twice, fractional_fourier(signal, first + second), atol=1e-5)


@given(ORDERS, st.integers(0, 12), st.sampled_from([128, 129]))
def test_hermite_gauss_functions_are_its_eigenfunctions(order, degree, count):
    mode = special.eval_hermite(degree, np.sqrt(2 * np.pi) * axis(count)) * np.exp(-np.pi * axis(count) ** 2)
    mode /= np.abs(mode).max()
    expected = np.exp(-0.5j * np.pi * order * degree) * mode
    np.testing.assert_allclose(fractional_fourier(mode, order), expected, atol=1e-5)


def test_a_chirp_focuses_at_its_order_and_position():
    time, orders = axis(1024), np.arange(0.5, 1.5, 0.01)
    angle = 1.3 * np.pi / 2
    signal = np.exp(-((time / 5) ** 2) + 1j * np.pi * (4 * time - time**2 / np.tan(angle)))
    heights = np.abs(fractional_fourier(signal, orders))
    row, column = np.unravel_index(heights.argmax(), heights.shape)
    assert orders[row] == pytest.approx(1.3)
    assert time[column] == pytest.approx(2 * np.sin(angle), abs=1 / 64)


@pytest.mark.parametrize(
    ("count", "prf", "frequency", "rate", "span"),
    [
        (1008, 1400, 0, -1939, (-2100, -1800)),
        (1008, 1400, 690.3, -1939, (-2500, 0)),
        (1008, 1400, -333.3, -1939, (-1939, -1939)),
        (481, 400, -199.1, -41.36, (-430, 100)),
        (480, 400, 77.7, -420.2, (-430, 100)),
        (33, 10, 1.234, 0.77, (-2, 2)),
    ],
)
def test_a_chirp_is_found_to_a_small_part_of_the_resolution(count, prf, frequency, rate, span):
    time, duration = (np.arange(count) - (count - 1) / 2) / prf, count / prf
    found = find_chirp(np.exp(2j * np.pi * (frequency * time + rate * time**2 / 2)), prf, span)
    assert found[0] == pytest.approx(frequency, abs=2e-3 / duration)
    assert found[1] == pytest.approx(rate, abs=5e-3 / duration**2)


@pytest.mark.slow
def test_the_rate_reaches_the_cramer_rao_bound():
    time, snr = (np.arange(1008) - 503.5) / 1400, 1000
    chirp = np.exp(1j * np.pi * (800 * time - 1939 * time**2))
    errors = [
        find_chirp(chirp + noise(1008, seed) * np.sqrt(504 / snr), 1400, (-2100, -1800))[1] + 1939
        for seed in range(300)
    ]
    bound = 1 / (np.pi * np.std(time**2) * np.sqrt(2 * snr))
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(bound, rel=0.12)
