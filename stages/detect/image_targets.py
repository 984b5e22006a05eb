"""Which parts of a focused image are refocused: the targets that a search finds, the user's boxes, or all of it."""

from itertools import pairwise
from typing import Annotated, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.detect.bright import BrightSearch
from sarflow.stages.detect.smears import Find, distinct, find_targets, refocused_levels, trial_phases
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.chip_autofocus import chip_phase
from sarflow.stages.kernels.sharpness import sharpness
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.labels import note
from sarflow.stages.model.box import Box
from sarflow.stages.model.cutouts import Cutout, cutouts_dataset
from sarflow.stages.model.focused_image import FocusedImage
from sarflow.stages.model.image_dataset import DIMS, in_metres
from sarflow.stages.quantities import Decibels, Metres

_VEHICLE = 20.0  # m: the side of a target by default,
_TARGET_PIXELS = (32, 64)  # within these bounds
_CHIP_SIDE = 256  # pixels: a larger image is not taken for one chip unasked
_LEAST_SIDE = 8  # pixels
_MOST_BOX_PIXELS = 2**24  # in all the boxes, each counted as large as the largest
_TILE = (256, 512)  # rows and columns in which one task seeks targets
_TILE_MARGIN = (32, 64)  # beyond the smear, for the background
_LONGEST_SMEAR = 4096  # columns
_PLAIN_SMEAR = 256  # columns that are searched by default, where no speed can be named
_RIVAL_LEVEL = 0.01  # of the strongest peak: a weaker target with another focus does not split a chip
_LEAST_SHARING = 5  # targets with one blur,
_SHARING = 2 / 3  # and their share of all, that point to the platform
_ONE_BLUR = (
    "Most targets share one blur, which may be the platform's and not their own. "
    "To autofocus the whole image, set 'detect.whole' to true."
)

Pixel = Annotated[int, Field(ge=0)]


class ImageSearch(BrightSearch):
    """What is refocused."""

    threshold_db: Decibels = Field(18.0, ge=10, le=200)
    """How far a target's peak, once refocused, must rise above the mean clutter around it (dB)."""
    target_size: Metres | None = Field(None, gt=0)
    """Side of the square that holds one target (m); by default 20 m, held between 32 and 64 pixels."""
    max_smear: int | None = Field(None, ge=1, le=_LONGEST_SMEAR)
    """Longest smear searched (pixels); by default that of the fastest motion, or 256 with no geometry."""
    boxes: tuple[tuple[Pixel, Pixel, Pixel, Pixel], ...] = ()
    """In place of a search: [first row, row after the last, first column, column after the last] of each body."""
    whole: bool | None = None
    """Whether the image is one chip; by default if it has up to 256 pixels a side and one phase focuses it."""


class _Tile(NamedTuple):
    finds: list[Find]
    centre: NDArray  # of the spectrum, beyond what the image states


@stage(lazy=True)
def find_smeared(image: xr.Dataset, parameters: ImageSearch, tasks: Tasks = IN_PLACE) -> xr.Dataset:
    """Find the targets of a focused image, each after the trial refocusing that suits it best.

    Each task reads one tile, takes out the offset and the skew of its spectrum, and multiplies that by
    exp(-j quadratic_phase u^2), with u from -1 to 1 over the sampled band in cross-range. With geometry the
    filter also corrects range migration. Smeared targets come first, and bright sharp ones fill the list.

    Returns on `target`: the rows and columns of its window (`top`, `left`, `bottom`, `right`), the best
    `trial_phase` (rad), and whether the window is a box that holds all its smear (`boxed`).
    """
    focused = FocusedImage(image)
    if min(focused.box.shape) < _LEAST_SIDE:
        return note(
            cutouts_dataset([]), f"The image has under {_LEAST_SIDE} pixels a side, too few to refocus."
        )
    if parameters.boxes and parameters.whole:
        raise InputError("'boxes' and 'whole' exclude each other. Leave one out.")
    boxes = [Box(top, left, bottom, right) for top, bottom, left, right in parameters.boxes]
    if parameters.whole:
        boxes = [focused.box]
    if boxes:
        _check_boxes(boxes, focused.box)
        return cutouts_dataset(tasks.map(_search_box, boxes, tasks.share(image), parameters))
    if parameters.whole is None and max(focused.box.shape) <= _CHIP_SIDE:
        chip = _search_box(focused.box, image, parameters)
        if _has_one_focus(focused, chip, parameters):
            said = "The image is taken as one chip. To seek targets in it, set 'detect.whole' to false."
            return note(cutouts_dataset([chip]), said)
    return _searched(focused, parameters, tasks)


def _searched(focused: FocusedImage, parameters: ImageSearch, tasks: Tasks) -> xr.Dataset:
    rows, columns = focused.box.shape
    greatest = _greatest_phase(focused, focused.box, parameters)
    width = max(_TILE[1], 2 * int(focused.defocus(focused.box.middle).smear(greatest)[1]))
    cores = [
        Box(top, left, bottom, right)
        for top, bottom in _even_parts(rows, _TILE[0])
        for left, right in _even_parts(columns, width)
    ]
    tiles = tasks.map(_search_tile, cores, tasks.share(focused.dataset), parameters)
    centres = {find: tile.centre for tile in tiles for find in tile.finds}
    finds = distinct(list(centres), parameters.max_targets)
    cutouts = [
        Cutout(find.box, find.quadratic_phase, centres[find], boxed=False, snr_db=find.snr_db)
        for find in finds[: parameters.max_targets]
    ]
    found = cutouts_dataset(cutouts)
    if _share_one_blur(finds):
        note(found, _ONE_BLUR)
    if len(finds) > len(cutouts):
        left_out = "smeared targets" if finds[-1].smeared else "targets that are sharp already"
        note(found, f"More {left_out} pass the threshold. Raise 'detect.max_targets' to list them.")
    return found


def _share_one_blur(finds: list[Find]) -> bool:
    smears = np.array([find.smear for find in finds if find.smeared])
    if len(smears) < _LEAST_SHARING:
        return False
    common = np.median(smears)
    return bool((np.abs(smears - common) < abs(common) / 2).sum() > _SHARING * len(finds))


def _even_parts(size: int, about: int) -> list[tuple[int, int]]:
    edges = np.linspace(0, size, max(1, round(size / about)) + 1).astype(int).tolist()
    return list(pairwise(edges))


def _check_boxes(boxes: list[Box], image: Box) -> None:
    for index, box in enumerate(boxes):
        shown = [box.top, box.bottom, box.left, box.right]
        if box.overlap(image) != box or min(box.shape) < _LEAST_SIDE:
            raise InputError(
                f"the box {shown} must lie in the image's {image.bottom} rows (range) and {image.right} columns, "
                f"and have {_LEAST_SIDE} or more of each. Write [first row, end row, first column, end column]."
            )
        if not all(box.overlap(other).is_empty for other in boxes[:index]):
            raise InputError(f"the box {shown} overlaps another. Give each pixel to one body.")
    if len(boxes) * np.max([box.shape for box in boxes], axis=0).prod() > _MOST_BOX_PIXELS:
        raise InputError(f"boxes may hold {_MOST_BOX_PIXELS:,} pixels in all. Give smaller ones.")


def _greatest_phase(focused: FocusedImage, box: Box, parameters: ImageSearch) -> float:
    """The quadratic phase up to which a place is searched (rad)."""
    view = focused.view(box.middle)
    smear_per_phase = 2 * focused.defocus(box.middle).smear(1.0)[1]
    longest = parameters.max_smear or (_LONGEST_SMEAR if view else _PLAIN_SMEAR)
    greatest = min(longest, 2 * focused.box.shape[1]) / smear_per_phase
    if view is None:
        return greatest
    fastest = min(parameters.max_along_track_velocity, view.speed / 2)
    return min(greatest, max(abs(view.quadratic_phase(view.excess_at(each))) for each in (-fastest, fastest)))


def _target_size(focused: FocusedImage, parameters: ImageSearch) -> NDArray:
    """In rows and columns."""
    if parameters.target_size is not None:
        return parameters.target_size / focused.steps
    if all(in_metres(focused.dataset, dim) for dim in DIMS):
        return np.clip(_VEHICLE / focused.steps, *_TARGET_PIXELS)
    return np.full(2, max(_TARGET_PIXELS))


def _find(pixels: NDArray, box: Box, core: Box, focused: FocusedImage, parameters: ImageSearch) -> list[Find]:
    finds = find_targets(
        pixels,
        box,
        core,
        focused.defocus(core.middle),
        greatest=_greatest_phase(focused, core, parameters),
        threshold=10 ** (parameters.threshold_db / 10),
        size=_target_size(focused, parameters),
    )
    return distinct(finds, parameters.max_targets)


def _search_tile(core: Box, image: xr.Dataset, parameters: ImageSearch) -> _Tile:
    focused = FocusedImage(image)
    smear = focused.defocus(core.middle).smear(_greatest_phase(focused, core, parameters))
    wide = core.widened(*(smear + _TILE_MARGIN))
    # Zeros beyond the image keep its ends apart, and those on one side serve for both.
    inside = wide.overlap(focused.box)
    zeros = np.maximum(np.subtract(inside[:2], wide[:2]), np.subtract(wide[2:], inside[2:]))
    box = Box(*inside[:2], *np.add(inside[2:], zeros).tolist()).for_fft()
    pixels = np.zeros(box.shape, np.complex64)
    pixels[inside.within(box)] = read = inside.read(focused.pixels)
    centre = focused.centre_of(read)
    pixels *= focused.carrier(box, centre).conj()
    return _Tile(_find(pixels, box, core, focused, parameters), centre)


def _search_box(box: Box, image: xr.Dataset, parameters: ImageSearch) -> Cutout:
    """The quadratic phase that sharpens a box most. A box is taken to repeat beyond its edges."""
    focused = FocusedImage(image)
    pixels = box.read(focused.pixels)
    pixels /= np.abs(pixels).max() or 1
    defocus = focused.defocus(box.middle)
    widest = box.shape[1] / defocus.smear(1.0)[1]
    trials = trial_phases(defocus, min(widest, _greatest_phase(focused, box, parameters)))
    results = []
    # A few bright points can make a gap in a spectrum that is really centred.
    for centre in np.unique([focused.centre_of(pixels), np.zeros(2)], axis=0):
        baseband = pixels * focused.carrier(box, centre).conj()
        values = [sharpness(levels) for levels in refocused_levels(baseband, defocus, trials, slice(None))]
        best = int(np.argmax(values - np.finfo(np.float32).eps * np.abs(trials)))
        results.append((values[best], Cutout(box, float(trials[best]), centre, boxed=True)))
    return max(results, key=lambda result: result[0])[1]


def _has_one_focus(focused: FocusedImage, chip: Cutout, parameters: ImageSearch) -> bool:
    """Whether no target stays smeared once the image is autofocused whole."""
    box = chip.box
    baseband = box.read(focused.pixels) * focused.carrier(box, chip.centre).conj()
    spectrum = fft.fft2(baseband) * focused.defocus(box.middle).filter(box.shape, chip.quadratic_phase)
    rows = fft.fftshift(fft.ifft(spectrum, axis=0), axes=1)
    sharp = fft.ifft(fft.ifftshift(rows * phasor(-chip_phase(rows)), axes=1))
    wide = Box(0, 0, box.bottom, 2 * box.right)
    finds = _find(np.pad(sharp, [(0, 0), (0, box.right)]), wide, box, focused, parameters)
    least = _RIVAL_LEVEL * float(np.abs(sharp).max()) ** 2
    return not any(find.smeared and find.level > least for find in finds)
