"""Range cell migration correction (RCMC) and coarse refocusing of each target of a focused image."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft, ndimage

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.kernels.smears import limited
from sarflow.stages.labels import label
from sarflow.stages.model.cutouts import LOBE, Cutout, cutouts_of, stacked
from sarflow.stages.model.focused_image import FocusedImage

_PASSES = 3  # of taking the target's smear out, to see the still points under it
_SURE_AMPLITUDE = 0.1  # of a window's peak: what is weaker may be a still point, smeared
_LEAST_LEFT = 0.5  # of a target's amplitude, without which it was a part of a stronger one's smear


class _Gathered(NamedTuple):
    cutout: Cutout
    window: NDArray

    @property
    def peak(self) -> float:
        return float(np.abs(self.window).max())


@stage(lazy=True)
def migrate_chips(image: xr.Dataset, detections: xr.Dataset, tasks: Tasks = IN_PLACE) -> xr.Dataset:
    """Gather each target's smear into its window, as a task of its own.

    The spectrum about the smear is brought to baseband and multiplied by exp(-j trial_phase u^2 f0 / f), where
    u runs from -1 to 1 over the sampled band in cross-range, and f is the radar's frequency at each spatial
    frequency. That corrects the residual range migration. With no geometry f is f0. Still points under a long
    smear are kept out of its window, and that smear out of the windows of weaker targets.

    Returns the detections with `window` (target, chip_row, chip_column), at baseband and padded with zeros.
    It is 0 for a detection that a stronger target's smear explains.
    """
    focused = FocusedImage(image)
    shared = tasks.share(image)
    targets = tasks.map(_gather, cutouts_of(detections), shared)
    reaches = [each.cutout.reach(focused) for each in targets]
    movers = [
        (each, reach) for each, reach in zip(targets, reaches, strict=True) if each.cutout.is_long(focused)
    ]
    crossed = {}
    for index, (target, own) in enumerate(zip(targets, reaches, strict=True)):
        if others := [
            each for each, reach in movers if each.peak > target.peak and not reach.overlap(own).is_empty
        ]:
            crossed[index] = target, others
    again = dict(zip(crossed, tasks.map(_gather_again, crossed.values(), shared), strict=True))
    windows = stacked([again.get(index, each.window) for index, each in enumerate(targets)])
    return label(
        detections.assign(window=windows).assign_attrs(first_range=float(image["range"][0])),
        window=("1", "window about the target, after RCMC"),
    )


def _gather_again(job: tuple[_Gathered, list[_Gathered]], image: xr.Dataset) -> NDArray:
    target, stronger = job
    alone = _gather(target.cutout, image, stronger)
    return alone.window if alone.peak > _LEAST_LEFT * target.peak else np.zeros_like(alone.window)


def _gather(cutout: Cutout, image: xr.Dataset, without: Sequence[_Gathered] = ()) -> _Gathered:
    focused = FocusedImage(image)
    reach = cutout.reach(focused)
    pixels = reach.read(focused.pixels)
    for other in without:
        region, change = other.cutout.change(focused, other.window, np.zeros_like(other.window))
        shared = region.overlap(focused.box)
        pixels[shared.within(reach)] += change[reach.overlap(shared).within(region)]
    scale = np.abs(pixels).max() or 1  # its power must not overflow
    pixels *= focused.carrier(reach, cutout.centre).conj() / scale
    transfer = focused.defocus(cutout.box.middle).filter(reach.shape, cutout.quadratic_phase)
    index = cutout.box.within(reach)

    def window_of(smeared: NDArray) -> NDArray:
        return fft.ifft2(fft.fft2(smeared) * transfer)[index]

    if not cutout.is_long(focused):
        return _Gathered(cutout, scale * window_of(pixels))
    sure = np.zeros_like(pixels)
    for _ in range(_PASSES):
        smear = fft.ifft2(fft.fft2(sure) * transfer.conj())
        window = window_of(smear + limited(pixels - smear))
        lobes = ndimage.maximum_filter(np.abs(window), LOBE)
        sure[index] = np.where(lobes > _SURE_AMPLITUDE * lobes.max(), window, 0)
    return _Gathered(cutout, scale * window)
