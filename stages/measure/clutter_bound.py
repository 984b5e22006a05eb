"""The Cramer-Rao bound (CRB) for movers in Gaussian ground clutter of known covariance."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.contract import stage
from sarflow.stages.kernels.stap import matrix_power
from sarflow.stages.measure.bound import NO_LIMIT, bound_dataset, root_bound, true_states
from sarflow.stages.model.clutter import Canceller, ClutterFrame
from sarflow.stages.model.clutter_gates import ClutterGates
from sarflow.stages.model.gates import range_gates
from sarflow.stages.model.motion import QUANTITIES, Movers, RigidBodies
from sarflow.stages.model.profiles import Profiles
from sarflow.stages.model.whitened import WhitenedProfiles

_GATES = 64  # that are read, for the shape of a point's response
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
    gates = replace(gates, frame=replace(gates.frame, taper=1.0 * gates.samples.any(axis=-1)))
    data, geometry = Profiles.of(part), gates.frame.geometry
    weights = matrix_power(_true_covariance(gates.frame, scene), -0.5)
    frames = Movers.on(geometry, data.band_wavenumber, NO_LIMIT, accelerating=False)
    bounds = np.full((scene.sizes.get("target", 0), len(QUANTITIES)), np.nan)
    for target in np.flatnonzero(~scene.variables["still"].values):
        points = np.flatnonzero(scene.variables["owner"].values == target)
        states = true_states(scene, geometry, points)
        model = RigidBodies(frames, np.zeros(len(points), int), np.ones(len(points)))
        whitened = WhitenedProfiles.about(data, frames.ranges(states)[0][0], 0.0, gates, weights, 1.0)
        amplitudes = scene.variables["amplitude"].values[points]
        bounds[target] = root_bound(
            whitened, scene, model, model.parameters(states), amplitudes, model.body_quantities
        )
    return bound_dataset(bounds)


def _true_covariance(frame: ClutterFrame, scene: xr.Dataset) -> NDArray:
    """(Doppler bin, channel, channel), in noise powers."""
    channels, geometry = len(frame.lead), frame.geometry
    covariance = np.tile(np.eye(channels, dtype=complex), (len(frame.doppler), 1, 1))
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
        steering = np.exp(2j * np.pi * shift * frame.lead)
        level = np.interp(frame.doppler + shift, doppler, levels, left=0, right=0)
        covariance += level[:, None, None] * np.outer(steering, steering.conj())
    return covariance
