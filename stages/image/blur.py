"""The one test of whether a finished image is blurred in azimuth, for any image former."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.kernels import blur
from sarflow.stages.kernels.signal import row_blocks

BLURRED = 1.5  # dB: half of the loss that must not pass, as the measure misses what leaves a range cell

_STRIP_PIXELS = 2**20
_BANDS = 3  # along each axis, judged apart, since a blur may grow across the scene
_PEAKS_A_BAND = 12
_LEAST_PEAKS = 6  # for a band to be judged on its own
_ALLOWANCE = 1.26  # the worst of six small samples is about 1 dB high by chance
_CHIP_CELLS = 128  # in azimuth, on each side of a peak
_RESOLUTION_REACH = 64  # pixels on each side of the brightest, from which the resolution is read
_FOCUSED_LOOKS = 0.7  # a look contrast that focused points stay under; one of 1 then counts as blurred
_STEEPEST = 2.0  # rows a column, of azimuth
_LEAST_LEVEL = 0.05  # of the third peak's power: fainter ones may be sidelobes or ambiguities
_CLEAR_OF_BACKGROUND = 16.0  # speckle reaches this once in ten million cells

# At a pixel (row, column): the direction of azimuth, in (rows, columns).
Direction = Callable[[int, int], tuple[float, float]]


class _Peak(NamedTuple):
    pixel: tuple[int, int]
    spread: float
    clearance: float
    look_contrast: float


def blur_notes(loss: float, remedy: str) -> list[str]:
    """The note that an image with this `blur_loss` is due, ending in `remedy`; none for a sharp one."""
    if not loss > BLURRED:
        return []
    return [f"The image is blurred in azimuth: its bright points lose {loss:.1f} dB or more. {remedy}"]


def blur_loss(image: xr.DataArray, azimuth: str | Direction) -> float:
    """What the bright points of a complex image lose to blur along a dimension or direction (dB), at least.

    It is the greater of two measures. One is how far the median peak's energy has spread, in the whole image or
    in a third of it. The other is how much more contrast a part of the aperture gives than all of it, which still
    shows when the peaks are smeared into speckle. Speckle alone gives about 1 dB, blurred or not.
    One whose bright points mostly lie within 12 cells of another, as on a single vehicle, reads up to 3 dB high.
    The image may be lazy: it is read once in strips, and then in chips about its peaks.
    """
    if isinstance(azimuth, str):
        along = (1.0, 0.0) if image.dims[0] == azimuth else (0.0, 1.0)
        return blur_loss(image, lambda row, column: along)
    peaks = list(_peaks(image.variable, azimuth))
    if not peaks:
        return 0.0
    spreads = np.array([each.spread for each in peaks])
    clear = np.array([each.clearance > _CLEAR_OF_BACKGROUND for each in peaks])
    ratios = [1.0, np.median([each.look_contrast for each in peaks]) / _FOCUSED_LOOKS]
    if clear.any():
        ratios.append(np.median(spreads[clear]))
    bands = np.array([each.pixel for each in peaks]) * _BANDS // image.shape
    groups = [spreads[clear & (bands[:, axis] == band)] for axis in range(2) for band in range(_BANDS)]
    ratios += [np.median(each) / _ALLOWANCE for each in groups if len(each) >= _LEAST_PEAKS]
    return float(10 * np.log10(max(ratios)))


def _candidates(pixels: xr.Variable) -> tuple[NDArray, NDArray]:
    """The brightest pixel (candidate, 2) of each row in each band of columns, and its power; brightest first."""
    found = []
    for rows in row_blocks(len(pixels), max(1, _STRIP_PIXELS // pixels.shape[1])):
        sizes = np.abs(pixels[rows].values)
        for band in row_blocks(pixels.shape[1], -(-pixels.shape[1] // _BANDS)):
            columns = band.start + sizes[:, band].argmax(axis=1)
            down = np.arange(len(sizes))
            found.append(np.column_stack([rows.start + down, columns, sizes[down, columns]]))
    table = np.concatenate(found)
    table = table[table[:, 2] > 0]
    table = table[np.argsort(-table[:, 2])]
    return table[:, :2].astype(int), table[:, 2] ** 2


def _peaks(pixels: xr.Variable, direction: Direction) -> Iterator[_Peak]:
    """The brightest peaks of each band in azimuth, none of them in the smear of a brighter one."""
    places, levels = _candidates(pixels)
    if not len(places):
        return
    axis = int(np.abs(direction(*places[0])).argmax())
    order = [1 - axis, axis]
    turned = pixels.transpose(*(pixels.dims[each] for each in order))

    def slope_at(place: NDArray) -> float:
        across, along = np.array(direction(*place))[order]
        return float(np.clip(across / along, -_STEEPEST, _STEEPEST)) if along else 0.0

    reach = (_RESOLUTION_REACH, _RESOLUTION_REACH)
    about = _chip(turned, places[0, order], reach, slope_at(places[0]))[0]
    cells = blur.cell_length(about.T), blur.cell_length(about)
    bands = places[:, axis] * _BANDS // pixels.shape[axis]
    taken: list[int] = []
    waiting = np.ones(len(places), bool)
    while waiting.any():
        index = int(waiting.argmax())
        taken.append(index)
        if levels[index] < _LEAST_LEVEL * levels[taken[:3][-1]]:
            return
        slope = slope_at(places[index])
        offsets = (places - places[index])[:, order]
        beside = np.abs(offsets[:, 0] - slope * offsets[:, 1]) <= blur.BESIDE[0] * cells[0]
        waiting &= ~(beside & (np.abs(offsets[:, 1]) <= _CHIP_CELLS / 2 * cells[1]))
        if np.count_nonzero(bands[taken] == bands[index]) == _PEAKS_A_BAND:
            waiting &= bands != bands[index]

        reach = (round((blur.BESIDE[1] + 1) * cells[0]), round(_CHIP_CELLS * cells[1]))
        chip, peak = _chip(turned, places[index, order], reach, slope)
        spread, clearance = blur.peak_spread(chip, peak, cells)
        yield _Peak(tuple(places[index]), spread, clearance, blur.look_contrast(chip[peak[0]], cells[1]))


def _chip(
    pixels: xr.Variable, middle: NDArray, reach: tuple[int, int], slope: float
) -> tuple[NDArray, tuple[int, int]]:
    """The pixels within reach of one, sheared so that azimuth runs along the rows; and its place among them.

    The middle pixel has the size 1, so that fourth powers stay in single precision.
    """
    height = reach[0] + int(abs(slope) * min(reach[1], pixels.shape[1]))
    top, left = np.maximum(middle - [height, reach[1]], 0)
    chip = pixels[top : middle[0] + height + 1, left : middle[1] + reach[1] + 1].values
    row, column = int(middle[0] - top), int(middle[1] - left)
    chip = chip / np.abs(chip[row, column])
    if slope:
        chip = blur.straightened(chip, column, slope)
    first = max(row - reach[0], 0)
    return chip[first : row + reach[0] + 1], (row - first, column)
