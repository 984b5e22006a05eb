"""The Hough transform for lines that cross every row of an image, with votes weighted by intensity.

A line passes row i at column `offset + slope * times[i]`. Columns wrap around: pad an image that does not.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

_ZOOM_STEPS = np.linspace(-1, 1, 7)
_ZOOM_LEVELS = 8  # each is three times finer than the last


def hough_plane(image: NDArray, times: NDArray, slopes: NDArray) -> NDArray:
    """The mean of (row, column) `image` along each line, on (slope, offset), from the nearest pixels."""
    rows, columns = image.shape
    shifted = sliding_window_view(np.hstack([image, image]), columns, axis=1)
    shifts = np.rint(np.outer(slopes, times)).astype(int) % columns
    return np.array([shifted[np.arange(rows), shift].mean(axis=0) for shift in shifts])


def refine_line(
    image: NDArray, times: NDArray, offset: float, slope: float, slope_step: float
) -> tuple[float, float, NDArray]:
    """The peak near a cell of `hough_plane`, between its cells: offset, slope, and the image along it."""
    spline = ndimage.spline_filter(image, mode="grid-wrap")
    # About the middle row, an error in the slope does not pull the offset with it.
    middle = float(times.mean())
    centre, reach = offset + slope * middle, 2.0
    for _ in range(_ZOOM_LEVELS):
        steps = reach * _ZOOM_STEPS
        centres, slopes = steps + centre, steps * slope_step + slope
        columns = centres[:, None, None] + slopes[:, None] * (times - middle)
        rows = np.broadcast_to(np.arange(len(times)), columns.shape)
        values = ndimage.map_coordinates(spline, [rows, columns], mode="grid-wrap", prefilter=False)
        best = np.unravel_index(values.sum(axis=-1).argmax(), columns.shape[:2])
        centre, slope, reach = centres.item(best[0]), slopes.item(best[1]), reach / 3
    return float(centre - slope * middle), float(slope), values[best]
