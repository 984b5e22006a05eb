"""Errors of the radar that its echo dataset does not record: sway, a range offset and channel phases."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.errors import InputError
from sarflow.stages.labels import label
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.quantities import Angle, Decibels, Metres, Seconds
from sarflow.stages.simulate.scene import Scene

_USUAL_SWAY_PERIOD = 1.5  # apertures
_RIPPLE_CYCLES = 2  # across the band


class RadarErrors(Scene):
    """A scene whose radar is not quite as it is recorded."""

    track_sway: Metres = Field(0.0, ge=0)
    """Rms of a sinusoidal sway of each moving antenna along its line of sight, which the track omits (m)."""
    track_sway_period: Seconds | None = Field(None, ge=1e-9)
    """Period of that sway (s); by default 1.5 apertures."""
    reference_range_error: Metres = 0.0
    """The recorded `reference_range` less the true one, so that all seems this much farther (m)."""
    channel_phase_errors: tuple[Angle, ...] = ()
    """A phase that each receive channel adds to its echo (rad)."""
    channel_gain_rms: Decibels = Field(0.0, ge=0, le=60)
    """Rms of a gain that is drawn for each channel (dB)."""
    channel_phase_rms: Angle = Field(0.0, ge=0)
    """Rms of a phase that is drawn for each channel (rad)."""
    channel_delay_rms: float = Field(0.0, ge=0, le=100)
    """Rms of a delay that is drawn for each channel, in range cells."""
    channel_ripple_rms: Angle = Field(0.0, ge=0, le=1)
    """Rms of a phase ripple that is drawn for each channel, with two cycles across the band (rad)."""


def add_radar_errors(
    scene: xr.Dataset, errors: RadarErrors, geometry: Geometry, generator: np.random.Generator
) -> None:
    """Give the scene those errors that are not 0, for `simulate` to apply."""
    if errors.track_sway:
        time = geometry.time
        period = errors.track_sway_period or _USUAL_SWAY_PERIOD * np.ptp(time)
        sway = np.sqrt(2) * errors.track_sway * np.sin(2 * np.pi * (time / period + generator.random()))
        outward = geometry.stations - geometry.centre
        outward /= np.linalg.norm(outward, axis=1, keepdims=True)
        moving = [np.ptp(track, axis=0).any() for track in (geometry.transmitter, geometry.receiver[0])]
        outward[np.logical_not(moving)] = 0
        scene["tx_sway"] = (("pulse", "xyz"), np.outer(sway, outward[0]))
        scene["rx_sway"] = (("pulse", "xyz"), np.outer(sway, outward[1]))
        label(
            scene,
            tx_sway=("m", "true position of the transmitter less the recorded one"),
            rx_sway=("m", "true position of the receivers less the recorded one"),
        )
    if errors.reference_range_error:
        scene["reference_range_error"] = errors.reference_range_error
        label(scene, reference_range_error=("m", "recorded reference range less the true one"))
    if phases := errors.channel_phase_errors:
        if len(phases) != len(geometry.receiver):
            raise InputError(
                f"'channel_phase_errors' has {len(phases)} phases, but the radar's channels number "
                f"{len(geometry.receiver)}. Give one phase for each."
            )
        scene["channel_phase_error"] = ("channel", np.array(phases))
        label(scene, channel_phase_error=("rad", "phase that the channel adds"))
    _add_mismatch(scene, errors, len(geometry.receiver), generator)


def _add_mismatch(
    scene: xr.Dataset, errors: RadarErrors, channels: int, generator: np.random.Generator
) -> None:
    sizes = errors.channel_gain_rms, errors.channel_phase_rms, errors.channel_delay_rms
    if not any(sizes) and not errors.channel_ripple_rms:
        return
    gain_db, phase, delay = (size * generator.standard_normal(channels) for size in sizes)
    scene["channel_gain"] = "channel", 10 ** (gain_db / 20) * np.exp(1j * phase)
    scene["channel_delay"] = "channel", delay
    ripple = errors.channel_ripple_rms * generator.standard_normal(2 * channels).view(complex)
    scene["channel_ripple"] = "channel", ripple
    label(
        scene,
        channel_gain=("1", "complex gain of the channel"),
        channel_delay=("1", "delay of the channel, in range cells"),
        channel_ripple=("rad", "complex amplitude of the channel's phase ripple"),
    )


def channel_transfer(scene: xr.Dataset, band: NDArray) -> NDArray:
    """Each channel's transfer function (channel, frequency). `band` runs from -1/2 to 1/2 across the band."""
    gain, delay, ripple = (
        scene.variables[f"channel_{name}"].values[:, None] for name in ("gain", "delay", "ripple")
    )
    wave = (ripple * np.exp(2j * np.pi * _RIPPLE_CYCLES * band)).real
    return (gain * np.exp(1j * (wave - 2 * np.pi * delay * band))).astype(np.complex64)
