"""CFAR detection of bright targets in a focused image."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage

from sarflow.stages.contract import Parameters
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.signal import power
from sarflow.stages.quantities import Decibels, Metres, Speed

_CELL = 16  # pixels a side, of the coarse maps
_BACKGROUND_CELLS = 9
_STRIP_PIXELS = 2**21
_CLUTTER_STRIDE = 3  # pixels between those that give a cell's clutter; neighbours are correlated anyway
DYNAMIC_RANGE = 1e-7  # the least clutter, by the brightest pixel: an image without noise still has sidelobes
_TINY = 1e-300
SIDELOBE_MARGIN = 4  # over a point's envelope, 1 / (rows x columns)^2


class BrightSearch(Parameters):
    threshold_db: Decibels = Field(27.0, ge=10, le=200)
    """How far a target's peak must rise above the mean clutter around it (dB)."""
    max_targets: int = Field(32, ge=1, le=10_000)
    """Most targets, by that ratio."""
    target_size: Metres | None = Field(None, gt=0)
    """Side of the square that holds one target (m); by default 64 pixels in range."""
    max_along_track_velocity: Speed = Field(30.0, gt=0, le=1e4)
    """Fastest along-track motion searched, either way (m/s)."""


class Peak(NamedTuple):
    pixel: NDArray  # (row, column)
    snr_db: float  # over the clutter around it


class Detections(NamedTuple):
    peaks: list[Peak]  # strongest first
    crowded: bool  # more were left out
    centroid_share: (
        float  # of the correlation between pulses, which gives the Doppler centroid, that is theirs
    )


def find_bright(pixels: xr.Variable, halves: NDArray, parameters: BrightSearch) -> Detections:
    """The peaks above the threshold that are no neighbour, within `halves` pixels, or sidelobe of a higher one.

    The image (range, cross_range) is read in strips.
    """
    height = _CELL * max(1, _STRIP_PIXELS // (_CELL * pixels.shape[1]))
    strips = [_cell_maps(pixels[top : top + height].values) for top in range(0, pixels.shape[0], height)]
    highest, where, clutter, correlation = map(np.concatenate, zip(*strips, strict=True))
    clutter = ndimage.median_filter(clutter, _BACKGROUND_CELLS, mode="reflect")
    clutter = np.maximum(clutter, DYNAMIC_RANGE * highest.max() + _TINY)
    ratios = 10 * np.log10(np.maximum(highest / clutter, _TINY))
    bright = ratios > parameters.threshold_db

    peaks: list[Peak] = []
    taken = np.empty((0, 2))
    taken_levels = np.empty(0)
    for cell in sorted(map(tuple, np.argwhere(bright)), key=lambda each: -highest[each]):
        pixel = np.array(cell) * _CELL + divmod(int(where[cell]), _CELL)
        apart = np.abs(taken - pixel)
        is_padding = (pixel >= pixels.shape).any()
        is_neighbour = (apart < halves).all(axis=1).any()
        sidelobes = SIDELOBE_MARGIN * taken_levels / np.maximum(apart, 1).prod(axis=1) ** 2
        if is_padding or is_neighbour or (highest[cell] < sidelobes).any():
            continue
        peaks.append(Peak(pixel, float(ratios[cell])))
        taken = np.vstack([taken, pixel])
        taken_levels = np.append(taken_levels, highest[cell])
    peaks.sort(key=lambda peak: -peak.snr_db)

    theirs = abs(correlation[bright].sum())
    others = abs(correlation[~bright].sum())
    return Detections(
        peaks=peaks[: parameters.max_targets],
        crowded=len(peaks) > parameters.max_targets,
        centroid_share=float(theirs / (theirs + others + _TINY)),
    )


def _cell_maps(pixels: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """For each cell: its highest power, that pixel's index, its clutter, and the correlation along track."""
    levels = cells(power(pixels))
    lagged = cells(np.roll(pixels, -1, axis=1) * pixels.conj())
    clutter = noise_floor(levels[..., ::_CLUTTER_STRIDE], axis=-1)
    highest = levels.max(axis=-1)
    return (
        highest.astype(float),
        levels.argmax(axis=-1),
        clutter.astype(float),
        lagged.sum(axis=-1, dtype=complex),
    )


def cells(values: NDArray, side: int = _CELL) -> NDArray:
    """(row of cells, column of cells, pixel), with the last cells filled by reflection."""
    padded = np.pad(values, [(0, -size % side) for size in values.shape], mode="reflect")
    rows = len(padded) // side
    return padded.reshape(rows, side, -1, side).swapaxes(1, 2).reshape(rows, -1, side**2)
