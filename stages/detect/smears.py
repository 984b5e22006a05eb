"""CFAR detection in a tile of a focused image, after each of a bank of refocusing filters."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from sarflow.stages.detect.bright import DYNAMIC_RANGE, SIDELOBE_MARGIN, cells
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.kernels.smears import LONG_SMEAR, limited
from sarflow.stages.model.box import Box
from sarflow.stages.model.defocus import Defocus

_CELL = 8  # pixels a side, of the coarse maps
_BACKGROUND_CELLS = 15
_EDGE_PHASE_STEP = 2.5  # rad at the edge of the band, between trials: half of it costs a point 0.6 dB
_MIGRATION_STEP = 0.7  # rows, between corrections of range migration
_SIDE_CELLS = 6  # in its row, against which a peak is held
_SIDE_RATIO = 7.0  # of a peak over the peaks of those cells; speckle along a smear stays under it
_SAME_FOCUS = 2  # trials, either way, within which peaks may belong to one body
_BODY_LEVEL = 0.003  # of its brightest peak; sidelobes a cell away are lower
_WIDEST_GAP = 3  # cells, between the peaks of one body
_SHARPENING = 1.5  # of a peak's power, for it to count as smeared
_LEAST_RISE = 3.0  # likewise, over all of a long smear
_PHASE_THRESHOLD = 16.0  # of the refocused power of unit phasors; random ones give 1
_MARGIN = (8, 16)  # rows and columns about a body's peaks
_UNLIKE_SMEAR = 2 * LONG_SMEAR  # columns: peaks whose smears differ by more are told apart even at one place


class Find(NamedTuple):
    """A target, where it comes into focus."""

    box: Box
    peak: Box  # the cell of its brightest pixel
    quadratic_phase: float  # rad; see `Defocus`
    smear: float  # columns, with the sign of that phase
    level: float  # its peak power
    snr_db: float
    smeared: bool  # whether refocusing raises the peak

    def hides(self, weaker: "Find") -> bool:
        """Whether the other is a part of this one, or its sidelobe."""
        if abs(self.smear - weaker.smear) > _UNLIKE_SMEAR:
            return False
        gaps = np.abs(self.box.middle - weaker.peak.middle) - np.array(self.box.shape) / 2
        sidelobe = SIDELOBE_MARGIN * self.level / np.maximum(gaps, 1).prod() ** 2
        return bool((gaps <= 0).all() or (weaker.level < sidelobe and (gaps <= 0).any()))


def trial_phases(defocus: Defocus, greatest: float) -> NDArray:
    """Quadratic phases (rad) that cover `greatest` either way, with 0 in the middle."""
    step = _EDGE_PHASE_STEP / defocus.bands[1] ** 2
    count = np.ceil(greatest / step)
    return step * np.arange(-count, count + 1)


def refocused_levels(pixels: NDArray, defocus: Defocus, trials: NDArray, rows: slice) -> Iterator[NDArray]:
    """The power in some rows of baseband pixels, for each quadratic phase in turn."""
    spectrum = fft.fft2(pixels)
    in_range, across = map(fft.fftfreq, pixels.shape)
    central = defocus.shape(np.zeros(1), across)
    migration = defocus.shape(in_range, across) - central
    step = _MIGRATION_STEP / max(defocus.smear(1.0)[0], np.finfo(np.float32).eps)
    corrected_for = None
    for trial in trials:
        if (nearest := step * round(trial / step)) != corrected_for:
            straight = fft.ifft(spectrum * phasor(-nearest * migration), axis=0)[rows]
            corrected_for = nearest
        yield power(fft.ifft(straight * phasor(-trial * central), overwrite_x=True))


def find_targets(
    pixels: NDArray,
    box: Box,
    core: Box,
    defocus: Defocus,
    *,
    greatest: float,
    threshold: float,
    size: NDArray,
) -> list[Find]:
    """The targets that focus inside `core`, from the baseband pixels of a wider `box`.

    Quadratic phases up to `greatest` are tried, and a peak must pass `threshold` times the clutter's power.
    Long smears are sought with the peaks of still points cut down, which would bury them. A body's peaks lie
    within `size` pixels.
    """
    scale = float(np.abs(pixels).max())
    if not scale:
        return []
    pixels = pixels / np.float32(scale)
    seen = core.widened(_CELL, _CELL * (_SIDE_CELLS + 1)).overlap(box)
    rows, columns = seen.within(box)
    unfocused = power(pixels[rows, columns])
    clutter = _clutter(unfocused)
    at_rest = ndimage.maximum_filter(_cell_peaks(unfocused), 3)
    trials = trial_phases(defocus, greatest)
    smears = 2 * defocus.smear(1.0)[1] * trials
    are_long = np.abs(smears) > LONG_SMEAR

    finds = []
    for is_long in np.unique(are_long):
        chosen = are_long == is_long
        source = limited(pixels) if is_long else pixels
        bank = refocused_levels(source, defocus, trials[chosen], rows)
        peaks = np.array([_cell_peaks(levels[:, columns]) for levels in bank])
        for trial, cell, body in _bodies(peaks, threshold * clutter, size):
            level = float(peaks[trial, *cell])
            phase = float(trials[chosen][trial])
            peak = _in_pixels(Box(*cell, *np.add(cell, 1)), seen)
            if core.overlap(peak).is_empty:
                continue
            in_tile = peak.shifted(-box.top, -box.left)
            if is_long and not _is_a_smear(phase, level, in_tile, source, defocus):
                continue
            find = Find(
                box=_in_pixels(body, seen).widened(*_MARGIN),
                peak=peak,
                quadratic_phase=phase,
                smear=float(smears[chosen][trial]),
                level=level * scale**2,
                snr_db=float(10 * np.log10(level / clutter[cell])),
                smeared=bool(is_long or level > _SHARPENING * at_rest[cell]),
            )
            finds.append(find)
    return finds


def distinct(finds: list[Find], most: int) -> list[Find]:
    """Those that no stronger one hides: the smeared first, then by their SNR. One more shows that there are more."""
    kept: list[Find] = []
    counts = Counter[bool]()
    for find in sorted(finds, key=lambda each: -each.level):
        if counts[find.smeared] <= most and not any(each.hides(find) for each in kept):
            kept.append(find)
            counts[find.smeared] += 1
    return sorted(kept, key=lambda each: (not each.smeared, -each.snr_db))[: most + 1]


def _is_a_smear(quadratic_phase: float, level: float, peak: Box, pixels: NDArray, defocus: Defocus) -> bool:
    """Whether a refocused peak comes from a smear, and not from a glint, a sidelobe or a row of still points.

    Either it outshines all that it gathers, or the phases alone focus on it.
    """
    reach = peak.widened(*defocus.smear(quadratic_phase))
    tile = Box(0, 0, *pixels.shape)
    if level > _LEAST_RISE * power(pixels[reach.within(tile)]).max():
        return True
    reach = reach.widened(_CELL, _CELL).for_fft()
    phases = np.zeros(reach.shape, np.complex64)
    phases[tile.within(reach)] = np.sign(pixels[reach.within(tile)])
    focused = fft.ifft2(fft.fft2(phases) * defocus.filter(reach.shape, quadratic_phase))
    return bool(power(focused[peak.within(reach)]).max() > _PHASE_THRESHOLD)


def _in_pixels(in_cells: Box, mapped: Box) -> Box:
    return Box(*(_CELL * np.array(in_cells) + np.tile(mapped[:2], 2)).tolist())


def _cell_peaks(levels: NDArray) -> NDArray:
    for _ in range(2):
        peaks = levels[::_CELL].copy()
        for first in range(1, _CELL):
            others = levels[first::_CELL]
            np.maximum(peaks[: len(others)], others, out=peaks[: len(others)])
        levels = peaks.T
    return levels


def _clutter(levels: NDArray) -> NDArray:
    """The mean power about each cell. Cells of zeros lie outside the scene, and do not count."""
    floors = noise_floor(cells(levels, _CELL), axis=-1)
    if floors.any():
        floors = np.where(floors > 0, floors, np.median(floors[floors > 0]))
    return np.maximum(ndimage.median_filter(floors, _BACKGROUND_CELLS, mode="reflect"), DYNAMIC_RANGE)


def _bodies(peaks: NDArray, thresholds: NDArray, size: NDArray) -> Iterator[tuple[int, tuple[int, int], Box]]:
    """Each target's trial, its brightest cell and all its cells, from the peaks (trial, row, column) of cells."""
    best = peaks.argmax(axis=0)
    highest = peaks.max(axis=0)
    bright = (highest > thresholds) & (highest == ndimage.maximum_filter(highest, 3))
    for row, column in np.argwhere(bright).tolist():
        trial = best[row, column]
        cell = Box(row, column, row + 1, column + 1)
        body = _body(cell, bright & (highest > _BODY_LEVEL * highest[row, column]), best, size)
        line = peaks[trial, row]
        sides = line[: max(0, body.left - 1)][-_SIDE_CELLS:], line[body.right + 1 :][:_SIDE_CELLS]
        if all(line[column] > _SIDE_RATIO * np.median(side) for side in sides if len(side)):
            yield trial, (row, column), body


def _body(cell: Box, bright: NDArray, best: NDArray, size: NDArray) -> Box:
    """About the bright peaks that focus as this one does, with no wide gap between them."""
    maps = Box(0, 0, *bright.shape)
    near = cell.widened(*(size / 2 / _CELL)).overlap(maps)
    index = near.within(maps)
    alike = bright[index] & (np.abs(best[index] - best[cell.within(maps)]) <= _SAME_FOCUS)
    labels, _ = ndimage.label(ndimage.maximum_filter(alike, _WIDEST_GAP + 1))
    members = np.argwhere(alike & (labels == labels[cell.within(near)])) + near[:2]
    return Box(*members.min(axis=0), *members.max(axis=0) + 1)
