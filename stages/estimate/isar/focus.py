"""The search for the focus that makes a turning target's polar-format image sharpest."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft, optimize

from sarflow.stages.contract import Parameters
from sarflow.stages.kernels.chirp_plane import chirp_plane
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.gauss_newton import Box, climb
from sarflow.stages.kernels.polar import RATE_SLOPE, Aperture, Grid, Sharpness, form_image
from sarflow.stages.kernels.quality import entropy
from sarflow.stages.model.turning import Turning

_WORTH_MORE_TERMS = 0.02  # in the entropy of an image without noise
_LEAST_SHARE = 0.02  # of the energy: the noise floor is not known more closely
_SEED_PULSES = 128
_SEED_REACH = 26.0  # rad at the aperture's ends
_GROWTH = 1.7  # of the aperture, from one round to the next
_NEWTON_STEPS = 12  # at most, in one round
_MAX_ANGLE_SQUARED = 40.0  # rad^2: a whole turn
_TERM_ORDERS = np.array([1, 2, 2, 1])  # the power of the aperture's length by which each term grows
_DYNAMIC_RANGE = 1e-3  # of the brightest pixel's power
_RATE_SLOPES = 21
_TOLERANCE = 0.1  # of the sharpness; `climb` stops at a thousandth of this


class RotationLimits(Parameters):
    max_rate_change: float = Field(3.0, gt=1, le=20)
    """The rate of turn may rise or fall by this factor over the aperture."""

    @property
    def max_rate_slope(self) -> float:
        return 2 * (self.max_rate_change - 1) / (self.max_rate_change + 1)


class Extent(NamedTuple):
    """The middle of a target in its image, and its rms size: each (range, cross-range), in cells."""

    centre: NDArray
    size: NDArray

    @classmethod
    def of(cls, peak: Sharpness) -> "Extent":
        """Pixels that stand out of the noise count by their power, but no point's far sidelobes do."""
        level = max(
            noise_floor(peak.power[::2, ::2]) * np.log(peak.power.size), _DYNAMIC_RANGE * peak.power.max()
        )
        weights = np.where(peak.power >= min(level, peak.power.max()), peak.power, 0).astype(float)
        places = [each.ravel() for each in peak.grid.axes()]
        sums = weights.sum(axis=1), weights.sum(axis=0)
        return cls(
            np.array([np.average(each, weights=by) for each, by in zip(places, sums, strict=True)]),
            np.sqrt([np.cov(each, aweights=by, ddof=0) for each, by in zip(places, sums, strict=True)]),
        )


def snr_db(peak: Sharpness) -> float:
    """The target's energy over the noise power of one sample."""
    excess = peak.power.mean() / noise_floor(peak.power[::2, ::2]) - 1
    return float(10 * np.log10(max(excess, 1e-9) * peak.samples.size))


def image_entropy(peak: Sharpness) -> float:
    return entropy(peak.image)


def is_worth_more_terms(peak: Sharpness, simpler: Sharpness) -> bool:
    """By entropy, whose changes shrink with the target's share of the image's energy."""
    share = max(1 - noise_floor(peak.power[::2, ::2]) / peak.power.mean(), _LEAST_SHARE)
    return bool(image_entropy(peak) < image_entropy(simpler) - _WORTH_MORE_TERMS * share)


def bright_points(peak: Sharpness) -> float:
    """About how many points the sharpness rests on."""
    fourth = (peak.power / peak.power.max()) ** 2
    return float(fourth.sum() ** 2 / (fourth**2).sum() * np.prod(peak.grid.cells) / fourth.size)


def sharpest_focus(echo: Turning, limits: RotationLimits) -> Sharpness:
    """Start on the middle pulses, and widen the aperture as the focus gets good enough for it."""
    rounds = max(0, int(np.ceil(np.log(len(echo.time) / _SEED_PULSES) / np.log(_GROWTH))))
    focus = None
    duration = 0.0
    for share in np.geomspace(min(1, _SEED_PULSES / len(echo.time)), 1, rounds + 1):
        part = echo.central(share)
        aperture = part.aperture()
        most = limits.max_rate_slope * share
        start = _seed(aperture, most) if focus is None else focus * (part.duration / duration) ** _TERM_ORDERS
        peak = climb_focus(aperture, start, most, Grid.of(aperture, start))
        focus = peak.focus
        duration = part.duration
    return peak


def rate_slope_only(echo: Turning, limits: RotationLimits, grid: Grid) -> Sharpness:
    """The rate's slope of least entropy, with range migration corrected only if that helps."""

    def at(rate_slope: float, aperture: Aperture) -> Sharpness:
        focus = rate_slope * np.eye(4)[RATE_SLOPE]
        return Sharpness(aperture, grid, aperture.weights(focus), focus)

    plain = echo.aperture(migrates=False)
    rate_slopes = np.linspace(-limits.max_rate_slope, limits.max_rate_slope, _RATE_SLOPES)
    start = min(rate_slopes, key=lambda rate_slope: image_entropy(at(rate_slope, plain)))
    span = np.clip(
        start + np.array([-1, 1]) * (rate_slopes[1] - rate_slopes[0]), rate_slopes[0], rate_slopes[-1]
    )
    rate_slope = optimize.minimize_scalar(
        lambda rate_slope: image_entropy(at(rate_slope, plain)), bounds=span, options={"xatol": 1e-3}
    ).x
    unmoved = at(rate_slope, plain)
    moved = at(rate_slope, echo.aperture())
    return moved if is_worth_more_terms(moved, unmoved) else unmoved


def climb_focus(aperture: Aperture, start: NDArray, max_rate_slope: float, grid: Grid) -> Sharpness:
    window = 2 * np.pi * len(aperture.wavenumbers) / aperture.band
    most = np.array([max_rate_slope, _MAX_ANGLE_SQUARED, np.inf, window])
    box = Box(-most, most, np.array([1, 1, window, window]) * 1e3)
    sharpness = partial(Sharpness, aperture, grid, aperture.weights(start))
    first = sharpness(np.clip(start, box.lower, box.upper))
    return climb(
        sharpness, first.focus, box, _TOLERANCE * first.score, iterations=_NEWTON_STEPS, first=first
    )[1]


def _seed(aperture: Aperture, max_rate_slope: float) -> NDArray:
    """A focus from the plane of quadratic phase over the image, with only the range walk corrected."""
    rows, columns = len(aperture.wavenumbers), aperture.pulses
    by_range, by_cross_range, _ = aperture.nodes(np.zeros(4))
    image = form_image(aperture.samples, by_range, by_cross_range, (rows, columns), eps=1e-2)
    signal = fft.fftshift(fft.fft(fft.ifftshift(image, axes=1)), axes=1)
    # A point c cells out in cross-range has the phase -2 pi c rate_slope / 8 at the ends, and Doppler bin -c.
    doppler_scale = np.pi * columns / 8
    range_scale = aperture.carrier * np.pi * rows / aperture.band / 8
    middle, by_row, by_doppler = chirp_plane(signal, _SEED_REACH, max_rate_slope * doppler_scale)
    return np.array([-by_doppler / doppler_scale, -by_row / range_scale, 8 * middle / aperture.carrier, 0])
