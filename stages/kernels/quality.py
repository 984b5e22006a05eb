"""Measures of focus: of a whole image, and of the response to one point."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sarflow.stages.kernels.signal import power, upsample

SIDELOBE_SPAN = 10  # null spacings on each side of the peak
_UPSAMPLING = 32
_LONGEST_CUT = 2**13  # samples on each side of the peak


class PointResponse(NamedTuple):
    """Width at -3 dB, in the unit of the spacing; peak and integrated sidelobe ratios, in dB."""

    width: float = np.nan
    pslr: float = np.nan
    islr: float = np.nan


def _intensity(image: NDArray) -> NDArray[np.float64]:
    return np.square(np.abs(image), dtype=np.float64)


def entropy(image: NDArray) -> float:
    """-sum p ln p, with p = |image|^2 / sum |image|^2; NaN for an image of zeros."""
    intensity = _intensity(image)
    total = intensity.sum()
    return float(special.entr(intensity / total).sum()) if total > 0 else np.nan


def contrast(image: NDArray) -> float:
    """std(|image|^2) / mean(|image|^2), with the population's deviation; NaN for an image of zeros."""
    intensity = _intensity(image)
    mean = intensity.mean()
    return float(intensity.std() / mean) if mean > 0 else np.nan


def point_response(cut: NDArray, spacing: float = 1.0) -> PointResponse:
    """The response about the largest sample of a complex cut, which may ride on any carrier.

    The main lobe runs between the first minima below -3 dB, and a null spacing is half of that. Sidelobes
    count out to 10 null spacings from the peak. What the cut is too short to show is NaN.
    """
    if len(cut) < 3 or not np.abs(cut).max() > 0:
        return PointResponse()
    level, peak = _interpolated_power(cut)
    sides = level[peak::-1] / level[peak], level[peak:] / level[peak]
    if not all((side < 0.5).any() for side in sides):
        return PointResponse()
    width, nulls = 0.0, []
    for side in sides:
        below = int(np.argmax(side < 0.5))
        width += (below - (0.5 - side[below]) / (side[below - 1] - side[below])) * abs(spacing) / _UPSAMPLING
        nulls += list(below + np.flatnonzero(np.diff(side[below:]) > 0)[:1])
    if len(nulls) < 2:
        return PointResponse(width)
    span = round(SIDELOBE_SPAN * sum(nulls) / 2)
    sidelobes = np.concatenate([side[null : span + 1] for side, null in zip(sides, nulls, strict=True)])
    main_lobe = sides[0][1 : nulls[0]].sum() + sides[1][: nulls[1]].sum()
    islr = 10 * np.log10(sidelobes.sum() / main_lobe) if span < min(map(len, sides)) else np.nan
    return PointResponse(float(width), float(10 * np.log10(sidelobes.max())), float(islr))


def _interpolated_power(cut: NDArray) -> tuple[NDArray, int]:
    """The finely sampled power of the cut, and the index of its peak."""
    largest = int(np.abs(cut).argmax())
    first = max(0, largest - _LONGEST_CUT)
    cut, largest = cut[first : largest + _LONGEST_CUT].astype(complex), largest - first
    baseband = _without_carrier(cut, largest)
    # Joined to its mirror image, the cut has no step at its ends to ring from.
    mirrored = np.concatenate([baseband, baseband[-2:0:-1]])
    level = power(upsample(mirrored, _UPSAMPLING * len(mirrored))[: _UPSAMPLING * (len(cut) - 1) + 1])
    start = max(0, (largest - 1) * _UPSAMPLING)
    return level, start + int(level[start : (largest + 1) * _UPSAMPLING + 1].argmax())


def _without_carrier(cut: NDArray, peak: int) -> NDArray:
    """The cut at baseband. The carrier is read at the peak: other points of an image have other carriers."""
    near, lag = cut[max(0, peak - 1) : peak + 2], np.arange(len(cut)) - peak
    plain = cut * np.exp(-1j * np.angle(np.vdot(near[:-1], near[1:])) * lag)
    if len(near) < 3:
        return plain
    # Curved wavefronts make the carrier sweep across range, until the sidelobes alias. Defocus bends the
    # peak's phase too, so the sweep is taken out only if that leaves the cut smoother.
    bend = np.angle((near[0] * near[2] / near[1] ** 2) ** 2) / 2
    swept = plain * np.exp(-0.5j * bend * lag**2)
    return min(plain, swept, key=lambda each: power(np.diff(each, 8)).sum())
