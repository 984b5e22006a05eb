"""The image by which autofocus judges. It stands apart, so that an edit to imaging stales no correction."""

import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.image.factorised import fast_image
from sarflow.stages.image.windows import Window
from sarflow.stages.kernels.backprojection import Plane

_ROUGH_ERROR_DB = -35.0


def rough_image(profiles: xr.Dataset, plane: Plane) -> NDArray:
    """Unweighted, so that the aperture's ends count, and quickly formed."""
    return fast_image(profiles, plane, Window(window="none"), error_db=_ROUGH_ERROR_DB)
