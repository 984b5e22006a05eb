"""A rectangle of an image's pixels."""

from math import ceil
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft


class Box(NamedTuple):
    """It may reach beyond the image."""

    top: int
    left: int
    bottom: int  # the first row below it
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def middle(self) -> NDArray:
        return np.array([self.top, self.left]) + np.array(self.shape) // 2

    @property
    def is_empty(self) -> bool:
        return min(self.shape) <= 0

    def widened(self, rows: float, columns: float) -> "Box":
        """By at least so many pixels on each side."""
        rows, columns = ceil(rows), ceil(columns)
        return Box(self.top - rows, self.left - columns, self.bottom + rows, self.right + columns)

    def shifted(self, rows: int, columns: int) -> "Box":
        return Box(self.top + rows, self.left + columns, self.bottom + rows, self.right + columns)

    def for_fft(self) -> "Box":
        """Grown downward and to the right, to sides that transform quickly."""
        rows, columns = map(fft.next_fast_len, self.shape)
        return Box(self.top, self.left, self.top + rows, self.left + columns)

    def overlap(self, other: "Box") -> "Box":
        return Box(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """The index, in an array of `outer`, of what the two share."""
        shared = self.overlap(outer)
        if shared.is_empty:
            return slice(0), slice(0)
        rows = slice(shared.top - outer.top, shared.bottom - outer.top)
        return rows, slice(shared.left - outer.left, shared.right - outer.left)

    def read(self, pixels: xr.Variable) -> NDArray[np.complex64]:
        """Its pixels, and 0 outside the image."""
        image = Box(0, 0, *pixels.shape)
        values = np.zeros(self.shape, np.complex64)
        values[image.within(self)] = pixels[self.within(image)].values
        return values
