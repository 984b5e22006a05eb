"""Scenes of rigid bodies that sail."""

from typing import Annotated

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.contract import Parameters
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.quantities import Metres, Speed
from sarflow.stages.simulate.bodies import Bodies, Body
from sarflow.stages.simulate.ground import Ground, add_ground
from sarflow.stages.simulate.radar_errors import add_radar_errors
from sarflow.stages.simulate.scene import ground_points, ground_truth, random_phases, scene_dataset

Offset = Annotated[tuple[Metres, ...], Field(min_length=2, max_length=3)]


class _Course(Parameters):
    """A ship's own keys, which are listed before those of every body."""

    along_track_velocity: Speed = 0.0
    """Positive in the platform's direction (m/s)."""
    cross_track_velocity: Speed = 0.0
    """On the ground, positive toward the receiver's track (m/s)."""
    range_offset: Metres = 0.0
    """Range of the body's origin beyond the scene centre's (m)."""
    along_track_offset: Metres = 0.0
    """Offset of that origin from the scene centre along track (m)."""
    points: tuple[Offset, ...] = Field(((0.0, 0.0),), min_length=1, max_length=10_000)
    """Each scatterer's [along, across] or [along, across, up] from that origin (m). A `shape` replaces them."""
    amplitude: float = Field(1.0, ge=0, le=1e12)
    """Amplitude of each scatterer; 0 leaves the body out."""


class Ship(Body, _Course):
    """One rigid body at slow time 0."""


class ShipScene(Ground, Ship):
    other_ships: tuple[Ship, ...] = ()
    """Further bodies, as tables with the same keys."""


def ship_scene(radar: xr.Dataset, parameters: ShipScene) -> xr.Dataset:
    """Rigid bodies of point scatterers with random phases, each moving on the ground as p + v t.

    They may also brake, turn, rock, vibrate and fade, as in `mover_scene`.

    Returns the scene: scatterers in m and m/s, and on `target` the true values for each body's centroid.
    """
    geometry = Geometry.of(radar)
    ships = [ship for ship in (parameters, *parameters.other_ships) if ship.amplitude > 0]
    origins = [ground_points(geometry, ship.range_offset, ship.along_track_offset) for ship in ships]
    bodies = Bodies.place(
        geometry,
        ships,
        np.reshape(origins, (-1, 3)),
        velocity=geometry.vector(
            [ship.along_track_velocity for ship in ships], [ship.cross_track_velocity for ship in ships]
        ),
        acceleration=geometry.vector([ship.along_track_acceleration for ship in ships], 0.0),
        offsets=[_offsets(geometry, ship) for ship in ships],
    )
    owner = bodies.owner
    generator = parameters.generator()
    amplitude = np.array([ship.amplitude for ship in ships])[owner] * bodies.weight
    scene = scene_dataset(
        parameters,
        radar,
        bodies.position,
        amplitude * random_phases(generator, len(owner)),
        velocity=bodies.velocity[owner],
        acceleration=bodies.acceleration[owner],
        owner=owner,
        targets=ground_truth(radar, geometry, *bodies.centroid_states()),
    )
    bodies.add_histories(scene, generator)
    add_radar_errors(scene, parameters, geometry, generator)
    add_ground(scene, parameters, radar, generator)
    return scene


def _offsets(geometry: Geometry, ship: Ship) -> NDArray:
    """The ship's `points` in xyz."""
    along, across, up = np.transpose([(*point, 0.0)[:3] for point in ship.points])
    return geometry.vector(along, across) + np.outer(up, [0, 0, 1])
