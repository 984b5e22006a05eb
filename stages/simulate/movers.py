"""Scenes of points and vehicles that move on the ground, beside still points and clutter."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import ConfigDict, Field

from sarflow.stages.contract import Parameters
from sarflow.stages.errors import InputError
from sarflow.stages.limits import MAX_SCATTERERS
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.quantities import Acceleration, Decibels, Metres, Speed
from sarflow.stages.simulate.bodies import Bodies, Body
from sarflow.stages.simulate.ground import Ground, add_ground
from sarflow.stages.simulate.radar_errors import add_radar_errors
from sarflow.stages.simulate.scene import (
    CLUTTER,
    ground_points,
    ground_truth,
    random_phases,
    recorded_offsets,
    scene_dataset,
)

_FASTEST_DRAWN = 40.0  # m/s, radially


class Point(Parameters):
    """One point target at slow time 0."""

    range_offset: Metres = 0.0
    """Range beyond the scene centre's (m)."""
    along_track_offset: Metres = 0.0
    """Offset from the scene centre along track (m)."""
    radial_velocity: Speed = 0.0
    """Positive toward the radar (m/s)."""
    along_track_velocity: Speed = 0.0
    """Positive in the platform's direction (m/s)."""
    radial_acceleration: Acceleration = 0.0
    """Positive toward the radar, apart from turning (m/s^2)."""
    amplitude: float = Field(1.0, ge=0, le=1e12)
    """Amplitude of its echo; 0 leaves it out."""


class Mover(Body, Point):
    """A point or a vehicle at slow time 0."""

    model_config = ConfigDict(from_attributes=True)  # so that a Point serves as one


class Background(Ground):
    """Still points and clutter."""

    still_points: tuple[Point, ...] = ()
    """Further points, as tables with `range_offset`, `along_track_offset` and `amplitude`."""
    clutter_points: int = Field(0, ge=0, le=MAX_SCATTERERS)
    """Number of random still scatterers over the swath."""
    clutter_db: Decibels = Field(0.0, le=200)
    """Their total power, relative to a point of amplitude 1 (dB)."""


class MoverScene(Background, Mover):
    """One mover before a background."""


def mover_scene(radar: xr.Dataset, parameters: MoverScene) -> xr.Dataset:
    """One point or vehicle that moves on the ground as p + v t + a t^2 / 2, and a background.

    In a turn at the rate w, v t becomes the integral of v turned by w t. Rocking, vibration and sway are
    sinusoids of random phase.

    Returns the scene: scatterers in m, m/s and m/s^2, and the true values of the estimates on `target`.
    They are those of the centroid, with its turning, and without its rocking and vibration.
    """
    return points_scene(radar, parameters, [parameters], parameters.generator())


def points_scene(
    radar: xr.Dataset, background: Background, movers: Sequence[Point], generator: np.random.Generator
) -> xr.Dataset:
    """The scene in which each mover and each still point is a target of its own, with a random phase."""
    geometry = Geometry.of(radar)
    points = [
        Mover.model_validate(each) for each in (*movers, *background.still_points) if each.amplitude > 0
    ]

    def given(name: str) -> NDArray:
        return np.array([getattr(point, name) for point in points], float)

    origins = ground_points(geometry, given("range_offset"), given("along_track_offset"))
    sight = geometry.sight(origins)

    def on_ground(along: NDArray, radial: NDArray) -> NDArray:
        return geometry.vector(along, (radial - along * (sight @ geometry.along)) / (sight @ geometry.across))

    bodies = Bodies.place(
        geometry,
        points,
        origins,
        velocity=on_ground(given("along_track_velocity"), given("radial_velocity")),
        acceleration=on_ground(given("along_track_acceleration"), given("radial_acceleration")),
    )
    owner = bodies.owner
    amplitude = given("amplitude")[owner] * bodies.weight * random_phases(generator, len(owner))

    count = background.clutter_points
    clutter, speckle = np.empty((0, 3)), np.empty(0)
    if count:
        offsets = generator.uniform(*recorded_offsets(radar, geometry), count)
        clutter = ground_points(
            geometry, offsets, background.clutter_length * generator.uniform(-0.5, 0.5, count)
        )
        scale = np.sqrt(10 ** (background.clutter_db / 10) / (2 * count))
        speckle = scale * generator.standard_normal(2 * count).view(complex)
    scene = scene_dataset(
        background,
        radar,
        np.vstack([bodies.position, clutter]),
        np.concatenate([amplitude, speckle]),
        velocity=np.vstack([bodies.velocity[owner], 0 * clutter]),
        acceleration=np.vstack([bodies.acceleration[owner], 0 * clutter]),
        owner=np.concatenate([owner, np.full(count, CLUTTER)]),
        targets=ground_truth(radar, geometry, *bodies.centroid_states()),
    )
    bodies.add_histories(scene, generator)
    add_radar_errors(scene, background, geometry, generator)
    add_ground(scene, background, radar, generator)
    return scene


class ManyMovers(Background):
    """Movers that are listed, and more that are drawn at random."""

    movers: tuple[Mover, ...] = ()
    """Tables with a mover's keys of `mover_scene`, such as `range_offset`, `radial_velocity` and `shape`."""
    random_movers: int = Field(0, ge=0, le=10_000)
    """Movers drawn evenly over the swath: 5 to 40 m/s radially either way, +-20 m/s along track, +-5 m/s^2."""
    random_spread_db: Decibels = Field(20.0, ge=0, le=200)
    """Their power is drawn evenly from this span below that of amplitude 1 (dB)."""


def movers_scene(radar: xr.Dataset, parameters: ManyMovers) -> xr.Dataset:
    """Any number of points or vehicles that move as in `mover_scene`, and a background."""
    generator = parameters.generator()
    near, far = recorded_offsets(radar, Geometry.of(radar))
    margin = min(_FASTEST_DRAWN * float(np.ptp(radar["slow_time"].values)) / 2, (far - near) / 4)
    drawn = [
        Mover(
            range_offset=generator.uniform(near + margin, far - margin),
            radial_velocity=generator.uniform(5, _FASTEST_DRAWN) * generator.choice([-1, 1]),
            along_track_velocity=generator.uniform(-20, 20),
            radial_acceleration=generator.uniform(-5, 5),
            amplitude=10 ** (-generator.uniform(0, parameters.random_spread_db) / 20),
        )
        for _ in range(parameters.random_movers)
    ]
    return points_scene(radar, parameters, [*parameters.movers, *drawn], generator)


class GmtiScene(ManyMovers, Mover):
    """One mover, and any others, on dense ground."""

    snr_db: Decibels = Field(30.0, ge=-200, le=200)
    """Integrated SNR in one channel of a point of amplitude 1 at the beam's peak (dB)."""
    scr_db: Decibels | None = Field(None, ge=-100, le=100)
    """That point's signal-to-clutter ratio after focusing (dB). It sets the SNR to `scr_db` + `cnr_db`."""


def gmti_scene(radar: xr.Dataset, parameters: GmtiScene) -> xr.Dataset:
    """Movers on the ground, with their SNR stated for one channel.

    It is `movers_scene`, with one more mover whose keys stand at the top level.
    """
    snr_db = parameters.snr_db
    if parameters.scr_db is not None:
        if parameters.cnr_db is None:
            raise InputError("'scr_db' is the mover's power over the ground's. Give 'cnr_db' too.")
        snr_db = parameters.scr_db + parameters.cnr_db
    in_all_channels = snr_db + 10 * np.log10(radar.sizes.get("channel", 1))
    changes = {"snr_db": in_all_channels, "movers": (parameters, *parameters.movers)}
    return movers_scene(radar, parameters.model_copy(update=changes))
