"""Simulated radars: an echo dataset that has everything but its samples."""

from typing import Annotated, Literal, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy import fft

from sarflow.stages.contract import Parameters
from sarflow.stages.echo import check_chirp
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.labels import label
from sarflow.stages.limits import MAX_AXIS, MAX_SAMPLES
from sarflow.stages.model.geometry import Geometry, half_path
from sarflow.stages.quantities import Acceleration, Angle, Hertz, Metres, Seconds, Speed


class Waveform(Parameters):
    """What is sent and how it is sampled."""

    carrier_frequency: Hertz = Field(ge=1e6, le=1e15)
    """Centre of the band (Hz)."""
    bandwidth: Hertz = Field(gt=0)
    """Width of the band (Hz)."""
    prf: Hertz = Field(gt=0)
    """Pulses each second (Hz)."""
    pulses: int = Field(ge=8, le=MAX_AXIS)
    """Number of pulses."""
    domain: Literal["fast_time", "frequency"] = "fast_time"
    """Raw chirp echoes, or frequency samples referenced to the scene centre."""
    pulse_duration: Seconds = Field(5e-6, gt=0)
    """Length of the chirp (s)."""
    chirp: Literal["up", "down"] = "up"
    """Direction of the sweep."""
    sample_rate: Hertz | None = Field(None, gt=0)
    """Complex samples each second (Hz); by default twice the bandwidth."""
    swath: Metres = Field(500.0, gt=0)
    """Span of range about the scene centre whose echoes are recorded whole (m)."""
    samples: int | None = Field(None, ge=2, le=MAX_AXIS)
    """Samples in each pulse; by default enough for the swath."""

    @model_validator(mode="after")
    def _band_is_positive(self) -> Self:
        if self.bandwidth >= 2 * self.carrier_frequency:
            raise ValueError("'bandwidth' must be less than twice 'carrier_frequency'")
        return self

    def slow_time(self) -> NDArray:
        return (np.arange(self.pulses) - (self.pulses - 1) / 2) / self.prf


def radar_dataset(waveform: Waveform, transmitter: NDArray, receiver: NDArray, centre: NDArray) -> xr.Dataset:
    """The radar with these tracks: transmitter (pulse, 3), receiver ((channel,) pulse, 3), in m.

    Its attribute `samples_per_point` counts the samples that one point's echo fills, over all pulses and
    channels: the factor between the SNR of one sample and the integrated SNR.
    """
    to_centre = half_path(centre, transmitter, receiver).reshape(-1, waveform.pulses)
    attributes: dict[str, object] = {"scene_centre": centre.tolist()}
    if waveform.domain == "fast_time":
        rate = waveform.sample_rate or 2 * waveform.bandwidth
        span = waveform.pulse_duration + 2 * (waveform.swath + np.ptp(to_centre)) / SPEED_OF_LIGHT
        count = _checked(waveform.samples or span * rate, to_centre.size, round_up=not waveform.samples)
        chirp_rate = waveform.bandwidth / waveform.pulse_duration * (1 if waveform.chirp == "up" else -1)
        check_chirp(chirp_rate, waveform.pulse_duration, rate, count)
        axis = (to_centre.min() + to_centre.max()) / SPEED_OF_LIGHT + (np.arange(count) - count // 2) / rate
        reference, filled = np.zeros(waveform.pulses), waveform.pulse_duration * rate
        attributes.update(
            carrier_frequency=waveform.carrier_frequency,
            chirp_rate=chirp_rate,
            pulse_duration=waveform.pulse_duration,
        )
    else:
        cells = max(2, 2 * waveform.swath * waveform.bandwidth / SPEED_OF_LIGHT)
        count = _checked(waveform.samples or cells, to_centre.size, round_up=not waveform.samples)
        axis = waveform.carrier_frequency + (np.arange(count) - (count - 1) / 2) * waveform.bandwidth / count
        reference, filled = to_centre[0], count
    radar = xr.Dataset(
        {
            "tx_position": (("pulse", "xyz"), transmitter),
            "rx_position": (("channel", "pulse", "xyz")[-receiver.ndim :], receiver),
            "reference_range": ("pulse", reference),
            "pulse_number": ("pulse", np.arange(waveform.pulses)),
        },
        {"slow_time": ("pulse", waveform.slow_time()), waveform.domain: axis},
        attributes | {"samples_per_point": float(filled * to_centre.size)},
    )
    return label(radar, pulse_number=("1", "pulse number"))


def _checked(samples: float, rows: int, round_up: bool) -> int:
    if samples > MAX_AXIS or samples * rows > MAX_SAMPLES:
        raise InputError(
            f"{rows:,} pulses of {samples:,.0f} samples are past the limit of {MAX_SAMPLES:,} samples "
            f"({MAX_AXIS:,} a pulse). Lower 'pulses', 'samples' or 'swath', or check the units."
        )
    return fft.next_fast_len(int(np.ceil(samples))) if round_up else int(samples)


Period = Annotated[Seconds, Field(ge=1e-9)]


class AirborneRadar(Waveform):
    """A platform that flies along +x and looks toward +y. Slow time 0 is the middle of the pulses."""

    speed: Speed = Field(gt=0)
    """Speed along x (m/s)."""
    slant_range: Metres = Field(gt=0)
    """Range from the receiver to the scene centre at slow time 0 (m)."""
    height: Metres = Field(0.0, ge=0)
    """Height above the ground (m). At 0 the ground is the slant plane."""
    squint: Angle = Field(0.0, gt=-1.55, lt=1.55)
    """Angle on the ground from broadside to the scene centre, positive ahead (rad)."""
    climb_rate: Speed = 0.0
    """Speed along z (m/s)."""
    acceleration: tuple[Acceleration, Acceleration, Acceleration] = (0.0, 0.0, 0.0)
    """Acceleration in x, y and z (m/s^2)."""
    sway: tuple[Metres, Metres, Metres] = (0.0, 0.0, 0.0)
    """Amplitudes in x, y and z of sinusoids about the track, which the echo records (m)."""
    sway_period: tuple[Period, Period, Period] = (5.3, 3.0, 4.1)
    """Their periods (s)."""
    yaw: Angle = Field(0.0, gt=-1.0, lt=1.0)
    """Turn of the antenna about the vertical, positive ahead (rad). The scene centre turns with it."""
    antenna_length: Metres | None = Field(None, gt=0)
    """Length along track of the antenna (m); without it every point is lit evenly."""
    receivers: tuple[Metres, ...] = Field((), max_length=64)
    """Each receive channel's offset along x from the platform (m); without them it has one channel."""
    transmitter_position: tuple[Metres, Metres, Metres] | None = None
    """A separate transmitter's offset from the scene centre at slow time 0 (m)."""
    transmitter_velocity: tuple[Speed, Speed, Speed] = (0.0, 0.0, 0.0)
    """That transmitter's velocity (m/s)."""

    @model_validator(mode="after")
    def _reaches_the_ground(self) -> Self:
        if self.height >= self.slant_range:
            raise ValueError("'height' must be less than 'slant_range'")
        return self


def airborne_radar(parameters: AirborneRadar) -> xr.Dataset:
    """A radar on the track p(t) = (0, 0, height) + v t + a t^2 / 2, monostatic or with its own transmitter.

    A squinted beam lies on a cone about the track, and has one Doppler centroid. A yawed one lies in a vertical
    plane, and its centroid grows with the ground range.

    Returns positions (pulse, xyz) in m, slow time in s and the sample axis, as in an echo dataset.
    """
    time = parameters.slow_time()[:, None]
    velocity = np.array([parameters.speed, 0, parameters.climb_rate])
    receiver = [0, 0, parameters.height] + velocity * time + np.array(parameters.acceleration) * time**2 / 2
    ground_range = np.sqrt(parameters.slant_range**2 - parameters.height**2)
    bearing = parameters.squint + parameters.yaw
    centre = ground_range * np.array([np.sin(bearing), np.cos(bearing), 0])
    steady = receiver
    receiver = steady + parameters.sway * np.sin(2 * np.pi * time / parameters.sway_period)
    transmitter = receiver
    if parameters.transmitter_position is not None:
        transmitter = (
            centre + parameters.transmitter_position + np.array(parameters.transmitter_velocity) * time
        )
    if parameters.receivers:
        receiver = receiver + np.outer(parameters.receivers, [1, 0, 0])[:, None]
    radar = radar_dataset(parameters, transmitter, receiver, centre)
    if parameters.antenna_length:
        # The beam is fixed to the platform; a block of pulses could not tell where it points.
        along = Geometry.of(radar.assign(rx_position=(("pulse", "xyz"), steady))).along
        heading = np.cos(parameters.yaw) * along + np.sin(parameters.yaw) * np.cross(along, [0, 0, 1])
        beam = centre - [np.mean(parameters.receivers or 0), 0, parameters.height]
        radar.attrs.update(
            antenna_length=parameters.antenna_length,
            antenna_heading=heading.tolist(),
            antenna_squint_sine=float(beam @ heading / np.linalg.norm(beam)),
        )
    return radar
