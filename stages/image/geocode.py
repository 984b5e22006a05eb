"""A squinted image, put on a ground grid."""

from itertools import product

import numpy as np
import xarray as xr
from numpy.polynomial import chebyshev, polynomial
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.contract import Parameters, stage
from sarflow.stages.echo import axis_step
from sarflow.stages.image.grid import Place, Size, Spacing, grid_axes
from sarflow.stages.image.squint import Azimuth
from sarflow.stages.kernels.interpolation import interpolate
from sarflow.stages.kernels.signal import row_blocks
from sarflow.stages.labels import label, note
from sarflow.stages.model.flight import Flight

_DEFAULT_SIDE = 4096
_CUT = (
    f"The ground image is cut to {_DEFAULT_SIDE} pixels a side. "
    "Set 'size', 'spacing' or 'centre' to see the rest."
)
_TILE_SIDE = 512  # ground pixels
_WINDOW_PIXELS = 2**21  # of the slant image, read at once
_REACH = 8  # pixels: more than the interpolator looks to each side
_TABLE_RANGES = 257
_ORDER = 9  # of the Chebyshev surfaces that stand for the exact mapping; they are good to a millimetre


class GroundGrid(Parameters):
    """Pixel i of an axis is at centre + (i - size // 2) * spacing."""

    size: Size | None = None
    """Pixels a side, or [in y, in x]; by default enough for the scene."""
    spacing: Spacing | None = None
    """Distance between pixels (m), or [in y, in x]; by default that of the image in range."""
    centre: tuple[Place, Place] | None = Field(None)
    """[x, y] of the middle pixel (m); by default the scene centre."""


@stage(lazy=True)
def ground_image(
    image: xr.Dataset, filters: xr.Dataset, flight: xr.Dataset, parameters: GroundGrid
) -> xr.Dataset:
    """Read the image at each ground pixel's own range and Doppler frequency.

    Each tile of the ground reads only the part of the slant image that it shows.

    Returns `image` (complex64) on (y, x), in m, level with the scene centre. Its phase is the slant image's.
    """
    design = Azimuth.of(filters, flight)
    ranges = image["range"].values
    model = design.flight
    centre = np.array(parameters.centre or model.centre[:2])[::-1]
    spacing = np.array(parameters.spacing or [float(f"{axis_step(ranges):.2g}")] * 2)
    wanted = np.ceil(_scene_extent(model) / spacing)
    size = np.array(parameters.size or np.minimum(wanted, _DEFAULT_SIDE).astype(int))
    y, x = grid_axes(centre, size, spacing)

    # The mapping is smooth, so it is found exactly on a few nodes and carried to the pixels by polynomials.
    nodes = chebyshev.chebpts1(_ORDER + 1)
    halves = np.maximum(size * spacing / 2, 1.0)
    node_y, node_x = np.meshgrid(*(centre[:, None] + halves[:, None] * nodes), indexing="ij")
    places = model.range_and_doppler(
        np.stack([node_x, node_y, np.full_like(node_x, model.centre[2])], axis=-1)
    )
    offsets = places[..., 0] - model.range_and_doppler(model.centre)[0]
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, _ORDER))
    down, along = (
        chebyshev.chebvander((axis - middle) / half, _ORDER) @ inverse
        for axis, middle, half in zip((y, x), centre, halves, strict=True)
    )
    table_ranges = np.linspace(ranges[0], ranges[-1], _TABLE_RANGES)
    line = model.line_doppler(table_ranges)
    placement = design.filters(table_ranges).placement

    slant = image.variables["image"]
    pixels = np.empty(size, np.complex64)
    for in_y, in_x in product(row_blocks(len(y), _TILE_SIDE), row_blocks(len(x), _TILE_SIDE)):
        range_offsets = down[in_y] @ offsets @ along[in_x].T
        dopplers = down[in_y] @ places[..., 1] @ along[in_x].T - np.interp(range_offsets, table_ranges, line)
        frequencies = _placed(placement, table_ranges, range_offsets, dopplers)
        columns = frequencies * design.length * model.interval + design.length // 2
        columns[np.abs(dopplers) * model.interval >= 0.5] = np.nan  # past half the PRF
        pixels[in_y, in_x] = _read_at(slant, (range_offsets - ranges[0]) / axis_step(ranges), columns)
    ground = label(xr.Dataset({"image": (("y", "x"), pixels)}, {"y": y, "x": x}))
    if parameters.size is None and (size < wanted).any():
        note(ground, _CUT)
    return ground


def _scene_extent(flight: Flight) -> NDArray:
    """The sides (m, in y and x) of a grid about the centre that holds all that the filters serve."""
    ends = np.array([-1, 1])
    corners = flight.points(ends[:, None] * flight.swath / 2, ends * flight.doppler_reach())
    return 2 * np.abs(corners.reshape(-1, 3) - flight.centre).max(axis=0)[1::-1]


def _read_at(slant: xr.Variable, rows: NDArray, columns: NDArray) -> NDArray[np.complex64]:
    """The image at a tile of fractional indices. A tile that spans too much of it is halved."""
    inside = (rows >= 0) & (rows < slant.shape[0]) & (columns >= 0) & (columns < slant.shape[1])
    if not inside.any():
        return np.zeros(rows.shape, np.complex64)
    top, left = (max(int(each[inside].min()) - _REACH, 0) for each in (rows, columns))
    bottom, right = (int(each[inside].max()) + _REACH for each in (rows, columns))
    window = slant[top:bottom, left:right]
    if window.size <= _WINDOW_PIXELS:
        return interpolate(window.values, rows - top, columns - left)
    axis = int(np.argmax(rows.shape))
    halves = zip(np.array_split(rows, 2, axis), np.array_split(columns, 2, axis), strict=True)
    return np.concatenate([_read_at(slant, *half) for half in halves], axis)


def _placed(placement: NDArray, ranges: NDArray, range_offsets: NDArray, dopplers: NDArray) -> NDArray:
    """The image frequency (Hz) of each pixel, from the polynomials (range, power) on an even table of ranges."""
    place = np.clip((range_offsets - ranges[0]) / axis_step(ranges), 0, len(ranges) - 1.001)
    below = place.astype(int)
    lower, upper = (
        polynomial.polyval(dopplers, placement.T.take(index, axis=1), tensor=False)
        for index in (below, below + 1)
    )
    return lower + (place - below) * (upper - lower)
