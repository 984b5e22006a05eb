"""Range cell migration correction (RCMC) and coarse refocusing of each target of a focused image."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.kernels.smears import limited
from sarflow.stages.labels import label
from sarflow.stages.model.cutouts import Cutout, cutouts_of, stacked
from sarflow.stages.model.focused_image import FocusedImage

_PASSES = 3  # of taking the target's smear out, to see the still points under it


@stage(lazy=True)
def migrate_chips(image: xr.Dataset, detections: xr.Dataset, tasks: Tasks = IN_PLACE) -> xr.Dataset:
    """Gather each target's smear into its window, as a task of its own.

    The spectrum about the smear is brought to baseband and multiplied by exp(-j trial_phase u^2 f0 / f), where
    u runs from -1 to 1 over the sampled band in cross-range, and f is the radar's frequency at each spatial
    frequency. That corrects the residual range migration. With no geometry f is f0. Still points under a long
    smear are kept out of the window.

    Returns the detections with `window` (target, chip_row, chip_column), at baseband and padded with zeros.
    """
    windows = tasks.map(_gather, cutouts_of(detections), tasks.share(image))
    detections = detections.assign_attrs(first_range=float(image["range"][0]))
    return label(
        detections.assign(window=stacked(windows)), window=("1", "window about the target, after RCMC")
    )


def _gather(cutout: Cutout, image: xr.Dataset) -> NDArray:
    focused = FocusedImage(image)
    defocus = focused.defocus(cutout.box.middle)
    reach = cutout.reach(defocus)
    pixels = reach.read(focused.pixels) * focused.carrier(reach, cutout.centre).conj()
    transfer = defocus.filter(reach.shape, cutout.quadratic_phase)
    index = cutout.box.within(reach)

    def window_of(smeared: NDArray) -> NDArray:
        return fft.ifft2(fft.fft2(smeared) * transfer)[index]

    if not cutout.is_long(defocus):
        return window_of(pixels)
    scale = np.abs(pixels).max()
    pixels /= scale  # its power must not overflow
    sharp = np.zeros_like(pixels)
    for _ in range(_PASSES):
        smear = fft.ifft2(fft.fft2(sharp) * transfer.conj())
        sharp[index] = window_of(smear + limited(pixels - smear))
    return scale * sharp[index]
