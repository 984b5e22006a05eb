"""A ship that rolls, pitches and yaws before a fixed radar."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy.spatial.transform import Rotation

from sarflow.stages.labels import label
from sarflow.stages.quantities import Angle, DecibelsOrInfinite, Metres, Seconds, Speed
from sarflow.stages.simulate.bodies import Period
from sarflow.stages.simulate.isar_faults import PulseFaults, add_displacement, add_pulse_faults
from sarflow.stages.simulate.scene import random_phases, scene_dataset

_SPREAD_DB = 4.0  # of the points' amplitudes
_ON_MASTS, _ON_HOUSE = 0.25, 0.15  # shares of the points; the others line the deck's edge
_BEAM, _DECK, _HOUSE = 0.14, 0.05, 0.12  # of the length: the width, and the heights of deck and deckhouse
_MASTS = np.array([[0.2, 0.3], [-0.25, 0.2]])  # of the length: each one's place and height
_STEP = 1e-3  # s, for the derivatives of the truth


class RockingScene(PulseFaults):
    length: Metres = Field(70.0, gt=0)
    """Length of the ship (m). Its beam and its two masts are in proportion."""
    scatterers: int = Field(48, ge=0, le=10_000)
    """Number of points. Their amplitudes are log-normal, 4 dB rms, with a mean power of 1."""
    aspect: Angle = Field(0.6, ge=-2 * np.pi, le=2 * np.pi)
    """Angle from the bow to the radar (rad)."""
    rocking: tuple[Angle, Angle, Angle] = (0.05, 0.018, 0.012)
    """Peak roll, pitch and yaw, each at a random phase (rad)."""
    rocking_periods: tuple[Period, Period, Period] = (10.0, 7.0, 14.0)
    """Periods of roll, pitch and yaw (s)."""
    radial_velocity: Speed = 0.0
    """Translation toward the radar (m/s)."""
    surge: Metres = Field(0.0, ge=0)
    """Peak displacement toward the radar by the waves (m)."""
    surge_period: Seconds = Field(8.0, ge=1e-9)
    """Its period (s)."""
    snr_db: DecibelsOrInfinite = Field(np.inf, ge=-200)
    """Mean power of the echo over the noise variance, for one sample (dB); inf gives no noise."""


def rocking_scene(radar: xr.Dataset, parameters: RockingScene) -> xr.Dataset:
    """A ship of points whose roll, pitch and yaw about its waterline's middle are sinusoids.

    x is cross-range, y is range and z is up. Returns the scene: scatterers in m, and on `pulse` the true `turn_rate`
    (rad/s) of the line of sight in the ship's frame, and its `turn_ratio` (1/s), the acceleration over the rate.
    """
    generator = parameters.generator()
    points = _points(parameters.scatterers, generator) * parameters.length
    sizes = 10 ** (generator.normal(0, _SPREAD_DB, len(points)) / 20)
    phases = generator.random(4)
    time = radar["slow_time"].values
    heading = Rotation.from_euler("z", -np.pi / 2 - parameters.aspect)

    def attitude(delay: float) -> Rotation:
        cycles = (time[:, None] + delay) / parameters.rocking_periods + phases[:3]
        return heading * Rotation.from_euler("xyz", parameters.rocking * np.sin(2 * np.pi * cycles))

    level = heading.apply(points)
    sight = radar["tx_position"].values[0] / np.linalg.norm(radar["tx_position"].values[0])
    gain = 10 * np.log10(radar.attrs["samples_per_point"] / max(1, len(points)))
    scene = scene_dataset(
        parameters.model_copy(update={"snr_db": parameters.snr_db + gain}),
        radar,
        level,
        sizes * np.sqrt(len(points) / (sizes @ sizes or 1)) * random_phases(generator, len(points)),
        velocity=parameters.radial_velocity * sight,
        owner=0,
    )
    surge = parameters.surge * np.sin(2 * np.pi * (time / parameters.surge_period + phases[3]))
    rocked = np.einsum("tij,pj->pti", attitude(0).as_matrix(), points)
    add_displacement(scene, radar, rocked - level[:, None] + np.outer(surge, sight))
    add_pulse_faults(scene, radar, parameters, generator)

    before, now, after = (attitude(delay).inv().apply(sight) for delay in (-_STEP, 0, _STEP))
    early, late = (np.linalg.norm(step, axis=1) / _STEP for step in (now - before, after - now))
    scene["turn_rate"] = ("pulse", (early + late) / 2)
    scene["turn_ratio"] = ("pulse", 2 * (late - early) / np.maximum(early + late, 1e-30) / _STEP)
    return label(
        scene,
        turn_rate=("rad/s", "rate of turn of the line of sight in the ship's frame"),
        turn_ratio=("1/s", "its acceleration over that rate"),
    )


def _points(count: int, generator: np.random.Generator) -> NDArray:
    """(ahead, left, up), for a length of 1."""
    on_masts = round(_ON_MASTS * count)
    on_house = round(_ON_HOUSE * count)
    ahead = np.linspace(-0.5, 0.5, count - on_masts - on_house)
    sides = (-1.0) ** np.arange(len(ahead))
    deck = np.column_stack(
        [ahead, sides * _BEAM / 2 * np.sqrt(1 - 3.6 * ahead**2), np.full(len(ahead), _DECK)]
    )
    place, top = _MASTS[np.arange(on_masts) % 2].T
    masts = np.column_stack([place, 0 * place, _DECK + (top - _DECK) * np.linspace(1, 0.2, on_masts)])
    house = generator.uniform([-0.15, -_BEAM / 3, _DECK], [0.1, _BEAM / 3, _HOUSE], (on_house, 3))
    return np.vstack([deck, masts, house]) + generator.normal(0, 0.004, (count, 3))
