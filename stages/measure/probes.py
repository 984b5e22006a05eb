"""Scoring autofocus on probe points, which the scene's own points would be too crowded for."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.image.squint import Azimuth
from sarflow.stages.kernels.autofocus import detrended
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.quality import point_response
from sarflow.stages.kernels.signal import phasor, power, row_blocks, upsample
from sarflow.stages.labels import label
from sarflow.stages.migrate import keystone
from sarflow.stages.model.geometry import antenna_positions, half_path
from sarflow.stages.model.track_error import Errors, common_operator
from sarflow.stages.simulate.dense import probe_places

_FREQUENCIES = 40
_FREQUENCIES_AT_ONCE = 8  # in Keystone, which takes about 20 times its input
_REACH = 0.06  # of the image's width, on each side of a probe
_FINE = 8
_FULL_QUANTILE = 0.8  # of an aperture's power: a level that its lit part reaches
_LIT_SHARE = 0.5  # of that level
_BLOCK_SAMPLES = 2**22  # read at once


@stage(reads_truth=True)
def score_autofocus(
    radar: xr.Dataset,
    scene: xr.Dataset,
    flight: xr.Dataset,
    errors: xr.Dataset,
    filters: xr.Dataset,
    quality: xr.Dataset,
) -> xr.Dataset:
    """Image nine noise-free points, at the scene's centre, edges and corners, with the estimated correction.

    Their echoes come from exact geometry along the true track, and go through the whole chain.

    Returns on `target`: `phase_error` (rad rms, left in the aperture), `pslr` (dB, in cross-range) and
    `peak_loss` (dB, against the same point with no error); the worst of each, and the image's quality.
    """
    design = Azimuth.of(filters, flight)
    nominal = replace(Azimuth.design(design.flight), length=design.length)
    found = Errors.of(errors)
    none = Errors.common(np.zeros(len(design.flight.time)))
    range_offsets, dopplers = probe_places(design.flight)
    rows = []
    for range_offset in range_offsets:
        probes = partial(_probe_images, radar, range_offset=range_offset, dopplers=dopplers)
        actual = probes(scene["track_error"].values.T, design, found)
        ideal = probes(np.zeros(3), nominal, none)
        for doppler, cut, clean in zip(dopplers, actual, ideal, strict=True):
            fine = upsample(cut, _FINE * len(cut))
            ideal_peak = np.abs(upsample(clean, _FINE * len(clean))).max()
            rows.append(
                {
                    "range_offset": range_offset,
                    "doppler_offset": doppler,
                    "phase_error": _phase_left(cut),
                    "pslr": point_response(fine, 1.0).pslr,
                    "peak_loss": 20 * np.log10(ideal_peak / np.abs(fine).max()),
                }
            )
    columns = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    worst = {f"worst_{name}": columns[name].max() for name in ("pslr", "peak_loss")}
    return label(
        xr.Dataset(
            {name: ("target", values) for name, values in columns.items()}
            | worst
            | {name: quality[name] for name in ("entropy", "contrast")}
        ),
        range_offset=("m", "range offset of the probe"),
        doppler_offset=("Hz", "Doppler offset of the probe"),
        phase_error=("rad", "error in phase, rms over the aperture"),
        pslr=("dB", "peak sidelobe ratio in cross-range"),
        peak_loss=("dB", "loss of the peak"),
        worst_pslr=("dB", "highest sidelobe of any probe"),
        worst_peak_loss=("dB", "greatest loss of any probe"),
    )


def _probe_images(
    radar: xr.Dataset,
    track_error: NDArray,
    design: Azimuth,
    errors: Errors,
    *,
    range_offset: float,
    dopplers: NDArray,
) -> list[NDArray]:
    """The cut in cross-range through each probe at one range, from a few frequencies across the band."""
    flight = design.flight
    transmitter, receivers = antenna_positions(radar)
    offsets = (np.arange(_FREQUENCIES) - (_FREQUENCIES - 1) / 2) * flight.bandwidth / _FREQUENCIES
    frequencies = offsets + flight.wavenumber * SPEED_OF_LIGHT / (4 * np.pi)
    points = flight.points(range_offset, dopplers)[:, None]
    ranges = (
        half_path(points, transmitter + track_error, receivers[0] + track_error)
        - radar["reference_range"].values
    )
    # So few frequencies see only a short swath, which is moved to the probes' range.
    samples = sum(
        phasor(-4 * np.pi / SPEED_OF_LIGHT * (np.outer(each, frequencies) - range_offset * offsets))
        for each in ranges
    )
    echo = radar[["tx_position", "rx_position", "reference_range"]].assign_coords(frequency=frequencies)
    walked = keystone.walk_operator(echo, flight).forward(np.asarray(samples)).T
    time = radar["slow_time"].values
    spectra = np.concatenate(
        [
            keystone.keystone_operator(frequencies[rows], time, flight).forward(walked[rows])
            for rows in row_blocks(_FREQUENCIES, _FREQUENCIES_AT_ONCE)
        ]
    ).T
    axis = keystone.range_axis(frequencies, flight)[0]
    profiles = common_operator(errors.phase, errors.shift, axis).forward(
        keystone.migration_operator(frequencies, flight.time, flight).forward(spectra)
    )
    middle = int(np.abs(axis).argmin())
    row = design.block(np.array([range_offset]), errors.transverse).forward(profiles[None, :, middle])[0]
    placed = np.polynomial.polynomial.polyval(dopplers, design.filters(np.array([range_offset])).placement[0])
    half = int(_REACH * design.length)
    columns = np.searchsorted(design.frequencies, placed)
    return [_basebanded(row.take(np.arange(column - half, column + half), mode="wrap")) for column in columns]


def _basebanded(cut: NDArray) -> NDArray:
    turn = np.angle(np.vdot(cut[:-1], cut[1:]))
    return cut * phasor(-turn * np.arange(len(cut)))


def _phase_left(cut: NDArray) -> float:
    """The rms phase of a point's aperture, less its best line."""
    aperture = fft.fftshift(fft.fft(np.roll(cut, -int(np.abs(cut).argmax()))))
    lit = aperture[power(aperture) > _LIT_SHARE * np.quantile(power(aperture), _FULL_QUANTILE)]
    return float(detrended(np.unwrap(np.angle(lit)), np.ones(len(lit))).std())


@stage(lazy=True)
def score_prediction(echo: xr.Dataset, kept: xr.Dataset, image: xr.Dataset) -> xr.Dataset:
    """How well a reconstruction predicts the samples that were withheld from it.

    Returns `withheld_error_db`: the energy of predicted - recorded over that of recorded, at those samples.
    The recorded samples' own noise counts as error. It is NaN if nothing was withheld or predicted.
    """
    recorded, sampled = (
        each.variables["echo"].isel(channel=0, missing_dims="ignore") for each in (echo, kept)
    )
    missed = energy = 0.0
    if "predicted" in image:
        for pulses in row_blocks(len(recorded), max(1, _BLOCK_SAMPLES // recorded.shape[1])):
            samples = recorded[pulses].values
            withheld = (sampled[pulses].values == 0) & (samples != 0)
            predicted = image.variables["predicted"][pulses].values
            missed += power(predicted[withheld] - samples[withheld]).sum(dtype=float)
            energy += power(samples[withheld]).sum(dtype=float)
    error = 10 * np.log10(missed / energy) if energy else np.nan
    return label(
        xr.Dataset({"withheld_error_db": error}), withheld_error_db=("dB", "error in the withheld samples")
    )
