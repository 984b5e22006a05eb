"""Patches of measured ground, and movers added to them on exact geometry.

For how often they are found: python tests/measured_clutter.py DATA_FOLDER
"""

import itertools
import sys
import tomllib
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr
from scenes import in_memory

import sarflow
from sarflow.pipeline.readers.gotcha import read_gotcha
from sarflow.stages.echo import validate_echo
from sarflow.stages.model.gates import range_gates
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.model.profiles import Profiles
from sarflow.stages.prepare.compress import compress

GOTCHA_PRF = 100.0  # Hz. The files have no times; this one gives the aircraft 105 m/s
RADARSAT_CENTROID = -7056.0  # Hz
RADARSAT_ANTENNA = 15.0  # m
RADARSAT = Path(__file__).parents[1] / "examples/radarsat1.toml"


@cache
def _gotcha(data):
    """A car park, over one degree of the circle."""
    echo = read_gotcha(sorted((data / "gotcha").glob("*.mat"))[:1])
    time = (np.arange(echo.sizes["pulse"]) - echo.sizes["pulse"] // 2) / GOTCHA_PRF
    return compress(validate_echo(echo.assign_coords(slow_time=("pulse", time))))


@cache
def _radarsat(data):
    keys = tomllib.loads(RADARSAT.read_text())["input"]
    with xr.open_dataset(data / "radarsat1_english_bay/CDdata1.mat", engine="sarflow", **keys) as echo:
        return sarflow.apply("compress", echo.isel(pulse=slice(512, 1024)))


def patch(data, name, place):
    """Some gates of `gotcha` or `radarsat1`, at a `place` from 0 to 1 across the swath."""
    if name == "gotcha":
        first = int(place * (424 - 192))
        return range_gates(_gotcha(data), first, first + 192)
    first = 700 + int(place * (650 - 128))  # where the whole chirp was recorded
    part = range_gates(_radarsat(data), first, first + 128)
    geometry, slant_range = Geometry.of(part), float(part["range"].mean())
    sine = RADARSAT_CENTROID * 299_792_458 / part.attrs["carrier_frequency"] / (2 * geometry.speed)
    along = (geometry.stations[1] - geometry.centre) @ geometry.along + sine * slant_range
    centre = geometry.point(along, geometry.across_offset(slant_range, along))
    return part.assign_attrs(scene_centre=centre.tolist(), antenna_length=RADARSAT_ANTENNA)


def with_mover(profiles, scr_db, radial, along):
    """A point abreast of the centre, in the middle gate, so far over the mean clutter after focusing."""
    geometry, data = Geometry.of(profiles), Profiles.of(profiles)
    middle = len(geometry.time) // 2
    slant_range = float(profiles["range"].mean() + profiles["reference_range"][middle])
    point = geometry.point(0.0, geometry.across_offset(slant_range))
    sight = geometry.sight(point)
    velocity = geometry.vector(along, (radial - along * sight @ geometry.along) / (sight @ geometry.across))
    gain = geometry.gain(point + np.outer(geometry.time, velocity), 4 * np.pi / data.wavenumber)
    energy = 10 ** (scr_db / 10) * float((np.abs(profiles["echo"]) ** 2).mean())
    weights = gain * np.sqrt(energy / (gain**2).sum()) + 0j
    truth = {"slant_range": slant_range, "radial_velocity": radial, "along_track_velocity": along}
    return data.plus(geometry.history(point, velocity), weights).to_dataset(profiles), truth


def trial(data, name, recipe, scr_db, place):
    """Whether the added mover is found, whether it is confidently wrong, and the other movers that have no flag."""
    generator = np.random.default_rng([round(100 * place), scr_db])
    radial = generator.uniform(3, 8) * generator.choice([-1, 1])
    profiles, truth = with_mover(patch(data, name, place), scr_db, radial, generator.uniform(-8, 8))
    step = "detect" if recipe == "gmti" else "estimate"
    settings = {f"{step}.max_radial_velocity": 10, f"{step}.max_along_track_velocity": 10}
    rows = in_memory(recipe, settings, "estimate", given={"radar": None, "scene": None, "echo": profiles})[
        "estimate"
    ]
    rows = rows.isel(target=~rows["still"].values)
    cell = 299_792_458 / (2 * profiles.attrs["bandwidth"])
    near = abs(rows["slant_range"].values - truth.pop("slant_range")) < cell
    unflagged = rows["flag"].values == ""
    errors = [
        abs(rows[name] - value) / np.hypot(rows[f"{name}_std"], rows[f"{name}_systematic"])
        for name, value in truth.items()
    ]
    wrong = (np.array(errors) > 5).any(axis=0)
    return (near & ~wrong).any(), (near & wrong & unflagged).any(), (~near & unflagged).sum()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    places = np.linspace(0, 1, 4)
    print(
        f"| Clutter | Recipe | SCR (dB) | Found, of {len(places)} | Confidently wrong | Other unflagged movers |"
    )
    print("|---|---|---|---|---|---|")
    for name, recipe, scr_db in itertools.product(
        ("gotcha", "radarsat1"), ("gmti", "multi-mover"), range(15, 40, 5)
    ):
        counts = np.sum([trial(Path(sys.argv[1]), name, recipe, scr_db, place) for place in places], axis=0)
        print(f"| {name} | {recipe} | {scr_db} | {' | '.join(map(str, counts))} |", flush=True)
