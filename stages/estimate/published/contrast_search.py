"""A target's rotation by two searches for the highest contrast.

He, Long, Zhao and Feng (2012), on ISAR imaging and cross-range scaling of non-uniformly rotating targets. The
compensating phase of its equation 10 runs over the resampled time here; over the original time it fails.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.errors import InputError
from sarflow.stages.estimate.isar.rotation import Rotation, RotationLimits, known_rotation, rotation_dataset
from sarflow.stages.kernels.compression import profiles_from_spectra
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.peaks import parabolic_offset
from sarflow.stages.kernels.quality import contrast
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.model.turning import SMALL_TARGET, Turning, stands_out
from sarflow.stages.quantities import AngularSpeed, PerSecond

_MOST_STEPS = 400
_LEAST_RATE_STEPS = 12
_RATE_STEP = 1.5  # rad of curvature at the target's ends
_PULSES_A_STEP = 3  # of the ratio: about 3 rad at the edge of the image
_SPARE_RATIOS = 5
_FINE_STEPS = 7


class ContrastSearch(RotationLimits):
    max_angular_velocity: AngularSpeed | None = Field(None, gt=0)
    """Fastest turn searched (rad/s); by default that at which a target half as wide as deep would alias."""
    acceleration_ratio: PerSecond | None = None
    """Skip the first search, and take this ratio of acceleration to rate (1/s)."""


@stage(needs_whole=SMALL_TARGET)
def contrast_search(profiles: xr.Dataset, parameters: ContrastSearch) -> xr.Dataset:
    """Search the ratio of acceleration to rate, then the rate, each for the highest image contrast.

    The first search resamples slow time t evenly in u = t + ratio t^2 / 2. The second multiplies the cell at
    range y by exp(-j 2 pi y rate^2 u^2 / wavelength). The centre of rotation is taken to be at range 0.
    It needs the target's echo whole.

    Returns `estimates` on `target` at slow time 0 (rad/s, rad/s^2, 1/s), with `ratio_curve` and `rate_curve`:
    the contrast over each search.
    """
    if "aspect_angle" in profiles:
        return known_rotation(profiles)
    echo = Turning.of(profiles)
    aperture = echo.aperture()
    time = echo.time - echo.time[0]
    cells = profiles_from_spectra(aperture.samples)
    ranges = echo.middle + (np.arange(cells.shape[1]) - cells.shape[1] // 2) * 2 * np.pi / aperture.band

    def resampled(ratio: float) -> tuple[NDArray, NDArray]:
        even = np.linspace(0, time[-1] * (1 + ratio * time[-1] / 2), aperture.pulses)
        moments = 2 * even / (1 + np.sqrt(1 + 2 * ratio * even))
        return even, np.sinc((moments[:, None] - time) / echo.interval).astype(np.float32) @ cells

    def image(signal: NDArray) -> NDArray:
        # Without padding, contrast ripples as peaks cross bins.
        return fft.fft(signal, 2 * len(signal), axis=0)

    change = parameters.max_rate_change
    count = min(len(time) // _PULSES_A_STEP, _MOST_STEPS) + _SPARE_RATIOS
    ratios = np.linspace(1 / change - 1, change - 1, count) / time[-1]
    if parameters.acceleration_ratio is None:
        ratio, ratio_curve = _search(lambda ratio: contrast(image(resampled(ratio)[1])), ratios)
    elif (ratio := parameters.acceleration_ratio) * time[-1] <= -1:
        raise InputError(f"with 'acceleration_ratio' = {ratio:g} the target would stop turning. Raise it.")
    else:
        ratio_curve = np.full(len(ratios), np.nan)
    even, signal = resampled(ratio)

    def compensated(square: float) -> NDArray:
        return image(signal * phasor(-aperture.carrier * square / 2 * np.outer(even**2, ranges)))

    levels = (power(image(signal)) ** 2).sum(axis=0) + 1e-30
    depth = max(np.sqrt(12 * np.cov(ranges, aweights=levels, ddof=0)), 4 * np.pi / aperture.band)
    fastest = parameters.max_angular_velocity or 4 * np.pi / (aperture.carrier * depth * echo.interval)
    curvature = aperture.carrier * depth * (fastest * even[-1]) ** 2 / 16
    steps = int(np.clip(curvature / _RATE_STEP, _LEAST_RATE_STEPS, _MOST_STEPS))
    squares = np.linspace(0, fastest**2, steps + 1)
    square, rate_curve = _search(lambda square: contrast(compensated(square)), squares)

    found = None
    levels = power(compensated(square))
    if stands_out(levels, echo):
        at_middle = 1 + ratio * time[-1] / 2
        turn = square * (at_middle * echo.duration) ** 2
        focus = np.array([ratio * echo.duration / at_middle, turn, -turn * echo.middle, 0])
        snr_db = 10 * np.log10(max(levels.mean() / noise_floor(levels) - 1, 1e-9) * cells.size)
        found = Rotation(
            echo=echo,
            focus=focus,
            covariance=np.zeros((4, 4)),
            migrates=False,
            snr_db=snr_db,
            depth=depth / np.sqrt(12),
        )
    curves = {
        "ratio_curve": ("ratio", ratio_curve),
        "ratio": ("ratio", ratios),
        "rate_curve": ("rate", rate_curve),
        "rate": ("rate", np.sqrt(squares)),
    }
    return rotation_dataset(
        profiles,
        found,
        curves,
        errors=False,
        ratio_curve=("1", "contrast in the first search"),
        ratio=("1/s", "acceleration ratio"),
        rate_curve=("1", "contrast in the second search"),
        rate=("rad/s", "angular velocity"),
    )


def _search(measure: Callable[[float], float], grid: NDArray) -> tuple[float, NDArray]:
    """Where the measure peaks, from the grid and then a finer one about its best; and the grid's values."""
    curve = np.nan_to_num([measure(value) for value in grid])
    best = int(curve.argmax())
    fine = np.linspace(grid[max(0, best - 1)], grid[min(len(grid) - 1, best + 1)], _FINE_STEPS)
    values = np.nan_to_num([measure(value) for value in fine])
    best = int(values.argmax())
    offset = parabolic_offset(*values[best - 1 : best + 2]) if 0 < best < len(fine) - 1 else 0.0
    return float(fine[best] + offset * (fine[1] - fine[0])), curve
