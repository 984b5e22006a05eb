"""A ground image, resampled so that its axes run along range and cross-range, as those of a SICD do."""

import finufft
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.echo import axis_step
from sarflow.stages.errors import InputError
from sarflow.stages.image.windows import Window
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.labels import label
from sarflow.stages.model.aperture import Aperture
from sarflow.stages.model.image_dataset import DIMS, WEIGHT_PLACES, tie_axes, with_stated, with_weighting

_UP = np.array([0.0, 0.0, 1.0])
_PIXELS_PER_CELL = 1.5
_WIDEST_BASELINE = 0.01  # of the range, for a radar to count as monostatic
_WIDEST_TURN = np.radians(30)  # beyond it the spectrum is far from a rectangle
_LEAST_SIDE = 4  # pixels
_MARGIN = 16  # pixels of zeros, which keep one edge from ringing into the other
_ACCURACY = 1e-5


@stage(needs_whole="it interpolates from the spectrum of the whole image")
def align_image(image: xr.Dataset) -> xr.Dataset:
    """Turn the whole ground image of `spotlight` so that its rows lie across the line of sight.

    Range runs away from the radar on the ground, and cross-range to its left. Both are in m from the middle
    pixel, with 1.5 pixels to a resolution cell. The carrier along range at the middle pixel is taken out.

    Returns a focused image: `image` on (range, cross_range), 0 outside the ground image, with its spectrum's
    centre and weighting and the geometry at tie points.
    """
    aperture = Aperture.of(image)
    y, x = image["y"].values, image["x"].values
    middle = np.array([x[len(x) // 2], y[len(y) // 2], aperture.ground_height])
    _require_plain_pass(aperture, middle)
    edges = _spectrum_edges(aperture, middle)
    _require_sampled(image, edges)
    away = (middle - aperture.antenna()) * [1, 1, 0]
    axes = np.array([away, np.cross(_UP, away)]) / np.linalg.norm(away)
    bands = np.abs(np.vecdot(axes, edges))

    outline = np.array([(east, north, middle[2]) for east in x[[0, -1]] for north in y[[0, -1]]])
    spans = (outline - middle) @ axes.T * bands * _PIXELS_PER_CELL
    coordinates = {
        dim: np.arange(np.ceil(span.min()), np.floor(span.max()) + 1) / (band * _PIXELS_PER_CELL)
        for dim, span, band in zip(DIMS, spans.T, bands, strict=True)
    }
    if min(map(len, coordinates.values())) < _LEAST_SIDE:
        raise InputError("the image spans under 3 resolution cells. Raise 'image.size' or 'image.spacing'.")
    aligned = xr.Dataset(coords=coordinates)

    def ground(ranges: NDArray, cross_ranges: NDArray) -> NDArray:
        return middle + ranges[:, None, None] * axes[0] + cross_ranges[:, None] * axes[1]

    carrier = _spatial_frequency(aperture, middle) @ axes[0]
    points = ground(*coordinates.values())
    grid = np.stack(np.broadcast_arrays(x, y[:, None], middle[2]), axis=-1)
    baseband = image["image"].values * phasor(-_phase(aperture, grid))
    pixels = _resampled(
        baseband, (points[..., 1] - y[0]) / axis_step(y), (points[..., 0] - x[0]) / axis_step(x)
    )
    pixels *= phasor(_phase(aperture, points) - 2 * np.pi * carrier * coordinates["range"][:, None])
    aligned = label(aligned.assign(image=(DIMS, pixels)))
    window = Window(**{key: image.attrs[key] for key in Window.model_fields if key in image.attrs})
    aligned.attrs.update(carrier_frequency=aperture.carrier_frequency, window=window.window)

    ties = ground(*tie_axes(aligned).values())
    aligned = with_stated(
        aligned,
        spectrum_centre=_spatial_frequency(aperture, ties) @ axes.T - [carrier, 0],
        aperture_time=np.full(ties.shape[:2], aperture.middle_time),
        ground_position=ties,
        antenna_position=np.full(ties.shape, aperture.antenna()),
        antenna_velocity=np.full(ties.shape, aperture.antenna(derivative=1)),
        antenna_acceleration=np.full(ties.shape, aperture.antenna(derivative=2)),
    )
    for dim, band in zip(DIMS, bands, strict=True):
        aligned = with_weighting(aligned, dim, band, window.taper(WEIGHT_PLACES))
    return aligned


def _phase(aperture: Aperture, points: NDArray) -> NDArray:
    """Of the carrier that backprojection leaves on an image (rad)."""
    ranges = np.linalg.norm(points - aperture.antenna(), axis=-1)
    return 4 * np.pi * aperture.carrier_frequency * ranges / SPEED_OF_LIGHT


def _spatial_frequency(aperture: Aperture, points: NDArray, time: NDArray | float = 0.0) -> NDArray:
    """Of the carrier (cycles/m, xyz), in the pulse at this time from the middle of the aperture."""
    offsets = points - aperture.antenna(time)
    sight = offsets / np.linalg.norm(offsets, axis=-1, keepdims=True)
    return 2 * aperture.carrier_frequency / SPEED_OF_LIGHT * sight


def _spectrum_edges(aperture: Aperture, point: NDArray) -> NDArray:
    """The sides (2, xyz) of the image's spectrum, in cycles/m: across the radar's band, and along the aperture."""
    first, last = _spatial_frequency(aperture, point, aperture.duration * np.array([-0.5, 0.5]))
    across_band = _spatial_frequency(aperture, point) * aperture.bandwidth / aperture.carrier_frequency
    return np.array([across_band, last - first])


def _require_plain_pass(aperture: Aperture, middle: NDArray) -> None:
    if aperture.baseline > _WIDEST_BASELINE * np.linalg.norm(middle - aperture.antenna()):
        raise InputError("the image is bistatic, and this needs one antenna. Export it to .nc instead.")
    sights = _spatial_frequency(aperture, middle, aperture.duration * WEIGHT_PLACES)
    turn = np.ptp(np.unwrap(np.arctan2(sights[:, 1], sights[:, 0])))
    if not 0 < turn < _WIDEST_TURN:
        raise InputError(
            f"the line of sight turns by {np.degrees(turn):.0f} degrees, so the image has no one direction of "
            f"range. Image up to {np.degrees(_WIDEST_TURN):.0f} degrees at a time, with 'input.pulses'."
        )


def _require_sampled(image: xr.Dataset, edges: NDArray) -> None:
    widest = 1 / np.abs(edges).sum(axis=0)[1::-1]
    if min(image["image"].shape) < 2 or ([axis_step(image[dim].values) for dim in ("y", "x")] > widest).any():
        raise InputError(
            "the image's pixels are wider than its resolution, so it cannot be resampled. "
            f"Set 'image.spacing' to {widest.min() / _PIXELS_PER_CELL:.2g} m or less."
        )


def _resampled(baseband: NDArray, rows: NDArray, columns: NDArray) -> NDArray[np.complex64]:
    """At fractional indices, by the sinc; 0 beyond the image."""
    size = [fft.next_fast_len(each + _MARGIN) for each in baseband.shape]
    spectrum = fft.fftshift(fft.fft2(baseband.astype(complex), size, norm="forward"))
    inside = (np.abs(2 * rows + 1 - len(baseband)) <= len(baseband)) & (
        np.abs(2 * columns + 1 - baseband.shape[1]) <= baseband.shape[1]
    )
    down, along = [
        2 * np.pi * each[inside] / count for each, count in zip((rows, columns), size, strict=True)
    ]
    pixels = np.zeros(rows.shape, np.complex64)
    pixels[inside] = finufft.nufft2d2(
        down, along, spectrum, isign=1, eps=_ACCURACY, upsampfac=1.25, nthreads=1
    )
    return pixels
