"""Filling a turning target's dropped pulses by sparse reconstruction."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft

from sarflow.stages.contract import Parameters, stage
from sarflow.stages.kernels.autofocus import soft_threshold
from sarflow.stages.kernels.operators import PolarImager
from sarflow.stages.kernels.polar import Grid
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.labels import label, note, without_notes
from sarflow.stages.model.polar_raster import Raster
from sarflow.stages.model.profiles import first_channel
from sarflow.stages.model.turning import SMALL_TARGET, Turning, band_offsets, with_band_centred

FILLED = "They are filled from a sparse image, which may lack the faintest points."
_STREAKS = "The image therefore has streaks in cross-range, and low peaks."
_LAST_THRESHOLD = 0.003  # of the brightest pixel
_OVER_NOISE = 2.0  # the least threshold, in median amplitudes
_OFF_GRID = 0.25  # intervals, by which a pulse may miss the even grid
_MOST_MISSING = 0.9


class Filling(Parameters):
    iterations: int = Field(30, ge=0, le=10_000)
    """Of FISTA. With 0 the gaps stay, and are only noted."""


@stage(needs_whole=SMALL_TARGET)
def fill_pulses(profiles: xr.Dataset, estimates: xr.Dataset, parameters: Filling) -> xr.Dataset:
    """Predict the dropped pulses from the sparse image that matches the others.

    A dropped pulse is all zeros, or a gap in an even `slow_time`. The image minimises
    |received (echo - adjoint(image))|^2 / 2 + threshold |image|_1 under the estimates' focus, with a threshold that
    falls. Received pulses stay as they are. It needs the target's echo whole.

    Returns the range profiles of the first channel, with `filled` on `pulse`; the input, if nothing is missing.
    """
    profiles = without_notes(profiles)
    complete = with_every_pulse(profiles)
    missing = np.count_nonzero(first_channel(complete), axis=1) == 0
    if not missing.any() or missing.all():
        return profiles
    count = f"{missing.sum()} of {len(missing)} pulses are missing."
    if not parameters.iterations or missing.mean() > _MOST_MISSING or not estimates.sizes.get("target", 1):
        return note(profiles, f"{count} {_STREAKS}")
    complete = without_notes(with_band_centred(complete.isel(channel=0, missing_dims="ignore")))
    echo = Turning.of(complete)
    predicted = _predicted(echo, Raster.estimated(echo, estimates), parameters.iterations)
    if echo.by_angle:
        predicted = predicted[
            np.argsort(np.argsort(np.unwrap(complete["aspect_angle"].values), kind="stable"))
        ]

    offsets, inside = band_offsets(complete)
    spectra = np.zeros((len(missing), len(offsets)), np.complex64)
    spectra[:, inside] = predicted
    middle = int(np.abs(complete["range"].values - echo.middle).argmin())
    rows = np.roll(fft.ifft(fft.ifftshift(spectra, axes=1)), middle, axis=1)
    samples = np.where(missing[:, None], rows, complete["echo"].values)
    result = complete.assign(echo=complete["echo"].copy(data=samples), filled=("pulse", missing))
    label(result, filled=("1", "the pulse is predicted"))
    return note(result, f"{count} {FILLED}")


def with_every_pulse(profiles: xr.Dataset) -> xr.Dataset:
    """With a pulse of zeros in each gap of an even slow time."""
    if "aspect_angle" in profiles or "slow_time" not in profiles.variables:
        return profiles
    time = profiles["slow_time"].values
    gaps = np.diff(time) / np.quantile(np.diff(time), 0.25)
    slots = np.append(0, np.cumsum(np.rint(gaps))).astype(int)
    even = np.abs(gaps - np.rint(gaps)).max() < _OFF_GRID and gaps.min() > _OFF_GRID
    if not even or not len(time) <= slots[-1] < len(time) / (1 - _MOST_MISSING):
        return profiles
    every = np.arange(slots[-1] + 1)
    complete = profiles.isel(pulse=np.searchsorted(slots, every))
    complete["echo"] = complete["echo"].copy(data=complete["echo"].values * np.isin(every, slots)[:, None])
    return complete.assign_coords(slow_time=complete["slow_time"].copy(data=np.interp(every, slots, time)))


def filled(echo: Turning, raster: Raster, parameters: Filling) -> Turning:
    """The echo with its dropped pulses predicted under this raster's focus, if there are any and not too many."""
    if echo.live.all() or not parameters.iterations or 1 - echo.live.mean() > _MOST_MISSING:
        return echo
    predicted = _predicted(echo, raster, parameters.iterations).astype(echo.samples.dtype)
    return replace(echo, samples=np.where(echo.live[:, None], echo.samples, predicted))


def _predicted(echo: Turning, raster: Raster, iterations: int) -> NDArray:
    """The samples (pulse, frequency) of the sparse image."""
    grid = Grid.of(raster.aperture, raster.focus)
    by_range, by_cross_range, phase = raster.aperture.nodes(raster.focus)
    cells = np.divide(grid.cells, grid.shape)
    rows, columns = np.broadcast_arrays(by_range * cells[0], by_cross_range * cells[1])
    imager = PolarImager(rows, columns, grid.shape)
    scale = np.abs(raster.samples).max()
    samples = raster.samples / scale
    # Weighted by the angle that each stands for, the samples are nearly a tight frame. They crowd at low frequencies.
    crowding = echo.wavenumbers / echo.wavenumbers.mean()
    weights = raster.aperture.weights(raster.focus) * crowding * echo.live[:, None] / np.prod(grid.shape)
    weights = weights.astype(np.float32)
    pull = imager.forward(samples * weights)
    brightest = float(np.abs(pull).max())
    image = np.zeros_like(pull)
    ahead = image
    for number, share in enumerate(np.geomspace(0.5, _LAST_THRESHOLD, iterations)):
        pull = imager.forward((samples - imager.adjoint(ahead)) * weights)
        level = max(share * brightest, _OVER_NOISE * float(np.median(np.abs(pull[::3, ::3]))))
        previous = image
        image = soft_threshold(ahead + pull, level)
        ahead = image + np.float32(number / (number + 3)) * (image - previous)
    return imager.adjoint(image) * phasor(-phase) * scale
