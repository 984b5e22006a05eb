"""Sub-regions of a squinted image, each small enough for one phase error."""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sarflow.stages.autofocus.invariant import unit_scaled
from sarflow.stages.autofocus.swath import Strip, Swath
from sarflow.stages.image.squint import Azimuth
from sarflow.stages.kernels import autofocus
from sarflow.stages.kernels.signal import phasor, power, row_blocks
from sarflow.stages.model.track_error import warp_operator

_GRID = 3  # cells a side, with one sub-region in each
_ROW_SHARE = 0.02  # of the swath, in one sub-region
_LEAST_ROWS = 32
_WIDTH_SHARE = 0.1  # of the image's width
_COLUMNS = 200  # of the coarse map on which the sub-regions are chosen
_FLOOR_QUANTILE = 0.2
_LIT_SPAN = np.array([0.02, 0.98])  # of the lit scene along each axis, over which the grid lies
_CLEAR_OF_FLOOR = 5.0  # times the map's floor: noise alone seldom rises so high
_KEPT_SHARE = 0.02  # of a sub-region's pixels, by the soft threshold
_FIRST_WINDOW = 0.02  # half of it, as a share of the image's width: it fits inside a sub-region
_SHARPENINGS = 4
_SPECKLE = 2  # its mean squared power over its squared mean power


class Region(NamedTuple):
    rows: slice
    columns: slice


class Local(NamedTuple):
    """What one sub-region shows."""

    phase: NDArray
    range_offset: float
    doppler_offset: float
    contrast: float  # its excess over that of speckle, before its own focus, which would sharpen noise too


def choose_regions(swath: Swath, design: Azimuth) -> list[Region]:
    """In each cell of a grid over the lit scene, the window of most sum |image|^4."""
    gates = len(swath.ranges)
    edges = np.linspace(0, design.length, _COLUMNS + 1).astype(int)
    sharpness = np.concatenate(swath.tasks.map(_coarse_sharpness, swath.strips(), design, edges))
    dopplers = design.doppler_offsets(0.0, design.frequencies[(edges[:-1] + edges[1:]) // 2])
    floor = np.quantile(sharpness, _FLOOR_QUANTILE)
    sharpness = np.maximum(sharpness - floor, 0)
    sharpness[:, np.abs(dopplers) > design.flight.doppler_reach()] = 0
    lit = np.maximum(sharpness - _CLEAR_OF_FLOOR * floor, 0)
    height = max(min(int(_ROW_SHARE * gates), swath.most_gates), _LEAST_ROWS)
    height = min(height, max(1, gates // _GRID))
    width = int(_WIDTH_SHARE * _COLUMNS)
    # The middle of a window counts most, so that its brightest points are not cut by its edges.
    scores = ndimage.uniform_filter(sharpness, (height, width), mode="constant")
    scores += ndimage.uniform_filter(sharpness, (height // 2 + 1, width // 2), mode="constant") / 4
    regions = []
    for (top, bottom), (left, right) in product(_cells(lit.sum(axis=1)), _cells(lit.sum(axis=0))):
        cell = scores[top:bottom, left:right]
        if cell.size:
            row, column = np.unravel_index(cell.argmax(), cell.shape)
            first_row = int(np.clip(top + row - height // 2, 0, gates - height))
            first_column = int(np.clip(left + column - width // 2, 0, _COLUMNS - width))
            columns = slice(edges[first_column], edges[first_column + width])
            regions.append(Region(slice(first_row, first_row + height), columns))
    return regions


def _coarse_sharpness(strip: Strip, design: Azimuth, edges: NDArray) -> NDArray:
    """Sum |image|^4 between the edges, for each gate."""
    data = strip.read()
    sums = []
    for rows in row_blocks(len(data)):
        levels = power(design.block(strip.ranges[rows]).forward(data[rows])).astype(float)
        sums.append(np.add.reduceat(levels**2, edges[:-1], axis=1))
    return np.concatenate(sums)


def _cells(lit: NDArray) -> list[tuple[int, int]]:
    """The bounds of the grid's cells along one axis."""
    shares = np.cumsum(np.sqrt(lit))
    first, last = np.searchsorted(shares, _LIT_SPAN * shares[-1])
    return list(pairwise(np.linspace(first, last + 1, _GRID + 1).astype(int)))


def local_phase(work: tuple[Region, Strip], design: Azimuth, transverse: NDArray, iterations: int) -> Local:
    """The error left in a region, given the strip of its rows: phase gradient or sharpness, then sparse."""
    region, strip = work
    data = np.ascontiguousarray(strip.read())
    ranges = strip.ranges
    if transverse.any():
        data = warp_operator(ranges, transverse, design.flight).forward(data)
    operator = design.block(ranges)
    image = operator.forward(data)
    windowed = np.zeros_like(image)
    windowed[:, region.columns] = image[:, region.columns]
    local = unit_scaled(operator.adjoint(windowed))
    # With no transverse error taken out yet, the phase is too large for the sparse method to start from 0.
    if transverse.any():
        start = autofocus.greatest_sharpness(local, operator, _SHARPENINGS)
    else:
        start = autofocus.phase_gradient(local, operator, weighted=True, widest=_FIRST_WINDOW)
    phase = autofocus.sparse(local, operator, iterations, start, _KEPT_SHARE * _WIDTH_SHARE)

    sizes = np.abs(operator.forward(local * phasor(-phase))[:, region.columns]).astype(float)
    bright = np.maximum(sizes - np.quantile(sizes, 1 - _KEPT_SHARE), 0) * sizes + 1e-300
    range_offset = float(np.average(ranges, weights=bright.sum(axis=1)))
    frequency = float(np.average(design.frequencies[region.columns], weights=bright.sum(axis=0)))
    levels = power(image[:, region.columns]).astype(float)
    contrast = np.mean(levels**2) / max(np.mean(levels) ** 2, 1e-300) - _SPECKLE
    return Local(phase, range_offset, float(design.doppler_offsets(range_offset, frequency)), float(contrast))
