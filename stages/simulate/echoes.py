"""The one simulator: echoes of point scatterers for any transmitter and receiver tracks."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.antenna import two_way_gain
from sarflow.stages.contract import stage
from sarflow.stages.echo import SAMPLE_DIMS, axis_step, middle_frequency, sample_dim
from sarflow.stages.geometry import antenna_positions, half_path
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.kernels.simulation import add_chirps, add_noise, add_tones
from sarflow.stages.labels import label

_PAIRS_AT_ONCE = 2**18  # of a scatterer and a pulse
_SIMULATOR_ONLY = ("samples_per_point", "positions_unknown", "antenna_heading", "antenna_squint_sine")


@stage(whole=(*SAMPLE_DIMS, "channel", "xyz"), reads_truth=True)
def simulate(radar: xr.Dataset, scene: xr.Dataset) -> xr.Dataset:
    """Echoes from exact stop-and-go geometry, with the antenna's pattern and white noise.

    R is half the path from transmitter to scatterer to receiver. A scatterer of amplitude A gives
    A exp(j pi chirp_rate (fast_time - 2 R / c)^2) exp(-j 4 pi carrier_frequency R / c) while the chirp
    lasts, or A exp(-j 4 pi frequency (R - reference_range) / c). With `step_interval`, each frequency has
    its own time.

    Returns the echo dataset on ((channel,) pulse, fast_time or frequency). It holds nothing of the truth.
    """
    dim = sample_dim(radar)
    axis, time = radar[dim].values, radar["slow_time"].values[:, None]
    transmitter, receivers = antenna_positions(radar)
    attributes = radar.attrs
    samples = np.zeros((len(receivers), len(time), len(axis)), np.complex64)
    stepped = "step_interval" in attributes
    if stepped:
        time = time[:, None] + attributes["step_interval"] * np.arange(len(axis))[:, None]
    batch = max(1, _PAIRS_AT_ONCE // time.size)
    for first in range(0, scene.sizes["scatterer"], batch):
        some = slice(first, first + batch)
        track, amplitude = _tracks(scene, some, time), scene["amplitude"].values[some, None]
        for channel, receiver in zip(samples, receivers, strict=True):
            if stepped:
                ranges = (
                    half_path(track, transmitter[:, None], receiver[:, None])
                    - radar["reference_range"].values[:, None]
                )
                channel += np.tensordot(
                    amplitude[:, 0], phasor(-4 * np.pi * axis * ranges / SPEED_OF_LIGHT), 1
                )
                continue
            ranges = half_path(track, transmitter, receiver) - radar["reference_range"].values
            gains = amplitude * np.ones(ranges.shape)
            if "antenna_length" in attributes:
                carrier = middle_frequency(radar)
                size = attributes["antenna_length"] * carrier / SPEED_OF_LIGHT
                heading = np.array(attributes["antenna_heading"])
                gains *= two_way_gain(track, receiver, heading, attributes["antenna_squint_sine"], size)
            if dim == "fast_time":
                chirp = (attributes[name] for name in ("carrier_frequency", "chirp_rate", "pulse_duration"))
                add_chirps(channel, ranges, gains, axis[0], axis_step(axis), *chirp)
            else:
                add_tones(channel, ranges, gains, axis[0], axis_step(axis))
    if scene.attrs["noise_variance"] > 0:
        add_noise(samples, radar["pulse_number"].values, scene.attrs["noise_variance"], scene.attrs["seed"])

    hidden = ["tx_position", "rx_position"] * ("positions_unknown" in attributes)
    echo = radar.drop_vars(["pulse_number", *hidden])
    echo["echo"] = (
        (("channel", "pulse", dim), samples) if "channel" in radar.dims else (("pulse", dim), samples[0])
    )
    echo.attrs = {name: value for name, value in attributes.items() if name not in _SIMULATOR_ONLY}
    return label(echo)


def _tracks(scene: xr.Dataset, some: slice, time: NDArray) -> NDArray:
    """Positions (scatterer, ..., xyz) at the times (..., 1): turned about the pivot, if any, and translated."""
    position, velocity, acceleration = (
        np.expand_dims(scene[name].values[some], tuple(range(1, time.ndim)))
        for name in ("position", "velocity", "acceleration")
    )
    track = position + velocity * time + acceleration * (time**2 / 2)
    if "turn" in scene.attrs:
        (rate, gain), arm = scene.attrs["turn"], position - scene.attrs["pivot"]
        swing = (arm[..., 0] + 1j * arm[..., 1]) * np.expm1(1j * (rate * time + gain * time**2 / 2))[..., 0]
        track[..., 0] += swing.real
        track[..., 1] += swing.imag
    return track
