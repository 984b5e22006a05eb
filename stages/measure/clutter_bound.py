"""The Cramer-Rao bound (CRB) for movers in Gaussian ground clutter of known covariance."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from sarflow.stages.contract import stage
from sarflow.stages.kernels.signal import power
from sarflow.stages.measure.bound import NO_LIMIT, bound_dataset, root_bound, true_states
from sarflow.stages.model.clutter import Canceller, ClutterFrame
from sarflow.stages.model.clutter_gates import ClutterGates
from sarflow.stages.model.gates import range_gates
from sarflow.stages.model.motion import QUANTITIES, Movers, RigidBodies
from sarflow.stages.model.profiles import Profiles
from sarflow.stages.model.whitened import WhitenedProfiles

_GATES = 64  # that are read, for the shape of a point's response
_TOLERANCE = 1e-8  # of conjugate gradients
_PLACES = 1001  # along track, at which the ground's Doppler is worked out


@stage(reads_truth=True, lazy=True)
def clutter_bound(profiles: xr.Dataset, scene: xr.Dataset) -> xr.Dataset:
    """The root CRB at constant velocity, sqrt(diag(F^-1)) with F = 2 Re(J^H R^-1 J), for each mover alone.

    R is the covariance of the scene's noise and dense ground, with all its Doppler folds. It counts as known,
    as do the channels' gains. The place along track is unknown where a pattern or a second channel shows it.

    Returns `<name>_bound` on the scene's `target`, in the units of `<name>`; NaN for a still point.
    """
    part = range_gates(profiles, 0, _GATES)
    gates = ClutterGates.of(part, Canceller(steered="antenna_length" not in profiles.attrs))
    # A taper is the estimator's choice, and no limit of the data.
    frame = replace(gates.frame, taper=np.asarray(gates.samples.any(axis=-1), float))
    data, geometry = Profiles.of(part), frame.geometry
    spectrum = _true_spectrum(frame, scene)
    frames = Movers.on(geometry, data.band_wavenumber, NO_LIMIT, accelerating=False)
    bounds = np.full((scene.sizes.get("target", 0), len(QUANTITIES)), np.nan)
    for target in np.flatnonzero(~scene.variables["still"].values):
        points = np.flatnonzero(scene.variables["owner"].values == target)
        states = true_states(scene, geometry, points)
        model = RigidBodies(frames, np.zeros(len(points), int), np.ones(len(points)))
        baseline = frame.baseline_phase(scene.variables["slant_range"].values[[target]])
        near = replace(gates, frame=frame, baseline=baseline)
        whitened = _ExactlyWhitened(**data.own_fields(), gates=near, weights=spectrum, noise=1.0)
        amplitudes = scene.variables["amplitude"].values[points]
        bounds[target] = root_bound(
            whitened, scene, model, model.parameters(states), amplitudes, model.body_quantities
        )
    return bound_dataset(bounds)


@dataclass(frozen=True, kw_only=True)
class _ExactlyWhitened(WhitenedProfiles):
    """Under the inverse of the covariance over all channels and pulses, whose spectrum `weights` holds.

    A filter in Doppler would take the ends of a mover's echo for information, though the ground has them too.
    """

    def products(self, signals: NDArray) -> NDArray:
        signals = signals.transpose(2, 0, 1)
        frame, sizes = self.gates.frame, np.sqrt(power(signals).sum(axis=(0, 1))) + 1e-300
        live = frame.taper.reshape(-1, 1)

        def operator(matrices: NDArray) -> LinearOperator:
            def apply(vector: NDArray) -> NDArray:
                even = np.zeros((len(matrices), len(frame.path), signals[0].size), complex)
                even[frame.slots] = vector.reshape(*frame.path.shape, -1).swapaxes(0, 1)
                even = fft.ifft(matrices @ fft.fft(even, axis=0), axis=0)
                return (even[frame.slots].swapaxes(0, 1).reshape(len(live), -1) * live).ravel()

            return LinearOperator((signals.size, signals.size), apply, dtype=complex)

        unit = (signals / sizes).ravel()
        solved = cg(operator(self.weights), unit, rtol=_TOLERANCE, M=operator(np.linalg.inv(self.weights)))[0]
        return signals.reshape(-1, len(sizes)).conj().T @ solved.reshape(-1, len(sizes)) * sizes


def _true_spectrum(frame: ClutterFrame, scene: xr.Dataset) -> NDArray:
    """The covariance (Doppler bin, channel, channel) in noise powers, in FFT order, so fine that no lag wraps."""
    geometry, bins = frame.geometry, fft.fftfreq(2 * len(frame.doppler), frame.interval)
    covariance = np.tile(np.eye(len(frame.lead), dtype=complex), (len(bins), 1, 1))
    if "cnr_db" not in scene.attrs:
        return covariance
    along = scene.attrs["ground_half_length"] * np.linspace(-1, 1, _PLACES)
    points = geometry.point(along, geometry.across_offset(geometry.slant_range(geometry.centre), along))
    points = points[np.isfinite(points).all(axis=1)]
    pulses = min(np.abs(geometry.time).argmin(), len(geometry.time) - 2) + np.arange(2)
    pair = geometry.at_pulses(pulses)
    beyond = np.array([pair.history(point) - frame.path[:, pulses] for point in points]).mean(axis=1)
    doppler = -frame.wavenumber / (2 * np.pi) * np.diff(beyond)[:, 0] / np.diff(pair.time)
    gains = geometry.gain(points[:, None, None], 4 * np.pi / frame.wavenumber)[..., pulses[0]].mean(axis=1)
    levels = 10 ** (scene.attrs["cnr_db"] / 10) * gains**2
    folds = int(np.abs(doppler).max() * frame.interval + 0.5)
    for shift in np.arange(-folds, folds + 1) / frame.interval:
        steering = np.exp(2j * np.pi * np.outer(bins + shift, frame.lead))
        level = np.interp(bins + shift, doppler, levels, left=0, right=0)
        covariance += level[:, None, None] * steering[:, :, None] * steering[:, None].conj()
    return covariance
