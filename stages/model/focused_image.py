"""A focused complex image, with the offset, skew and weighting of its spectrum and the view of each place."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import fft, interpolate, ndimage

from sarflow.stages.echo import axis_step
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.model.box import Box
from sarflow.stages.model.defocus import Defocus, View
from sarflow.stages.model.image_dataset import DIMS, GEOMETRY, TIE_DIMS

_LEAST_WEIGHT = 0.15  # of the greatest: dividing by less would magnify what leaks to the band's edge
_GAP_DEPTH = 3.0  # by which the power at the edge of the sampled band must pass the least, to count as filled
_BRIGHT = 30.0  # times the mean clutter
_LOBES = 17  # columns about a bright pixel
_GAP_SHARE = 8  # a spectrum is smoothed over 1 / 8 of the band


@dataclass(frozen=True)
class FocusedImage:
    """An image, by rows and columns. Spatial frequencies are in cycles per pixel, along (range, cross_range)."""

    dataset: xr.Dataset

    def __post_init__(self) -> None:
        pixels = self.dataset.variables.get("image")
        if pixels is None or pixels.dims != DIMS or pixels.dtype.kind != "c":
            raise InputError(
                "this stage needs a complex `image` on (range, cross_range). Give it a focused image, "
                'as from xarray.open_dataset(PATH, engine="sarflow").'
            )

    @property
    def pixels(self) -> xr.Variable:
        return self.dataset.variables["image"]

    @property
    def box(self) -> Box:
        return Box(0, 0, *self.pixels.shape)

    @cached_property
    def steps(self) -> NDArray:
        return np.array([axis_step(self.dataset[dim].values) for dim in DIMS])

    def place(self, pixel: ArrayLike) -> NDArray:
        """The coordinates of (..., 2) rows and columns."""
        return np.array([self.dataset[dim].values[0] for dim in DIMS]) + self.steps * pixel

    @cached_property
    def bands(self) -> NDArray:
        """The width of the spectrum; 1 where it is not stated."""
        stated = [self.dataset.variables.get(f"{dim}_band") for dim in DIMS]
        widths = np.array([np.inf if each is None else np.ptp(each.values) for each in stated])
        return np.minimum(widths * self.steps, 1)

    def centre_of(self, pixels: NDArray) -> NDArray:
        """How far the middle of these pixels' spectrum lies from where the image says; 0 if it says anything."""
        if "spectrum_centre" in self.dataset:
            return np.zeros(2)
        pixels = pixels / (np.abs(pixels).max() or 1)
        levels = power(pixels)
        # Noise may fill the gap, which the bright targets then still show.
        near_bright = ndimage.maximum_filter1d(levels > _BRIGHT * noise_floor(levels), _LOBES)
        across = _band_centre(pixels) or _band_centre(pixels * near_bright)
        return np.array([_band_centre(pixels.T), across])

    def carrier(self, box: Box, centre: NDArray) -> NDArray[np.complex64]:
        """What the baseband pixels of a box were multiplied by: the offset of the spectrum, and its skew.

        Its phase is the integral of `spectrum_centre` + `centre`, from the middle of the box.
        """
        rows = np.arange(box.top, box.bottom)
        columns = np.arange(box.left, box.right)
        down = np.full((len(rows), 1), centre[0])
        along = np.full((1, len(columns)), centre[1])
        if "spectrum_centre" in self.dataset:
            first = self.place(0)
            ranges = first[0] + self.steps[0] * rows
            cross_ranges = first[1] + self.steps[1] * columns
            in_range, across = self._splines("spectrum_centre")
            down = down + self.steps[0] * in_range(ranges, cross_ranges[len(columns) // 2])
            along = along + self.steps[1] * across(ranges, cross_ranges)
        return phasor(2 * np.pi * (_integral(down.T).T + _integral(along)))

    def unweighted(self, spectrum: NDArray) -> tuple[NDArray, list[NDArray]]:
        """The stated band of a baseband `fft2`, less its weighting, and its rising frequencies on each axis."""
        frequencies = [fft.fftshift(fft.fftfreq(size)) for size in spectrum.shape]
        spectrum = fft.fftshift(spectrum)
        for axis, dim in enumerate(DIMS):
            if (weights := self.dataset.get(f"{dim}_weight")) is not None:
                inside = np.abs(frequencies[axis]) <= self.bands[axis] / 2
                frequencies[axis] = frequencies[axis][inside]
                shape = np.interp(frequencies[axis] / self.steps[axis], weights[f"{dim}_band"], weights)
                gains = 1 / np.maximum(shape / shape.max(), _LEAST_WEIGHT)
                spectrum = spectrum.compress(inside, axis) * np.expand_dims(gains, 1 - axis)
        return spectrum, frequencies

    def view(self, pixel: ArrayLike) -> View | None:
        """How the radar saw this place; None if the image does not say."""
        if (
            not all(name in self.dataset for name in GEOMETRY)
            or "carrier_frequency" not in self.dataset.attrs
        ):
            return None
        place = self.place(pixel)  # a spline holds its value beyond the tie points

        def at(name: str, **derivative: int) -> NDArray:
            return np.array([spline.ev(*place, **derivative) for spline in self._splines(name)])

        def per_pixel(name: str) -> NDArray:
            return np.array([at(name, dx=1), at(name, dy=1)]) * self.steps[:, None]

        return View(
            offset=at("ground_position") - at("antenna_position"),
            velocity=at("antenna_velocity"),
            acceleration=at("antenna_acceleration"),
            time=at("aperture_time").item(),
            ground_steps=per_pixel("ground_position"),
            time_steps=per_pixel("aperture_time").ravel(),
            carrier_frequency=self.dataset.attrs["carrier_frequency"],
        )

    def defocus(self, pixel: ArrayLike) -> Defocus:
        """The blur of a mover at this place."""
        view = self.view(pixel)
        return view.defocus(self.bands) if view else Defocus(self.bands)

    def _splines(self, name: str) -> list[interpolate.RectBivariateSpline]:
        ties = [self.dataset[tie].values for tie in TIE_DIMS]
        degrees = {key: min(3, len(tie) - 1) for key, tie in zip(("kx", "ky"), ties, strict=True)}
        values = np.atleast_3d(self.dataset[name].values)
        return [
            interpolate.RectBivariateSpline(*ties, each, **degrees) for each in np.moveaxis(values, -1, 0)
        ]


def _integral(slopes: NDArray) -> NDArray:
    """Along the last axis, by the trapezoid rule, from its middle."""
    sums = np.cumsum(slopes, axis=-1) - slopes / 2
    return sums - sums[:, [sums.shape[1] // 2]]


def _band_centre(pixels: NDArray) -> float:
    """Of the spectrum along the last axis. It is 0, unless the band fills the edge and leaves a gap elsewhere."""
    levels = power(fft.fft(pixels)).mean(axis=0)
    smooth = ndimage.uniform_filter1d(levels, max(1, len(levels) // _GAP_SHARE), mode="wrap")
    if smooth[len(levels) // 2] <= _GAP_DEPTH * smooth.min():
        return 0.0
    # In decibels the gap weighs more than the ripples of bright targets do.
    shape = np.log(smooth.clip(smooth.max() * np.finfo(np.float32).eps))
    return float(np.angle(fft.ifft(shape)[1]) / (2 * np.pi))
