"""How well an image, or each target's chip, is focused."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.echo import axis_step
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.quality import PointResponse, contrast, entropy, point_response
from sarflow.stages.labels import label

_RESPONSE = {
    "width": ("m", "width at -3 dB"),
    "pslr": ("dB", "peak sidelobe ratio"),
    "islr": ("dB", "integrated sidelobe ratio"),
}


def measure(image: xr.Dataset) -> xr.Dataset:
    """Measure an image on (y, x) or (range, cross_range).

    Returns scalars: `entropy` = -sum p ln p with p = |I|^2 / sum |I|^2, `contrast` = std |I|^2 / mean |I|^2,
    and for each axis the brightest pixel's position `peak_<axis>` (m) with the response through it:
    `<axis>_width` (m, at -3 dB), `<axis>_pslr` and `<axis>_islr` (dB; the main lobe runs from null to null,
    and sidelobes to 10 null spacings). What the image is too small to show is NaN.
    """
    if "image" not in image.data_vars or image["image"].ndim != 2:
        raise InputError(
            "this stage needs a variable 'image' of two dimensions. Give it an imaging stage's output."
        )
    pixels, dims = image["image"].values, tuple(map(str, image["image"].dims))
    values = {"entropy": entropy(pixels), "contrast": contrast(pixels)}
    labels = {"entropy": ("1", "image entropy"), "contrast": ("1", "image contrast")}
    peak = _brightest(pixels)
    for dim, index in zip(dims, peak, strict=True):
        values[f"peak_{dim}"] = float(image[dim][index]) if pixels[peak] else np.nan
        labels[f"peak_{dim}"] = (image[dim].attrs.get("units", "m"), f"{_spoken(dim)} of the brightest pixel")
    values |= _responses(pixels, image, dims)
    return label(xr.Dataset(values), **labels, **_labels(image, dims))


def measure_chips(chips: xr.Dataset) -> xr.Dataset:
    """The response through the brightest pixel of each `chip` (target, range, cross_range), as in `measure`.

    Returns, on `target`, the width (m), PSLR and ISLR (dB) in `range` and in `cross_range`.
    """
    dims = ("range", "cross_range")
    if "chip" not in chips.data_vars or set(chips["chip"].dims) != {"target", *dims}:
        raise InputError(
            "this stage needs 'chip' on (target, range, cross_range). Give it the output of 'refocus'."
        )
    rows = [_responses(chip, chips, dims) for chip in chips["chip"].transpose("target", *dims).values]
    labels = _labels(chips, dims)
    variables = {name: ("target", np.array([row[name] for row in rows], float)) for name in labels}
    return label(xr.Dataset(variables, {"target": chips["target"].values}), **labels)


def _brightest(pixels: NDArray) -> tuple[int, int]:
    return divmod(int(np.abs(pixels).argmax()), pixels.shape[1])


def _responses(pixels: NDArray, axes: xr.Dataset, dims: tuple[str, ...]) -> dict[str, float]:
    row, column = _brightest(pixels)
    values: dict[str, float] = {}
    for dim, cut in zip(dims, (pixels[:, column], pixels[row]), strict=True):
        response = point_response(cut, axis_step(axes[dim].values)) if len(cut) > 1 else PointResponse()
        values |= {f"{dim}_{name}": value for name, value in response._asdict().items()}
    return values


def _labels(axes: xr.Dataset, dims: tuple[str, ...]) -> dict[str, tuple[str, str]]:
    return {
        f"{dim}_{name}": (
            axes[dim].attrs.get("units", units) if name == "width" else units,
            f"{text} in {_spoken(dim)}",
        )
        for dim in dims
        for name, (units, text) in _RESPONSE.items()
    }


def _spoken(dim: str) -> str:
    return dim.replace("_", "-")
