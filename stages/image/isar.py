"""Images of a turning target."""

from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import BeforeValidator
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.estimates import BLURRED
from sarflow.stages.image.grid import Count, both_axes
from sarflow.stages.image.windows import Window, WindowName
from sarflow.stages.kernels.quality import entropy
from sarflow.stages.labels import label, note
from sarflow.stages.model.polar_raster import Frame, Raster
from sarflow.stages.model.turning import SMALL_TARGET, Turning

STILL_BLURRED = (
    "The image is still blurred, or its scatterers fade. If the target rolls or pitches, run ship-isar; else take a "
    "shorter part with input.pulses. Check that align.method is auto, and the units of any angles."
)


class TurningImage(Window):
    size: Annotated[tuple[Count, Count], BeforeValidator(both_axes)] | None = None
    """Pixels a side, or [in range, in cross-range], over the unambiguous scene; by default the least whole
    number of pixels a cell that gives 256."""
    window: WindowName = "none"
    """Weighting over the band and over the angle."""


@stage(needs_whole=SMALL_TARGET)
def range_doppler(profiles: xr.Dataset, parameters: TurningImage) -> xr.Dataset:
    """The plain Fourier transform over slow time, with no account of the rotation.

    It needs the target's echo whole.

    Returns `image` (complex64) on (range, doppler), in m and Hz. Doppler is positive toward the radar.
    """
    echo = Turning.of(profiles)
    image = _image(Raster.plain(echo), parameters).rename(cross_range="doppler")
    image = image.isel(doppler=slice(None, None, -1)).assign_coords(doppler=-image["doppler"].values[::-1])
    return label(image, doppler=("1/rad", "cycles a radian of turn")) if echo.by_angle else label(image)


@stage(needs_whole=SMALL_TARGET)
def polar_format(profiles: xr.Dataset, estimates: xr.Dataset, parameters: TurningImage) -> xr.Dataset:
    """Image a turning target as it stands at slow time 0.

    image(x, y) = mean of echo exp(+j wavenumber (x sin(angle) + y cos(angle))) about the centre of rotation,
    by a non-uniform FFT. Cross-range x is positive on the side that turns away from the radar. It follows the
    estimates' `focus`, or else their `angular_velocity`, `angular_acceleration` and `rotation_centre`. Profiles
    from `keystone_rotation` already hold those, and give the same image. It needs the target's echo whole.

    Returns `image` (complex64) on (range, cross_range), in m. If the rate is not known, cross-range is in Hz.
    """
    image = _polar_format(profiles, estimates, parameters)
    if any(BLURRED in str(flag) for flag in np.ravel(estimates.get("flag", []))[:1]):
        note(image, STILL_BLURRED)
    return image


def _polar_format(profiles: xr.Dataset, estimates: xr.Dataset, parameters: TurningImage) -> xr.Dataset:
    if "angle_place" in profiles:
        image = _keystoned_image(profiles, parameters)
        return label(image) if profiles.attrs["scaled"] else _unscaled(image)
    echo = Turning.of(profiles)
    raster = Raster.estimated(echo, estimates)
    image = _image(raster, parameters)
    if raster.scaled:
        return label(image)
    plain = _image(Raster.plain(echo), parameters)
    comparable = raster.focus.any() and plain.sizes == image.sizes
    if comparable and entropy(plain["image"].values) < entropy(image["image"].values):
        image = note(
            plain, "The estimated motion does not sharpen the image on this grid, so it is not applied."
        )
    return _unscaled(image)


def _unscaled(image: xr.Dataset) -> xr.Dataset:
    label(image, cross_range=("Hz", "cross-range as Doppler, not scaled"))
    return note(image, "The rate of turn is not known, so the image's cross-range is in Hz, not in metres.")


def _image(raster: Raster, parameters: TurningImage) -> xr.Dataset:
    taper = parameters.taper(raster.angle_places) * parameters.weights(raster.frame.cells[0])
    return raster.image(taper, parameters.size)


def _keystoned_image(keystoned: xr.Dataset, parameters: TurningImage) -> xr.Dataset:
    frame = Frame(**{name: np.array(value) for name, value in keystoned.attrs["frame"].items()})
    extent = keystoned.attrs["frame_extent"]
    spectra = fft.fftshift(fft.fft(fft.ifftshift(keystoned["echo"].values, axes=1)), axes=1)
    pulses, ranges = spectra.shape
    by_range = 2 * np.pi * (np.arange(ranges) - ranges // 2) / extent[0]
    by_cross_range = 2 * np.pi * (np.arange(pulses) - pulses // 2) / extent[1]
    taper = parameters.taper(keystoned["band_place"].values) * parameters.taper(
        keystoned["angle_place"].values
    )
    gain = np.prod([parameters.weights(count).mean() for count in frame.cells]) * ranges * extent[1]
    return frame.image(spectra * taper / gain, (by_range, by_cross_range[:, None]), parameters.size)
