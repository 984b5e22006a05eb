"""Simulated echoes for tests of single stages."""

import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from sarflow.catalogs.recipe import Recipe
from sarflow.stages.echo import validate_echo
from sarflow.stages.prepare.compress import compress
from sarflow.stages.simulate.echoes import simulate
from sarflow.stages.simulate.formation import FormationRadar, FormationScene, formation_radar, formation_scene
from sarflow.stages.simulate.movers import ManyMovers, MoverScene, Point, mover_scene, movers_scene
from sarflow.stages.simulate.radar import AirborneRadar, airborne_radar
from sarflow.stages.simulate.ships import ShipScene, ship_scene
from sarflow.stages.simulate.turntable import FixedRadar, RotatingScene, fixed_radar, rotating_scene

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


BISTATIC_RADAR = {
    "carrier_frequency": 3e9,
    "bandwidth": 30e6,
    "pulse_duration": 1.333e-6,
    "prf": 300,
    "pulses": 400,
    "samples": 192,
    "speed": 150,
    "slant_range": 10_000,
    "height": 3000,
    "transmitter_position": (0, -19_975, 1000),
}
SIX_POINTS = [(-20, -15), (0, -15), (20, -15), (-10, 0), (10, 0), (0, 30)]
FIVE_MOVERS = [
    dict(zip(Point.model_fields, values, strict=True))
    for values in [
        (0, 0, 15, 10, 5, 1),
        (6, 0, -22, -8, 2, 0.56),
        (-5, 0, 33, 15, -3, 0.32),
        (3, 0, -9, 4, -4, 0.18),
        (120, 0, 25, -12, 1, 0.1),
    ]
]


def profiles_of(scene_stage, scene, radar):
    """The range profiles and the truth of a scene before an airborne radar."""
    platform = airborne_radar(AirborneRadar(**radar))
    truth = scene_stage(platform, scene)
    return compress(simulate(platform, truth)), truth


def ship_profiles(along=15, across=3, radar=None, **scene):
    ships = ShipScene(along_track_velocity=along, cross_track_velocity=across, **scene)
    return profiles_of(ship_scene, ships, BISTATIC_RADAR | (radar or {}))


def many_profiles(radar=None, **scene):
    return profiles_of(movers_scene, ManyMovers(**scene), PAPER_RADAR | (radar or {}))


FORMATION = {
    "carrier_frequency": 5.3e9,
    "bandwidth": 20e6,
    "domain": "frequency",
    "samples": 16,
    "prf": 1400,
    "pulses": 1008,
    "speed": 7000,
    "height": 800e3,
    "slant_range": 892.66e3,
}


def formation_profiles(along=30, radar=None, **scene):
    formation = formation_radar(FormationRadar(**FORMATION | (radar or {})))
    truth = formation_scene(formation, FormationScene(along_track_velocity=along, **scene))
    return compress(simulate(formation, truth)), truth


ISAR_RADAR = {
    "carrier_frequency": 9.25e9,
    "bandwidth": 500e6,
    "samples": 64,
    "prf": 100,
    "pulses": 100,
    "slant_range": 20e3,
}
TURNTABLE_RADAR = {
    "carrier_frequency": 34.255e9,
    "bandwidth": 512e6,
    "samples": 256,
    "prf": 50e3 / 256,
    "pulses": 128,
    "slant_range": 1e3,
    "stepped": True,
}


def turning_profiles(radar=None, **scene):
    fixed = fixed_radar(FixedRadar(**ISAR_RADAR | (radar or {})))
    truth = rotating_scene(
        fixed, RotatingScene(**{"angular_velocity": "3 deg/s", "acceleration_ratio": 0.5} | scene)
    )
    return compress(simulate(fixed, truth)), truth


class _Counted(BackendArray):
    def __init__(self, values):
        self.values = values
        self.shape = values.shape
        self.dtype = values.dtype
        self.reads = []

    def __getitem__(self, key):
        part = self.values[key.tuple]
        self.reads.append(part.size)
        return part.copy()


def counted(profiles):
    """The profiles with their samples unread, as a store gives them, and a list of the size of each read."""
    samples = _Counted(profiles["echo"].values)
    echo = xr.Variable(profiles["echo"].dims, indexing.LazilyIndexedArray(samples))
    return profiles.assign(echo=echo), samples.reads


def in_memory(recipe, settings=None, *wanted, given=None):
    """Each step's dataset, computed with no store. `given` holds steps that are already done."""
    done = dict(given or {})
    for step in Recipe.load(recipe).with_settings(settings or {}).steps(wanted=wanted):
        if step.name not in done:
            done[step.name] = step.stage.load()([done[name] for name in step.inputs], step.parameters())
    return done


# The recipe `gmti`, small enough to be quick.
SMALL_GMTI = {
    "radar.samples": 32,
    "radar.pulses": 256,
    "scene.range_offset": -20,
    "scene.snr_db": 32,
    "scene.movers": [
        {"range_offset": 15, "along_track_offset": -30, "radial_velocity": -13, "amplitude": 0.7}
    ],
    "detect.max_radial_velocity": 20,
    "detect.max_along_track_velocity": 20,
}


def gmti(settings=None, *wanted, given=None):
    return in_memory("gmti", SMALL_GMTI | (settings or {}), *wanted, given=given)
