"""Units, long names and notes on the datasets that stages return."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

Labels = Mapping[str, tuple[str, str]]

COMMON: Labels = {
    "echo": ("1", "complex echo"),
    "pulse": ("1", "pulse number"),
    "channel": ("1", "receive channel"),
    "fast_time": ("s", "delay from the centre of the sent pulse"),
    "frequency": ("Hz", "frequency"),
    "range": ("m", "range"),
    "slow_time": ("s", "slow time"),
    "aspect_angle": ("rad", "known angle of the target"),
    "tx_position": ("m", "transmitter position"),
    "rx_position": ("m", "receiver position"),
    "beam_centre": ("m", "where the beam points"),
    "reference_range": ("m", "reference range"),
    "range_frequency": ("Hz", "frequency above the carrier"),
    "response": ("1", "power spectrum of a point's response"),
    "coverage": ("1", "share of the chirp inside the receive window"),
    "image": ("1", "complex image"),
    "x": ("m", "x, along track"),
    "y": ("m", "y, across track"),
    "doppler": ("Hz", "Doppler frequency"),
    "cross_range": ("m", "cross-range"),
    "target": ("1", "target, strongest first"),
    "slant_range": ("m", "slant range"),
    "range_position": ("m", "range in the image"),
    "cross_range_position": ("m", "cross-range in the image"),
    "radial_velocity": ("m/s", "radial velocity, toward the radar"),
    "radial_acceleration": ("m/s^2", "radial acceleration, toward the radar"),
    "along_track_velocity": ("m/s", "along-track velocity"),
    "cross_track_velocity": ("m/s", "cross-track velocity, toward the receiver's track"),
    "relative_velocity": ("m/s", "along-track velocity relative to the scene as it was focused"),
    "range_rate": ("m/s", "rate of change of the range"),
    "range_acceleration": ("m/s^2", "second derivative of the range"),
    "doppler_rate": ("Hz/s", "Doppler rate"),
    "angular_velocity": ("rad/s", "angular velocity"),
    "angular_acceleration": ("rad/s^2", "angular acceleration"),
    "acceleration_ratio": ("1/s", "angular acceleration over angular velocity"),
    "rotation_centre": ("m", "range of the centre of rotation"),
    "frame": ("1", "frame, best first"),
    "start_time": ("s", "slow time of the first pulse"),
    "duration": ("s", "duration"),
    "doppler_cells": ("1", "Doppler cells that the target spans"),
    "merit": ("1", "merit: sharpness and width"),
    "cross_range_scale": ("m/Hz", "cross-range for each hertz of Doppler"),
    "x_position": ("m", "x position"),
    "y_position": ("m", "y position"),
    "snr_db": ("dB", "signal-to-noise ratio"),
    "misfit": ("1", "excess of the residual over its background, in standard deviations"),
    "still": ("1", "the target stands still"),
    "flag": ("1", "why a value is missing or in doubt"),
    "scatterer_x": ("m", "x position of the scatterer"),
    "scatterer_y": ("m", "y position of the scatterer"),
    "scatterer_amplitude": ("1", "amplitude of the scatterer"),
    "scatterer_target": ("1", "target that the scatterer belongs to"),
    "scatterer_history": ("m", "range to the scatterer on each pulse"),
    "range_history": ("m", "range to the target on each pulse"),
}
LINE_LABELS: Labels = {
    "line": ("1", "line of range walk, strongest first"),
    "noise_power": ("1", "noise power of one sample on the line"),
    "sidelobe_power": ("1", "most power that stronger lines put on the line"),
}
_SUFFIXES = {
    "_std": "standard error of",
    "_systematic": "systematic error of",
    "_error": "error in",
    "_bound": "root Cramer-Rao bound on",
}


def label(dataset: xr.Dataset, **own: tuple[str, str]) -> xr.Dataset:
    """Set `units` and `long_name` in place, from `own` (name=(units, long name)) or the common names."""
    known = {**COMMON, **own} if own else COMMON
    for key, variable in dataset.variables.items():
        name = str(key)
        stem, _, suffix = name.rpartition("_")
        if name in known:
            variable.attrs.update(units=known[name][0], long_name=known[name][1])
        elif stem in known and f"_{suffix}" in _SUFFIXES:
            variable.attrs.update(
                units=known[stem][0], long_name=f"{_SUFFIXES['_' + suffix]} {known[stem][1]}"
            )
    return dataset


def note(dataset: xr.Dataset, *sentences: str) -> xr.Dataset:
    """Add sentences to the dataset's `notes`, which the terminal and the report show."""
    if sentences:
        dataset.attrs["notes"] = [*dataset.attrs.get("notes", []), *sentences]
    return dataset


def without_notes(dataset: xr.Dataset) -> xr.Dataset:
    """A copy for a stage to hand on: the notes of an earlier stage would be shown twice."""
    copy = dataset.copy()
    copy.attrs.pop("notes", None)
    return copy
