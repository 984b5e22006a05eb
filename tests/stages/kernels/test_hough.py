import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sarflow.stages.kernels.hough import hough_plane, refine_line

TIMES = np.linspace(-0.2, 1, 24)


def ridge(offset, slope):
    apart = (np.arange(100) - (offset + slope * TIMES)[:, None] + 50) % 100 - 50
    return np.exp(-(apart**2) / 8)


@given(st.floats(0, 99), st.floats(-18, 18))
def test_a_line_is_found_between_cells_even_where_it_wraps(offset, slope):
    image, slopes = ridge(offset, slope), np.arange(-20.0, 21, 2)
    plane = hough_plane(image, TIMES, slopes)
    row, column = np.unravel_index(plane.argmax(), plane.shape)
    found_offset, found_slope, along = refine_line(image, TIMES, column, slopes[row], 2.0)
    assert (found_offset - offset + 50) % 100 - 50 == pytest.approx(0, abs=0.01)
    assert found_slope == pytest.approx(slope, abs=0.01)
    np.testing.assert_allclose(along, 1, atol=2e-3)


def test_one_pixel_votes_once_for_each_slope():
    image = np.zeros((3, 10))
    image[2, 7] = 3
    plane = hough_plane(image, np.arange(3), np.array([-2, 0, 1]))
    np.testing.assert_array_equal(plane, np.eye(10)[[1, 7, 5]])
