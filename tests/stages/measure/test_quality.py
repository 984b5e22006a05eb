import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from sarflow.stages.errors import InputError
from sarflow.stages.kernels.quality import contrast, entropy, point_response
from sarflow.stages.measure.quality import measure, measure_chips


def test_entropy_and_contrast_of_equal_pixels():
    image = np.zeros((10, 10), np.complex64)
    image[0, :4] = 1e-30j
    assert entropy(image) == pytest.approx(np.log(4))
    assert contrast(image) == pytest.approx(np.sqrt(100 / 4 - 1))


@given(step=st.floats(0.1, 0.8), shift=st.floats(-0.5, 0.5), carrier=st.floats(-0.5, 0.5))
def test_a_sinc_on_any_carrier(step, shift, carrier):
    index = np.arange(-200, 200)
    response = point_response(np.sinc((index + shift) * step) * np.exp(2j * np.pi * carrier * index), step)
    assert response.width == pytest.approx(0.8859, abs=0.003)
    assert response[1:] == pytest.approx((-13.26, -10.16), abs=0.05)


def test_a_sinc_on_a_sweeping_carrier():
    index = np.arange(-200, 200) + 0.3
    response = point_response(np.sinc(index * 0.6) * np.exp(0.15j * index**2), 0.6)
    assert response == pytest.approx((0.886, -13.26, -10.16), abs=0.03)


def test_a_short_cut_has_no_islr():
    response = point_response(np.sinc(np.arange(-20, 21) / 4))
    assert np.isnan(response.islr) and response.pslr == pytest.approx(-13.26, abs=0.05)


@pytest.mark.parametrize("dims", [("y", "x"), ("range", "cross_range")])
def test_measure_names_its_axes(dims):
    first, second = np.arange(-60, 60.0), np.arange(-30, 30, 0.25)
    pixels = np.outer(np.sinc((first - 7) / 3), np.sinc(second + 2))
    result = measure(xr.Dataset({"image": (dims, pixels)}, dict(zip(dims, (first, second), strict=True))))
    assert [result[f"peak_{dim}"] for dim in dims] == [7, -2]
    assert [float(result[f"{dim}_width"]) for dim in dims] == pytest.approx([3 * 0.886, 0.886], rel=0.005)
    assert all({"units", "long_name"} <= set(each.attrs) for each in result.values())


@pytest.mark.parametrize("shape", [(1, 1), (8, 8)])
def test_an_empty_image_measures_nan(shape):
    assert measure(xr.Dataset({"image": (("y", "x"), np.zeros(shape, complex))})).to_array().isnull().all()


@pytest.mark.parametrize("stage", [measure, measure_chips])
def test_other_inputs_are_refused(stage):
    with pytest.raises(InputError, match="this stage needs"):
        stage(xr.Dataset())
