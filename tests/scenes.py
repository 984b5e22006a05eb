"""Simulated echoes for tests of single stages."""

import xarray as xr

from sarflow.stages.compress import compress
from sarflow.stages.echo import validate_echo
from sarflow.stages.simulate.echoes import simulate
from sarflow.stages.simulate.movers import MoverScene, mover_scene
from sarflow.stages.simulate.radar import AirborneRadar, airborne_radar

PAPER_RADAR = {
    "carrier_frequency": 2e9,
    "bandwidth": 30e6,
    "prf": 400,
    "pulses": 480,
    "speed": 100,
    "slant_range": 1000,
}
X_BAND_RADAR = {
    "carrier_frequency": 9.6e9,
    "bandwidth": 80e6,
    "sample_rate": 100e6,
    "pulse_duration": 3e-6,
    "chirp": "down",
    "prf": 1100,
    "pulses": 1333,
    "speed": 130,
    "slant_range": 3200,
    "height": 1500,
    "swath": 300,
}
PAPER_SCENE = {
    "radial_velocity": 15,
    "along_track_velocity": 10,
    "radial_acceleration": 5,
    "still_points": [{"range_offset": 100}],
}


def mover_echo(radar=None, **scene):
    """The echo and the truth of the paper's radar and scene, with these changes."""
    platform = airborne_radar(AirborneRadar(**PAPER_RADAR | (radar or {})))
    truth = mover_scene(platform, MoverScene(**PAPER_SCENE | scene))
    return simulate(platform, truth), truth


def mover_profiles(radar=None, **scene):
    """As `mover_echo`, compressed in range."""
    echo, truth = mover_echo(radar, **scene)
    return compress(echo), truth


def reference_profiles(data, name):
    """An independently simulated echo, compressed in range."""
    return compress(validate_echo(xr.open_zarr(data / "simulated" / f"{name}.zarr").load()))
