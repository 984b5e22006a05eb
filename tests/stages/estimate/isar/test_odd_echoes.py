"""Echoes at the edge of what is allowed give a finite image, without a warning."""

import numpy as np
import pytest
import xarray as xr
from isar_scenes import from_step, turned

from sarflow.stages.echo import validate_echo

SMALL = {"radar.pulses": 32, "radar.samples": 16, "scene.scatterers": 3, "scene.length": 2, "scene.width": 4}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def scaled(factor):
    return lambda echo: echo.assign(echo=echo["echo"] * factor(echo["pulse"]))


ODDITIES = {
    "8 by 8": lambda echo: echo.isel(pulse=slice(8), frequency=slice(8)),
    "odd sizes": lambda echo: echo.isel(pulse=slice(31), frequency=slice(15)),
    "two channels": lambda echo: echo.assign(echo=xr.concat([echo["echo"]] * 2, "channel")),
    "staggered": lambda echo: echo.assign_coords(
        slow_time=echo["slow_time"] + 0.004 * np.sin(echo["pulse"] ** 2)
    ),
    "a long gap": lambda echo: echo.isel(pulse=np.r_[:8, 26:32]),
    "constant": lambda echo: echo.assign(echo=xr.ones_like(echo["echo"])),
    "one live pulse": scaled(lambda pulse: pulse == 5),
    "three live pulses": scaled(lambda pulse: pulse < 3),
    "faint": scaled(lambda pulse: 1e-12),
    "strong": scaled(lambda pulse: 1e12),
}


@pytest.mark.parametrize("recipe", ["rotating-isar", pytest.param("ship-isar", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ODDITIES)
def test_an_odd_echo_is_imaged(recipe, name):
    echo = ODDITIES[name](turned(SMALL | {"scene.radial_velocity": 3}, "echo")["echo"])
    last = ["image", "animation"] if recipe == "ship-isar" else ["image"]
    pixels = from_step(recipe, "echo", validate_echo(echo), *last)["image"]["image"]
    assert np.isfinite(pixels).all() and pixels.any()
