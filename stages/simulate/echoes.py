"""The one simulator: echoes of point scatterers for any transmitter and receiver tracks."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.echo import SAMPLE_DIMS, axis_step, middle_frequency, sample_dim
from sarflow.stages.kernels.compression import chirp_spectrum
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.kernels.simulation import add_chirps, add_noise, add_tones, dense_tones
from sarflow.stages.labels import label
from sarflow.stages.model.geometry import antenna_positions, half_path, two_way_gain
from sarflow.stages.simulate.radar_errors import channel_transfer

_PAIRS_AT_ONCE = 2**18  # of a scatterer and a pulse
_MANY_POINTS = 256
_SIMULATOR_ONLY = ("samples_per_point", "positions_unknown", "antenna_heading", "antenna_squint_sine")


@stage(whole=(*SAMPLE_DIMS, "channel", "xyz"), reads_truth=True)
def simulate(radar: xr.Dataset, scene: xr.Dataset) -> xr.Dataset:
    """Echoes from exact stop-and-go geometry, with the antenna's pattern and white noise.

    R is half the path from transmitter to scatterer to receiver. A scatterer of amplitude A gives
    A exp(j pi chirp_rate (fast_time - 2 R / c)^2) exp(-j 4 pi carrier_frequency R / c) while the chirp
    lasts, or A exp(-j 4 pi frequency (R - reference_range) / c). With `step_interval`, each frequency has
    its own time. The scene's sway, channel errors and error of the reference range are applied, and not recorded.

    Returns the echo dataset on ((channel,) pulse, fast_time or frequency). It holds nothing of the truth.
    """
    dim, attributes = sample_dim(radar), radar.attrs
    transmitter, receivers = antenna_positions(radar)
    if "track_error" in scene:
        transmitter, receivers = (
            each + scene.variables["track_error"].values.T for each in (transmitter, receivers)
        )
    if "tx_sway" in scene:
        transmitter = transmitter + scene.variables["tx_sway"].values
        receivers = receivers + scene.variables["rx_sway"].values
    moves = (
        "turn" in scene.attrs
        or "unsteady" in scene.dims
        or scene.variables["velocity"].values.any()
        or scene.variables["acceleration"].values.any()
    )
    plain = not moves and not {"antenna_length", "step_interval"} & attributes.keys()
    if plain and scene.sizes["scatterer"] > _MANY_POINTS:
        points = scene.variables["position"].values, scene.variables["amplitude"].values
        channels = [_dense_echo(radar, points, transmitter, receiver) for receiver in receivers]
    else:
        channels = [_summed_echo(radar, scene, transmitter, receiver) for receiver in receivers]
    samples = np.stack(channels) if len(channels) > 1 else channels[0][None]
    if "ground" in scene.dims:
        ground = scene.variables["ground_position"].values, scene.variables["ground_amplitude"].values
        for channel, receiver in zip(samples, receivers, strict=True):
            channel += _dense_echo(radar, ground, transmitter, receiver)
    if "channel_gain" in scene:
        samples = _mismatched(samples, radar, scene)
    if "channel_phase_error" in scene:
        samples *= phasor(scene.variables["channel_phase_error"].values)[:, None, None]
    if scene.attrs["noise_variance"] > 0:
        add_noise(
            samples,
            radar.variables["pulse_number"].values,
            scene.attrs["noise_variance"],
            scene.attrs["seed"],
        )
    if "pulse_gain" in scene:
        samples *= scene.variables["pulse_gain"].values[:, None]

    hidden = ["tx_position", "rx_position"] if "positions_unknown" in attributes else []
    variables = {
        name: each
        for name, each in radar.variables.items()
        if name not in (*radar.coords, "pulse_number", *hidden)
    }
    dims = ("channel", "pulse", dim)["channel" not in radar.dims :]
    kept = {name: value for name, value in attributes.items() if name not in _SIMULATOR_ONLY}
    variables["echo"] = xr.Variable(dims, samples[0] if len(dims) == 2 else samples)
    echo = xr.Dataset(variables, radar.coords.variables, kept)
    if "reference_range_error" in scene:
        echo = _misranged(echo, scene["reference_range_error"].item())
    return label(echo)


def _misranged(echo: xr.Dataset, error: float) -> xr.Dataset:
    """The same samples, recorded as `error` (m) farther. Raw echoes are ranged by their clock."""
    if "fast_time" in echo.dims:
        return echo.assign_coords(fast_time=echo["fast_time"].values + 2 * error / SPEED_OF_LIGHT)
    return echo.assign(reference_range=echo["reference_range"] + error)


def _mismatched(samples: NDArray, radar: xr.Dataset, scene: xr.Dataset) -> NDArray:
    """The samples (channel, pulse, sample) through each channel's transfer function."""
    count = samples.shape[-1]
    if "frequency" in radar.dims:
        return samples * channel_transfer(scene, (np.arange(count) - (count - 1) / 2) / count)[:, None]
    bandwidth = abs(radar.attrs["chirp_rate"]) * radar.attrs["pulse_duration"]
    frequencies = fft.fftfreq(2 * count, axis_step(radar.variables["fast_time"].values))
    spectra = fft.fft(samples, 2 * count) * channel_transfer(scene, frequencies / bandwidth)[:, None]
    return np.ascontiguousarray(fft.ifft(spectra)[..., :count])


def _antenna(radar: xr.Dataset) -> tuple[NDArray, float, float] | None:
    """The heading, the sine of the squint and the length in wavelengths, if the antenna has a pattern."""
    attributes = radar.attrs
    if "antenna_length" not in attributes:
        return None
    size = attributes["antenna_length"] * middle_frequency(radar) / SPEED_OF_LIGHT
    return np.array(attributes["antenna_heading"]), attributes["antenna_squint_sine"], size


def _summed_echo(radar: xr.Dataset, scene: xr.Dataset, transmitter: NDArray, receiver: NDArray) -> NDArray:
    """One channel (pulse, sample), point by point."""
    dim, attributes, reference = sample_dim(radar), radar.attrs, radar.variables["reference_range"].values
    axis, time = radar.variables[dim].values, radar.variables["slow_time"].values[:, None]
    samples = np.zeros((len(time), len(axis)), np.complex64)
    if stepped := "step_interval" in attributes:
        time = time[:, None] + attributes["step_interval"] * np.arange(len(axis))[:, None]
        transmitter, receiver, reference = transmitter[:, None], receiver[:, None], reference[:, None]
    batch = max(1, _PAIRS_AT_ONCE // time.size)
    for first in range(0, scene.sizes["scatterer"], batch):
        some = slice(first, first + batch)
        track, amplitude = _tracks(scene, some, time), scene.variables["amplitude"].values[some]
        ranges = half_path(track, transmitter, receiver) - reference
        if stepped:
            samples += np.tensordot(amplitude, phasor(-4 * np.pi * axis * ranges / SPEED_OF_LIGHT), 1)
            continue
        gains = amplitude[:, None] * np.ones(ranges.shape)
        if "unsteady" in scene.dims:
            rows, fading = _histories(scene, "fading", some)
            gains[rows] *= fading
        if antenna := _antenna(radar):
            gains *= two_way_gain(track, receiver, *antenna)
        if dim == "fast_time":
            chirp = (attributes[name] for name in ("carrier_frequency", "chirp_rate", "pulse_duration"))
            add_chirps(samples, ranges, gains, axis[0], axis_step(axis), *chirp)
        else:
            add_tones(samples, ranges, gains, axis[0], axis_step(axis))
    return samples


def _dense_echo(
    radar: xr.Dataset, points: tuple[NDArray, NDArray], transmitter: NDArray, receiver: NDArray
) -> NDArray:
    """The same for many still points, by non-uniform FFTs. Chirps come as through an ideal anti-alias filter."""
    dim, attributes = sample_dim(radar), radar.attrs
    axis, antenna = radar.variables[dim].values, _antenna(radar)
    antennas = np.stack([transmitter, receiver], axis=1)
    if dim == "frequency":
        return dense_tones(*points, antennas, radar.variables["reference_range"].values, axis, antenna)
    step = axis_step(axis)
    length = fft.next_fast_len(2 * len(axis) + int(attributes["pulse_duration"] / step))
    offsets = fft.fftshift(fft.fftfreq(length, step))
    start = axis[0] * SPEED_OF_LIGHT / 2
    spectra = dense_tones(
        *points, antennas, np.full(len(antennas), start), attributes["carrier_frequency"] + offsets, antenna
    )
    pulse = chirp_spectrum(offsets, attributes["chirp_rate"], attributes["pulse_duration"]) / step
    spectra *= (pulse * np.exp(-2j * np.pi * attributes["carrier_frequency"] * axis[0])).astype(np.complex64)
    return fft.ifft(fft.ifftshift(spectra, axes=-1), overwrite_x=True)[:, : len(axis)]


def _tracks(scene: xr.Dataset, some: slice, time: NDArray) -> NDArray:
    """Positions (scatterer, ..., xyz) at the times (..., 1): turned about the pivot, if any, and translated."""
    position, velocity, acceleration = (
        np.expand_dims(scene.variables[name].values[some], tuple(range(1, time.ndim)))
        for name in ("position", "velocity", "acceleration")
    )
    track = position + velocity * time + acceleration * (time**2 / 2)
    if "turn" in scene.attrs:
        (rate, gain), arm = scene.attrs["turn"], position - scene.attrs["pivot"]
        swing = (arm[..., 0] + 1j * arm[..., 1]) * np.expm1(1j * (rate * time + gain * time**2 / 2))[..., 0]
        track[..., 0] += swing.real
        track[..., 1] += swing.imag
    if "unsteady" in scene.dims:
        rows, displacement = _histories(scene, "displacement", some)
        track[rows] += displacement
    return track


def _histories(scene: xr.Dataset, name: str, some: slice) -> tuple[NDArray, NDArray]:
    """Which of some scatterers are unsteady, and their rows of a variable on (unsteady, pulse, ...)."""
    scatterers = scene.variables["unsteady_scatterer"].values
    rows = slice(*np.searchsorted(scatterers, [some.start, some.stop]))
    return scatterers[rows] - some.start, scene.variables[name].values[rows]
