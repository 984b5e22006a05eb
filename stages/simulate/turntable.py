"""A fixed radar, and a target that turns before it."""

from typing import Literal

import numpy as np
import xarray as xr
from pydantic import Field

from sarflow.stages.quantities import (
    Acceleration,
    Angle,
    AngularSpeed,
    DecibelsOrInfinite,
    Metres,
    PerSecond,
    Speed,
)
from sarflow.stages.simulate.radar import Waveform, radar_dataset
from sarflow.stages.simulate.scene import Scene, random_phases, scene_dataset

_BASE, _HEIGHT = 2.5, 1.5  # m, of the tetrahedron


class FixedRadar(Waveform):
    """A radar that looks along +y at the origin. Slow time 0 is the first pulse."""

    domain: Literal["fast_time", "frequency"] = "frequency"
    """Frequency samples, or raw chirp echoes."""
    slant_range: Metres = Field(gt=0)
    """Range to the origin (m)."""
    elevation: Angle = Field(0.0, ge=0, lt=np.pi / 2)
    """Angle of the radar above the plane of rotation (rad)."""
    stepped: bool = False
    """Send the frequencies one after another, filling the time between pulses."""


def fixed_radar(parameters: FixedRadar) -> xr.Dataset:
    """A radar at rest, whose echo will hold no positions, as ISAR data do not.

    Returns its position (pulse, xyz) in m, slow time in s from the first pulse, and the sample axis.
    """
    place = parameters.slant_range * np.array(
        [0, -np.cos(parameters.elevation), np.sin(parameters.elevation)]
    )
    track = np.tile(place, (parameters.pulses, 1))
    radar = radar_dataset(parameters, track, track, np.zeros(3))
    radar["slow_time"] = radar["slow_time"].copy(data=np.arange(parameters.pulses) / parameters.prf)
    if parameters.stepped and "frequency" in radar.dims:
        radar.attrs["step_interval"] = 1 / (parameters.prf * radar.sizes["frequency"])
    return radar.assign_attrs(positions_unknown=1)


class RotatingScene(Scene):
    shape: Literal["random", "tetrahedron"] = "random"
    """Random points, or four reflectors with a 2.5 m base and a height of 1.5 m."""
    scatterers: int = Field(40, ge=0, le=100_000)
    """Number of random points, each of amplitude 1."""
    length: Metres = Field(16.0, gt=0)
    """Their span in range (m)."""
    width: Metres = Field(12.0, gt=0)
    """Their span in cross-range (m)."""
    aspect: Angle = 0.0
    """Angle by which the shape is turned at slow time 0 (rad)."""
    angular_velocity: AngularSpeed = Field(gt=0)
    """Rate of turn at slow time 0 (rad/s)."""
    acceleration_ratio: PerSecond = 0.0
    """Angular acceleration over that rate (1/s)."""
    rotation_centre: Metres = 0.0
    """Range of the centre of rotation beyond the reference range (m)."""
    radial_velocity: Speed = 0.0
    """Translation toward the radar (m/s)."""
    radial_acceleration: Acceleration = 0.0
    """Its acceleration (m/s^2)."""
    snr_db: DecibelsOrInfinite = Field(np.inf, ge=-200)
    """Mean power of the echo over the noise variance, for one sample (dB); inf gives no noise."""


def rotating_scene(radar: xr.Dataset, parameters: RotatingScene) -> xr.Dataset:
    """A rigid target that turns from x toward y by angular_velocity (t + acceleration_ratio t^2 / 2).

    x is cross-range and y is range. Returns the scene: scatterers in m, and the true rotation on `target`.
    """
    generator = parameters.generator()
    if parameters.shape == "random":
        body = generator.uniform(-0.5, 0.5, (parameters.scatterers, 3)) * [
            parameters.width,
            parameters.length,
            0,
        ]
    else:
        corners = _BASE / np.sqrt(3) * np.exp(2j * np.pi * np.arange(3) / 3)
        body = np.vstack([np.column_stack([corners.real, corners.imag, np.zeros(3)]), [0, 0, _HEIGHT]])
    turned = (body[:, 0] + 1j * body[:, 1]) * np.exp(1j * parameters.aspect)
    pivot, toward = np.array([0, parameters.rotation_centre, 0]), np.array([0, -1.0, 0])
    rate, ratio = parameters.angular_velocity, parameters.acceleration_ratio
    truth = {"angular_velocity": rate, "angular_acceleration": rate * ratio, "acceleration_ratio": ratio}
    gain = 10 * np.log10(radar.attrs["samples_per_point"] / max(1, len(body)))
    scene = scene_dataset(
        parameters.model_copy(update={"snr_db": parameters.snr_db + gain}),
        radar,
        np.column_stack([turned.real, turned.imag, body[:, 2]]) + pivot,
        random_phases(generator, len(body)),
        velocity=parameters.radial_velocity * toward,
        acceleration=parameters.radial_acceleration * toward,
        owner=0,
        targets={name: [value] for name, value in truth.items()},
    )
    return scene.assign_attrs(pivot=pivot.tolist(), turn=[rate, rate * ratio])
