"""The dataset of a focused complex image, with what it may state of its spectrum and geometry."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.labels import label

DIMS = ("range", "cross_range")
TIE_DIMS = ("tie_range", "tie_cross_range")
GEOMETRY = (
    "aperture_time",
    "ground_position",
    "antenna_position",
    "antenna_velocity",
    "antenna_acceleration",
)
# What an image may state beside its pixels, with the dimensions of each.
STATED = {
    "spectrum_centre": (*TIE_DIMS, "axis"),
    "aperture_time": TIE_DIMS,
    **dict.fromkeys(GEOMETRY[1:], (*TIE_DIMS, "xyz")),
    **{f"{dim}_weight": (f"{dim}_band",) for dim in DIMS},
}
_LABELS = {
    "tie_range": ("m", "range of the tie point"),
    "tie_cross_range": ("m", "cross-range of the tie point"),
    "spectrum_centre": ("1/m", "middle of the spectrum, in range and in cross-range"),
    "aperture_time": ("s", "middle of the aperture"),
    "ground_position": ("m", "still point on the ground that is imaged here"),
    "antenna_position": ("m", "antenna position in the middle of the aperture"),
    "antenna_velocity": ("m/s", "antenna velocity in the middle of the aperture"),
    "antenna_acceleration": ("m/s^2", "antenna acceleration in the middle of the aperture"),
    "range_weight": ("1", "weighting over the band in range"),
    "cross_range_weight": ("1", "weighting over the band in cross-range"),
    "range_band": ("1/m", "spatial frequency in range, from the middle of the spectrum"),
    "cross_range_band": ("1/m", "spatial frequency in cross-range, from the middle of the spectrum"),
}
_TIES = 9  # a side
WEIGHT_PLACES = np.linspace(-0.5, 0.5, 65)  # in the band, at which our own weightings are stated


def tie_axes(image: xr.Dataset) -> dict[str, NDArray]:
    """An even grid of tie points over the image."""
    ends = {tie: image[dim].values[[0, -1]] for tie, dim in zip(TIE_DIMS, DIMS, strict=True)}
    return {tie: np.linspace(first, last, _TIES) for tie, (first, last) in ends.items()}


def with_stated(image: xr.Dataset, **stated: NDArray) -> xr.Dataset:
    """The image with these of STATED, given at its `tie_axes`."""
    variables = {name: (STATED[name], values) for name, values in stated.items()}
    return labelled(image.assign_coords(tie_axes(image)).assign(variables))


def with_weighting(image: xr.Dataset, dim: str, bandwidth: float, weights: NDArray) -> xr.Dataset:
    """The image with a band (cycles/m) along `dim`, and weights that lie evenly from one edge to the other."""
    band = f"{dim}_band"
    image = image.assign_coords({band: bandwidth * np.linspace(-0.5, 0.5, len(weights))})
    return labelled(image.assign({f"{dim}_weight": (band, weights)}))


def labelled(image: xr.Dataset) -> xr.Dataset:
    """With units and long names. An axis that is counted in pixels stays so."""
    in_pixels = {dim: ("1", image[dim].attrs["long_name"]) for dim in DIMS if not in_metres(image, dim)}
    return label(image, **_LABELS, **in_pixels)


def in_metres(image: xr.Dataset, dim: str) -> bool:
    return image[dim].attrs.get("units") != "1"
