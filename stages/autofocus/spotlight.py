"""Autofocus for any track: one phase for each pulse, through a polar-format image of a sub-region."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage, stats

from sarflow.stages.autofocus.correction import remove_phase_error
from sarflow.stages.autofocus.invariant import NOT_SHARPER, Invariant
from sarflow.stages.autofocus.polar_region import Region
from sarflow.stages.autofocus.rough_image import rough_image
from sarflow.stages.contract import stage
from sarflow.stages.echo import axis_step
from sarflow.stages.image.grid import ImageParameters, ground_grid
from sarflow.stages.image.polar import in_band, phase_history
from sarflow.stages.kernels.backprojection import Plane
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.quality import entropy
from sarflow.stages.kernels.signal import power
from sarflow.stages.labels import label, note
from sarflow.stages.model.geometry import antenna_positions, half_path
from sarflow.stages.model.profiles import require_profiles
from sarflow.stages.prepare.compress import compress

_MOST_CELLS = 1024  # in range
_LEAST_CELLS = 16
_REGION_SAMPLES = 2**20  # its polar-format image and the solvers then take about 200 MB
_HELD_SAMPLES = 2**23  # profiles up to this size are read whole
_LOOKS = 16  # spread over the aperture, to find a bright sub-region
_LOOK_PULSES = 16
_COARSENESS = 64  # of an image from so small a share of the aperture that no phase error blurs it
_CLEAR_OF_FLOOR = 4.0  # standard deviations
_CANDIDATES = 513  # a side, of the grid of places for the sub-region
_CANDIDATES_A_REGION = 8
_WORTHWHILE = 0.01  # in entropy
_JUDGED_SIDE = 768
_RETURNS_ECHO = (
    "It returns the corrected profiles in one piece; `{}` and `remove_phase_error` work in blocks."
)


@stage(lazy=True)
def spotlight_phase(profiles: xr.Dataset, parameters: Invariant) -> xr.Dataset:
    """Estimate a smooth phase error that the whole scene shares.

    It uses up to 1024 range cells about the scene centre. An aperture too long for so many uses fewer, about a
    bright place near the centre.

    Returns `phase_error` (rad) on `pulse`: the profiles hold exp(+j phase_error). It is 0 if backprojection shows
    that it would not sharpen the image. Profiles of up to 64 MiB come with it, already corrected.
    """
    errors = _estimate(profiles, partial(Region.smooth_phase, parameters=parameters))
    return remove_phase_error(errors, profiles) if is_held(profiles) else errors


@stage(lazy=True)
def pulse_phase(profiles: xr.Dataset) -> xr.Dataset:
    """Estimate a phase error that may jump freely from pulse to pulse, by the least entropy of the image.

    It starts from the best of no error, a smooth one, and the steps in phase between pulses. An error's linear
    part shifts the scene; where the error jumps, the shift is found from the range walk that it implies.

    It reads and returns what `spotlight_phase` does.
    """
    errors = _estimate(profiles, Region.free_phase)
    return remove_phase_error(errors, profiles) if is_held(profiles) else errors


@stage(needs_whole=_RETURNS_ECHO.format("spotlight_phase"))
def spotlight_autofocus(profiles: xr.Dataset, parameters: Invariant) -> xr.Dataset:
    """Take out a smooth phase error that the whole scene shares, as `spotlight_phase` finds it.

    Returns the range profiles whole, times exp(-j phase_error), with `phase_error` (rad) on `pulse`.
    """
    return remove_phase_error(spotlight_phase(profiles, parameters), profiles)


@stage(needs_whole=_RETURNS_ECHO.format("pulse_phase"))
def pulse_autofocus(profiles: xr.Dataset) -> xr.Dataset:
    """Take out a phase error that may jump freely from pulse to pulse, as `pulse_phase` finds it.

    Returns the range profiles whole, as `spotlight_autofocus` does.
    """
    return remove_phase_error(pulse_phase(profiles), profiles)


def is_held(profiles: xr.Dataset) -> bool:
    return profiles["echo"].size <= _HELD_SAMPLES


def sub_region(profiles: xr.Dataset) -> tuple[xr.Dataset, bool]:
    """The phase history of as many range cells as the solvers can afford, and whether those are unusually few."""
    require_profiles(profiles)
    cells = int(np.clip(_REGION_SAMPLES // profiles.sizes["pulse"], _LEAST_CELLS, _MOST_CELLS))
    narrowed = cells < min(_MOST_CELLS, in_band(profiles).sum())
    centre = _bright_place(profiles, cells) if narrowed else np.array(profiles.attrs["scene_centre"], float)
    return phase_history(profiles, centre, cells), narrowed


def _estimate(profiles: xr.Dataset, method: Callable[[Region], NDArray]) -> xr.Dataset:
    history, narrowed = sub_region(profiles)
    errors = xr.Dataset(
        {"phase_error": ("pulse", method(Region.of(history, profiles.attrs["carrier_frequency"])))}
    )
    if narrowed:
        judged = about_the_brightest(compress(history))
    else:
        judged = profiles.compute() if is_held(profiles) else compress(history)
    judge = Judge(judged, middle_plane(judged, _JUDGED_SIDE))
    judge.offer(errors)
    return judge.result()


def about_the_brightest(profiles: xr.Dataset) -> xr.Dataset:
    """With the scene centre at the peak of a coarse image. Power alone places a region poorly in cross-range."""
    count = profiles.sizes["pulse"]
    half = max(_LOOK_PULSES, count // _COARSENESS) // 2
    look = profiles.isel(pulse=slice(max(0, count // 2 - half), count // 2 + half))
    grid = ground_grid(look, ImageParameters())
    levels = power(rough_image(look, grid.plane))
    row, column = np.unravel_index(levels.argmax(), levels.shape)
    return profiles.assign_attrs(
        scene_centre=[grid.x[column], grid.y[row], profiles.attrs["scene_centre"][2]]
    )


def _bright_place(profiles: xr.Dataset, cells: int) -> NDArray:
    """The ground point whose range cells hold the most power all along the aperture. Nearer ones count more.

    It backprojects power, which no phase error changes. With nothing above the floor, it is the scene centre.
    """
    transmitter, receivers = antenna_positions(profiles)
    ranges = profiles["range"].values
    spacing = axis_step(ranges)
    period = len(ranges) * spacing if profiles.attrs.get("periodic") else None
    resolution = SPEED_OF_LIGHT / (2 * profiles.attrs["bandwidth"])
    centre = np.array(profiles.attrs["scene_centre"], float)
    axis = (np.arange(_CANDIDATES) - _CANDIDATES // 2) * cells * resolution / _CANDIDATES_A_REGION
    offsets = np.stack(np.meshgrid(axis, axis, [0.0]), axis=-1).reshape(-1, 3)
    echo = profiles.variables["echo"].isel(channel=0, missing_dims="ignore")
    half_region = max(1, round(cells * resolution / spacing / 2))

    scores = np.zeros(len(offsets))
    for first in np.linspace(0, max(len(transmitter) - _LOOK_PULSES, 0), _LOOKS).astype(int):
        levels = power(echo[first : first + _LOOK_PULSES].values.astype(complex)).sum(axis=0)
        for _ in range(2):  # a triangle, so that the region's middle counts most
            levels = ndimage.uniform_filter1d(levels, half_region, mode="wrap")
        floor = np.median(levels) + _CLEAR_OF_FLOOR * stats.median_abs_deviation(levels, scale="normal")
        distances = half_path(centre + offsets, transmitter[first], receivers[0, first])
        distances -= profiles["reference_range"].values[first]
        scores += np.interp(distances, ranges, np.maximum(levels - floor, 0), left=0, right=0, period=period)
    scores /= 1 + (offsets**2).sum(axis=1) / (_MOST_CELLS * resolution) ** 2
    return centre + offsets[scores.argmax()] if scores.any() else centre


def middle_plane(profiles: xr.Dataset, side: int) -> Plane:
    """The default grid, cut to so many pixels a side."""
    size = np.minimum(ground_grid(profiles, ImageParameters()).plane.shape, side)
    return ground_grid(profiles, ImageParameters(size=tuple(size.tolist()))).plane


class Judge:
    """Keeps the errors that give the sharpest image: by backprojection, which has none of the polar format's faults.

    A later offer must be clearly better, so the simplest should come first.
    """

    def __init__(self, profiles: xr.Dataset, plane: Plane) -> None:
        self.profiles = profiles
        self.plane = plane
        self.before = self.least = entropy(rough_image(profiles, plane))
        self.best: xr.Dataset | None = None
        self.offers: list[tuple[float, xr.Dataset]] = []

    def offer(self, errors: xr.Dataset) -> None:
        after = entropy(rough_image(remove_phase_error(errors, self.profiles), self.plane))
        self.offers.append((after, errors))
        if after < self.least - _WORTHWHILE:
            self.least = after
            self.best = errors

    def result(self) -> xr.Dataset:
        """The best errors; or none, with a note."""
        errors = self.best
        if errors is None:
            after, errors = min(self.offers, key=lambda offer: offer[0])
            errors = note(xr.zeros_like(errors), NOT_SHARPER.format(self.before, after))
        return label(
            errors.assign(entropy_before=self.before, entropy_after=self.least),
            phase_error=("rad", "phase error that was taken out"),
            entropy_before=("1", "entropy of the scene's middle before"),
            entropy_after=("1", "entropy of the scene's middle after"),
        )
