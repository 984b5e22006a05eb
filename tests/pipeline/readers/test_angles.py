"""Known angles of a turning target."""

import numpy as np
import pytest
from echo_files import notes, read
from scipy import io

from sarflow.stages.errors import InputError

DEGREES = 0.5 * np.arange(-5, 5)


@pytest.fixture
def table(here):
    samples = np.ones((24, 10), complex)
    io.savemat(
        "table.mat", {"s": samples, "freq": 9e9 + 1e6 * np.arange(24), "az_deg": DEGREES, "az": 9 * DEGREES}
    )
    return "table.mat"


@pytest.mark.parametrize(
    "keys",
    [
        {"aspect_angle": "az_deg deg"},
        {"aspect_angle": np.radians(DEGREES)},
        {"aspect_angle": [f"{each} deg" for each in DEGREES]},
        {"aspect_step": "0.5 deg"},
    ],
)
def test_every_way_to_give_the_angles(table, keys):
    echo = read(table, **keys)
    np.testing.assert_allclose(echo["aspect_angle"], np.radians(DEGREES), atol=1e-12)
    assert "slow_time" not in echo and "no effect" not in notes(echo)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"aspect_angle": "az_deg"}, "has no unit"),
        ({"aspect_angle": [0, 1]}, "has 10 values"),
        ({"aspect_step": 0}, "cannot be 0"),
        ({"aspect_angle": "az", "aspect_step": 1}, "Give one of them"),
    ],
)
def test_angles_that_cannot_be_right_are_refused(table, keys, words):
    with pytest.raises(InputError, match=words):
        read(table, **keys)


def test_degrees_taken_for_radians_are_doubted(table):
    assert "Angles are in rad" in notes(read(table, aspect_angle="az"))
