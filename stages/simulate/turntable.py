"""A fixed radar, and a target that turns before it."""

from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.quantities import (
    Acceleration,
    Angle,
    AngularSpeed,
    Decibels,
    DecibelsOrInfinite,
    Metres,
    PerSecond,
    Speed,
)
from sarflow.stages.simulate.isar_faults import PulseFaults, add_displacement, add_pulse_faults
from sarflow.stages.simulate.radar import Waveform, radar_dataset
from sarflow.stages.simulate.scene import random_phases, scene_dataset

_BASE, _HEIGHT = 2.5, 1.5  # m, of the tetrahedron
_STILL_POINTS = 60
_BLADES, _POINTS_A_BLADE = 3, 6
_BLADE_LENGTH = 0.9  # m
_SPIN = 2 * np.pi * 19.3  # rad/s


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


class RotatingScene(PulseFaults):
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
    radial_jerk: float = 0.0
    """The rate of change of that acceleration (m/s^3)."""
    jerk_ratio: float = 0.0
    """Angular jerk over the rate of turn (1/s^2)."""
    persistence: Angle | None = Field(None, gt=0)
    """Each point fades as a Gaussian of this half-power width in angle, about a random angle (rad)."""
    late_echo: Metres = Field(0.0, ge=0)
    """Every third point's echo comes up to this much late, as from a duct (m)."""
    propeller_db: Decibels | None = Field(None, le=100)
    """Power of a three-bladed propeller at the near end, over the body's (dB)."""
    background_db: Decibels | None = Field(None, le=100)
    """Power of 60 still points about the target, over the body's (dB)."""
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
    if parameters.radial_velocity or parameters.radial_acceleration:
        truth |= {name: getattr(parameters, name) for name in ("radial_velocity", "radial_acceleration")}
    gain = 10 * np.log10(radar.attrs["samples_per_point"] / max(1, len(body)))
    position = np.column_stack([turned.real, turned.imag, body[:, 2]])
    amplitude = random_phases(generator, len(body))
    unsteady = _unsteady(radar["slow_time"].values, parameters, position, generator)
    if unsteady:
        position, sizes, displacement, fading = unsteady
        amplitude = np.append(amplitude, random_phases(generator, len(sizes) - len(body))) * sizes
    scene = scene_dataset(
        parameters.model_copy(update={"snr_db": parameters.snr_db + gain}),
        radar,
        position + pivot,
        amplitude,
        velocity=parameters.radial_velocity * toward,
        acceleration=parameters.radial_acceleration * toward,
        owner=0,
        targets={name: [value] for name, value in truth.items()},
    )
    if unsteady:
        add_displacement(scene, radar, displacement, fading)
    add_pulse_faults(scene, radar, parameters, generator)
    return scene.assign_attrs(pivot=pivot.tolist(), turn=[rate, rate * ratio])


def _unsteady(
    time: NDArray, scene: RotatingScene, body: NDArray, generator: np.random.Generator
) -> tuple[NDArray, NDArray, NDArray, NDArray] | None:
    """All points about the pivot, their sizes, and on each pulse their departure from a steady turn and their fading.

    None if the body's points are all there is, and are steady.
    """
    levels = (scene.propeller_db, scene.background_db, scene.persistence)
    if levels == (None, None, None) and not (scene.radial_jerk or scene.jerk_ratio or scene.late_echo):
        return None
    steady = scene.angular_velocity * (time + scene.acceleration_ratio * time**2 / 2)
    angle = steady + scene.angular_velocity * scene.jerk_ratio * time**3 / 6
    flat = body[:, 0] + 1j * body[:, 1]  # x + j y
    sizes = np.ones(len(body))
    own = np.outer(flat, np.ones(len(time)))  # in the body's frame
    late = scene.late_echo * generator.random(len(body)) * (np.arange(len(body)) % 3 == 0)
    fading = np.ones(own.shape)
    if scene.persistence:
        away = angle - generator.uniform(angle.min(), angle.max(), (len(body), 1))
        fading = 0.5 ** (2 * (away / scene.persistence) ** 2)
    if scene.propeller_db is not None:
        radii = np.repeat(np.linspace(0.3, 1, _POINTS_A_BLADE) * _BLADE_LENGTH, _BLADES)[:, None]
        spin = _SPIN * time + 2 * np.pi * np.arange(len(radii))[:, None] / _BLADES
        # Its shaft lies at 45 degrees to the line of sight. A blade's height changes no range, and is left out.
        own = np.vstack([own, -0.5j * scene.length + radii * np.cos(spin) * np.exp(0.25j * np.pi)])
        sizes = np.append(sizes, np.full(len(radii), _size(scene.propeller_db, len(body), len(radii))))
    tracks = own * np.exp(1j * angle) - 1j * scene.radial_jerk * time**3 / 6
    tracks[: len(body)] += 1j * late[:, None]
    if scene.background_db is not None:
        room = generator.uniform(-0.55, 0.55, (_STILL_POINTS, 1)) * 1j * scene.length
        drift = scene.radial_velocity * time + scene.radial_acceleration * time**2 / 2
        tracks = np.vstack([tracks, room + 1j * drift])  # which undoes the target's
        sizes = np.append(sizes, np.full(_STILL_POINTS, _size(scene.background_db, len(body), _STILL_POINTS)))
    first = np.append(flat, tracks[len(body) :, 0])
    departure = tracks - np.outer(first, np.exp(1j * steady))
    others = len(first) - len(body)
    return (
        np.column_stack([first.real, first.imag, np.pad(body[:, 2], (0, others))]),
        sizes,
        np.stack([departure.real, departure.imag, np.zeros(departure.shape)], axis=-1),
        np.pad(fading, ((0, others), (0, 0)), constant_values=1),
    )


def _size(level_db: float, body_points: int, points: int) -> float:
    """The amplitude of each of so many points, which together have this power over the body's."""
    return float(np.sqrt(10 ** (level_db / 10) * max(1, body_points) / points))
