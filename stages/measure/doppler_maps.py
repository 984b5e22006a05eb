"""Range-Doppler and angle-Doppler maps of an echo, before and after its clutter is cancelled."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.contract import stage
from sarflow.stages.kernels.signal import power
from sarflow.stages.kernels.stap import adjoint, group_covariance, matrix_power
from sarflow.stages.labels import label
from sarflow.stages.model.clutter import Canceller
from sarflow.stages.model.clutter_gates import ClutterGates
from sarflow.stages.model.clutter_spectrum import ClutterSpectrum, middle_window

_MOST_GROUPS = 256  # of Doppler bins
_ANGLES = 121
_MAIN_BEAM = 0.5  # of the Doppler spectrum's peak


@stage(lazy=True)
def doppler_maps(profiles: xr.Dataset, cancelled: xr.Dataset) -> xr.Dataset:
    """Powers over the noise's, in the middle of a large echo. Doppler and angle are 0 in the beam's centre.

    Returns `range_doppler` (state, slant_range, doppler), the mean over channels, where `state` is "before" or
    "after". With several channels, `angle_doppler` (state, angle, doppler) is Capon's spectrum n / (a^H R^-1 a),
    in which still ground is a ridge. `clutter_db` and `residual_db` are the main beam's power before and after.
    """
    window = middle_window(profiles)
    gates = ClutterGates.of(window, Canceller(steered=ClutterSpectrum.of(window).steered))
    frame, before = gates.frame, gates.spectra(gates.samples)
    samples = middle_window(cancelled)["echo"].values
    samples = samples.reshape(-1, *samples.shape[-2:])
    after = before
    if samples.shape == gates.samples.shape:
        after = gates.spectra(samples, tapered="canceller" not in cancelled.attrs)
    noise = np.median([each.noise for each in gates.training(before).covariances]) * (frame.taper**2).mean()
    edges = np.linspace(0, len(frame.doppler), min(len(frame.doppler), _MOST_GROUPS) + 1).astype(int)
    starts, sizes = edges[:-1], np.diff(edges)
    doppler = np.add.reduceat(frame.doppler, starts) / sizes
    order = np.argsort(gates.slant_ranges)
    cells = np.array(
        [np.add.reduceat(power(each).mean(axis=1), starts)[:, order].T / sizes for each in (before, after)]
    )
    cells /= max(noise, 1e-37)
    levels = np.median(cells[0], axis=0)
    in_beam = cells[..., levels >= _MAIN_BEAM * levels.max()].mean(axis=(1, 2))
    maps = xr.Dataset(
        {
            "range_doppler": (("state", "slant_range", "doppler"), cells.astype(np.float32)),
            "clutter_db": 10 * np.log10(in_beam[0] + 1e-30),
            "residual_db": 10 * np.log10(in_beam[1] + 1e-30),
        },
        {
            "state": np.array(["before", "after"], object),
            "slant_range": gates.slant_ranges[order],
            "doppler": doppler,
        },
    )
    if np.ptp(frame.lead):
        # The ground's Doppler stands for its angle, as far as the PRF reaches.
        angles = np.linspace(-0.5, 0.5, _ANGLES) / frame.interval
        steering = np.exp(2j * np.pi * frame.lead[:, None] * (angles - doppler[:, None, None]))
        spectra = [_capon(each / np.sqrt(max(noise, 1e-37)), starts, steering) for each in (before, after)]
        maps["angle_doppler"] = ("state", "angle", "doppler"), np.array(spectra, np.float32)
        geometry = frame.geometry
        hertz_per_radian = frame.wavenumber / (2 * np.pi) * geometry.speed * geometry.moving.mean()
        maps.coords["angle"] = angles / hertz_per_radian
    return label(
        maps,
        state=("1", "before or after cancelling"),
        angle=("rad", "angle from the beam's centre"),
        range_doppler=("1", "power over the noise's"),
        angle_doppler=("1", "Capon's spectrum, over the noise's"),
        clutter_db=("dB", "power in the main beam over the noise's, before cancelling"),
        residual_db=("dB", "power in the main beam over the noise's, after cancelling"),
    )


def _capon(spectra: NDArray, starts: NDArray, steering: NDArray) -> NDArray:
    """(angle, group), from aligned spectra and steering vectors (group, channel, angle)."""
    covariance = group_covariance(spectra, starts, np.ones(spectra[:, 0].shape, bool))
    whitened = adjoint(matrix_power(covariance, -0.5, loading=0.1)) @ steering
    return (steering.shape[1] / power(whitened).sum(axis=1)).T
