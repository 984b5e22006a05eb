"""The windows of a focused image that are refocused, as they pass from step to step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft, ndimage

from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.smears import LONG_SMEAR
from sarflow.stages.labels import label
from sarflow.stages.model.box import Box
from sarflow.stages.model.focused_image import FocusedImage

CHIP_DIMS = ("target", "chip_row", "chip_column")
_GUARD = (4, 8)  # rows and columns beyond a smear
LOBE = 5  # pixels a side, that hold a main lobe
_CLUTTER_PEAKS = 5.0  # times the mean power: what speckle seldom passes within a lobe


class Cutout(NamedTuple):
    """The window in which a target comes into focus."""

    box: Box
    quadratic_phase: float  # rad: the trial that focused it best
    centre: NDArray  # of the spectrum, beyond what the image states (cycles per pixel)
    boxed: bool  # whether the window holds all of the smear too, and is refocused with all that is in it
    snr_db: float = np.nan

    def smear(self, image: FocusedImage) -> NDArray:
        """The rows and the columns by which the window is smeared to each side."""
        return image.defocus(self.box.middle).smear(self.quadratic_phase)

    def reach(self, image: FocusedImage) -> Box:
        """The part of the image that holds the smear."""
        if self.boxed:
            return self.box
        return self.box.widened(*(self.smear(image) + _GUARD)).for_fft()

    def is_long(self, image: FocusedImage) -> bool:
        """Whether the smear is long enough to be told from the still points under it."""
        return not self.boxed and 2 * self.smear(image)[1] > LONG_SMEAR

    def change(self, image: FocusedImage, window: NDArray, sharp: NDArray) -> tuple[Box, NDArray]:
        """Where the image changes, and by what, when `sharp` takes the place of the window's smear."""
        defocus = image.defocus(self.box.middle)
        reach = self.reach(image)
        index = self.box.within(reach)
        share = 1.0 if self.boxed else _target_share(window, sharp)
        change = np.zeros(reach.shape, np.complex64)
        change[index] = -share * window
        change = fft.ifft2(fft.fft2(change) * defocus.filter(reach.shape, self.quadratic_phase).conj())
        change[index] += share * sharp
        return reach, change * image.carrier(reach, self.centre)

    def own(self, chip: NDArray) -> NDArray:
        """Its part of a chip that was padded to the size of the largest."""
        return chip[: self.box.shape[0], : self.box.shape[1]]


def _target_share(window: NDArray, sharp: NDArray) -> NDArray:
    """Near 1 on the target and 0 on the clutter about it, which is better left where it is."""
    amplitudes = np.maximum(np.abs(window), np.abs(sharp)).astype(float)
    levels = ndimage.maximum_filter(amplitudes, LOBE) ** 2
    clutter = _CLUTTER_PEAKS * noise_floor(amplitudes**2)
    return 1 - np.divide(clutter, levels, out=np.ones_like(levels), where=levels > clutter)


def cutouts_dataset(cutouts: Sequence[Cutout]) -> xr.Dataset:
    edges = np.array([each.box for each in cutouts], int).reshape(-1, len(Box._fields))
    variables = {
        **{name: ("target", values) for name, values in zip(Box._fields, edges.T, strict=True)},
        "trial_phase": ("target", np.array([each.quadratic_phase for each in cutouts], float)),
        "band_centre": (("target", "axis"), np.reshape([each.centre for each in cutouts], (-1, 2))),
        "boxed": ("target", np.array([each.boxed for each in cutouts], bool)),
        "snr_db": ("target", np.array([each.snr_db for each in cutouts], float)),
    }
    return label(
        xr.Dataset(variables, {"target": np.arange(len(cutouts))}),
        target=("1", "target, smeared ones first"),
        top=("1", "first row of the window"),
        left=("1", "first column of the window"),
        bottom=("1", "row after the window"),
        right=("1", "column after the window"),
        trial_phase=("rad", "quadratic phase of the best trial"),
        band_centre=("1", "middle of the spectrum where the image does not state it, in cycles per pixel"),
        boxed=("1", "the window holds all of the smear"),
    )


def cutouts_of(dataset: xr.Dataset) -> list[Cutout]:
    boxes = map(Box._make, np.transpose([dataset[name].values for name in Box._fields]).tolist())
    others = (dataset[name].values for name in ("trial_phase", "band_centre", "boxed", "snr_db"))
    return list(map(Cutout._make, zip(boxes, *others, strict=True)))


def stacked(chips: Sequence[NDArray]) -> tuple[tuple[str, ...], NDArray]:
    """Chips of any sizes as one variable, padded with zeros below and to the right."""
    size = np.max([chip.shape for chip in chips], axis=0) if chips else (0, 0)
    stack = np.zeros((len(chips), *size), np.complex64)
    for layer, chip in zip(stack, chips, strict=True):
        layer[: len(chip), : chip.shape[1]] = chip
    return CHIP_DIMS, stack
