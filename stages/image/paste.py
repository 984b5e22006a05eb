"""A focused image with its refocused targets in place of their smears."""

import numpy as np
import xarray as xr

from sarflow.stages.contract import stage
from sarflow.stages.model.box import Box
from sarflow.stages.model.cutouts import cutouts_of
from sarflow.stages.model.focused_image import FocusedImage
from sarflow.stages.model.image_dataset import DIMS, STATED

_NOT_ROWS = {dim for dims in STATED.values() for dim in dims} | {DIMS[1]}


@stage(whole=sorted(_NOT_ROWS))
def paste_chips(image: xr.Dataset, windows: xr.Dataset, estimates: xr.Dataset) -> xr.Dataset:
    """Take each refocused target's smear out of the image, and put the sharp target in.

    image + sharp - smear, where the smear is the target's window with its refocusing undone. So still points
    under a smear stay sharp, and pixels that no smear reaches keep their values. The offset, skew and weighting
    of the spectrum are those of the input.

    Returns the image on its own grid, with all that it states.
    """
    focused = FocusedImage(image)
    pixels = image["image"].values.copy()
    first_row = round((image["range"].values[0] - windows.attrs["first_range"]) / focused.steps[0])
    cutouts = cutouts_of(windows)
    taken: list[Box] = []
    for target in np.flatnonzero(estimates["refocused"].values):
        detection = int(estimates["detection"][target])
        cutout = cutouts[detection]
        cutout = cutout._replace(box=cutout.box.shifted(-first_row, 0))
        window = cutout.own(windows["window"].values[detection]).copy()
        sharp = cutout.own(estimates["sharp"].values[target]).copy()
        for other in taken:  # a scatterer in two windows is pasted once
            window[other.within(cutout.box)] = 0
            sharp[other.within(cutout.box)] = 0
        taken.append(cutout.box)
        if not cutout.reach(focused).overlap(focused.box).is_empty:
            reach, change = cutout.change(focused, window, sharp)
            pixels[reach.within(focused.box)] += change[focused.box.within(reach)]
    return image.assign(image=image["image"].copy(data=pixels))
