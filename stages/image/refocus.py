"""Movers in focus: each on a chip of its own, and all of them in the scene."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.image.backproject import form_image, still_image
from sarflow.stages.image.grid import Grid, GridParameters, ground_grid
from sarflow.stages.image.separation import Separation
from sarflow.stages.image.windows import Window
from sarflow.stages.kernels.backprojection import Plane
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.labels import label, note
from sarflow.stages.migrate.straighten import TargetGates
from sarflow.stages.model.geometry import antenna_positions
from sarflow.stages.model.profiles import require_profiles
from sarflow.stages.model.targets import CHIP_NULLS, Target, place_targets
from sarflow.stages.quantities import Metres

_PIXELS_PER_NULL = 4
_MAX_CHIP_HALF = 256  # pixels
_LEAST_TURN = 1e-12  # rad: with less, a target keeps pace with the radar
_NULL_PADDING = 16  # samples to a null, where the first one is sought
_MOST_NAMED = 12  # targets in a note


class ChipParameters(Window):
    """The weighting of the pulses. The band is not weighted."""


class SceneParameters(GridParameters):
    """The grid and weighting of the image, and the patch that moves with each mover."""

    target_size: Metres | None = Field(None, gt=0, le=1e9)
    """Side of the square imaged in each mover's frame (m); by default it holds the mover's points."""


@stage(lazy=True)
def refocus(
    profiles: xr.Dataset,
    estimates: xr.Dataset,
    parameters: ChipParameters,
    tasks: Tasks = IN_PLACE,
    migrated: xr.Dataset | None = None,
) -> xr.Dataset:
    """An oversampled chip about each target, backprojected in the frame that moves with it.

    The chip's middle follows `range_history` where the estimates have it, and else the estimated motion, with
    what is unknown taken as 0. The other targets' points are subtracted first. A point of amplitude A that
    every pulse lights peaks at A. The samples come from `migrated`, the gates of `straighten_targets`, where
    those hold the chip. Otherwise each task reads its target's gates from the profiles.

    Returns `chip` (complex64) on (target, range, cross_range). The axes are offsets (m) from the target in
    the slant plane: `range` away from the radar, `cross_range` the way that the radar passes the target.
    """
    require_profiles(profiles)
    targets, notes = place_targets(profiles, estimates)
    views = [_view(profiles, target, parameters) for target in targets]
    nulls = np.array([null for _, null in views]).reshape(-1, 2)
    ranges, cross_ranges = (_chip_axis(each) for each in nulls.T)
    chips = np.zeros((estimates.sizes["target"], len(ranges), len(cross_ranges)), np.complex64)
    if targets:
        jobs = [
            (target, _chip_plane(target, axes, ranges, cross_ranges))
            for target, (axes, _) in zip(targets, views, strict=True)
        ]
        gates = TargetGates.of(profiles, migrated, targets)
        separation = Separation.of(gates, targets, tasks)
        focused = _focus(jobs, gates, separation, parameters, tasks, weigh_band=False)
        for target, chip in zip(targets, focused, strict=True):
            chips[target.index] = chip
    dataset = xr.Dataset(
        {"chip": (("target", "range", "cross_range"), chips)},
        {"target": estimates["target"].values, "range": ranges, "cross_range": cross_ranges},
    )
    label(
        dataset,
        chip=("1", "complex image in the target's frame"),
        range=("m", "range from the target"),
        cross_range=("m", "cross-range from the target"),
    )
    return note(dataset, *notes)


@stage(lazy=True)
def focus_scene(
    profiles: xr.Dataset,
    estimates: xr.Dataset,
    parameters: SceneParameters,
    tasks: Tasks = IN_PLACE,
    migrated: xr.Dataset | None = None,
) -> xr.Dataset:
    """The scene with each mover's smear taken out, and the mover in focus where it is at slow time 0.

    The echo less the movers' fitted points is backprojected as a still scene. About each mover, the echo less
    all other targets is backprojected in that mover's frame. Where these overlap, the pixel of larger
    magnitude is kept: a scatterer is brightest in its own frame, so none is lost or counted twice.
    A mover's samples come from `migrated`, as for `refocus`. Tasks read only the gates that their pixels lie in.

    Returns `image` (complex64) on (y, x), in m, scaled as by `backproject`.
    """
    grid = ground_grid(profiles, parameters)
    targets, notes = place_targets(profiles, estimates)
    movers = [target for target in targets if not target.still]
    if not movers:
        return note(grid.dataset(still_image(profiles, grid.plane, parameters, tasks)), *notes)
    gates = TargetGates.of(profiles, migrated, targets)
    separation = Separation.of(gates, targets, tasks)
    in_profiles = separation
    if migrated is not None and "canceller" in migrated.attrs:  # which has weakened the movers too
        in_profiles = Separation.of(TargetGates.of(profiles, None, targets), targets, tasks)
    without_movers = partial(in_profiles.keeping, [target.index for target in targets if target.still])
    pixels = still_image(profiles, grid.plane, parameters, tasks, edit=without_movers)
    patches = [_patch(profiles, mover, grid, parameters.target_size) for mover in movers]
    jobs = [(mover, grid.plane.part(*patch)) for mover, patch in zip(movers, patches, strict=True)]
    focused = _focus(jobs, gates, separation, parameters, tasks, weigh_band=True)
    for patch, values in zip(patches, focused, strict=True):
        np.copyto(pixels[patch], values, where=np.abs(values) > np.abs(pixels[patch]))
    outside = [
        str(mover.index)
        for mover in movers
        if not (grid.x[0] <= mover.position[0] <= grid.x[-1] and grid.y[0] <= mover.position[1] <= grid.y[-1])
    ]
    if outside:
        named = ", ".join(outside[:_MOST_NAMED])
        if len(outside) > _MOST_NAMED:
            named += f" and {len(outside) - _MOST_NAMED} more"
        notes.append(f"The image leaves out target {named}. Raise 'size', or move 'centre'.")
    return note(grid.dataset(pixels), *notes)


def _focus(
    jobs: Sequence[tuple[Target, Plane]],
    gates: TargetGates,
    separation: Separation,
    window: Window,
    tasks: Tasks,
    *,
    weigh_band: bool,
) -> list[NDArray]:
    """Each plane in its target's frame, from the echo less all other targets."""
    lots = [jobs[lot] for lot in gates.lots(len(jobs))]
    images = tasks.map(_in_own_frames, lots, tasks.share(gates), tasks.share(separation), window, weigh_band)
    return [image for lot in images for image in lot]


def _in_own_frames(
    jobs: Sequence[tuple[Target, Plane]],
    gates: TargetGates,
    separation: Separation,
    window: Window,
    weigh_band: bool,
) -> list[NDArray]:
    gates = gates.read([target for target, plane in jobs if 0 not in plane.shape])
    transmitter, receiver = antenna_positions(gates.profiles)
    images = []
    for target, plane in jobs:
        if 0 in plane.shape:
            images.append(np.zeros(plane.shape, np.complex64))
            continue
        frame = target.frame
        ranges = plane.range_bounds(transmitter - frame.displacement, receiver - frame.displacement)
        profiles = gates.around(target, ranges + frame.remainder, weighed=weigh_band)
        alone = partial(separation.keeping, [target.index])
        images.append(form_image(plane, profiles, window, frame, weigh_band=weigh_band, edit=alone))
    return images


def _chip_plane(target: Target, axes: NDArray, ranges: NDArray, cross_ranges: NDArray) -> Plane:
    away, aside = axes
    return Plane(
        origin=target.position + ranges[0] * away + cross_ranges[0] * aside,
        row_step=(ranges[1] - ranges[0]) * away,
        column_step=(cross_ranges[1] - cross_ranges[0]) * aside,
        shape=(len(ranges), len(cross_ranges)),
    )


def _view(profiles: xr.Dataset, target: Target, window: Window) -> tuple[NDArray, NDArray]:
    """A target's unit vectors (2, 3) of range and cross-range, and the null spacing (m) along each."""
    sight = target.sight.mean(axis=0)
    middle = sight[(len(sight) - 1) // 2 : len(sight) // 2 + 1].mean(axis=0)
    away = -middle / np.linalg.norm(middle)
    turn = sight[-1] - sight[0]
    turn -= (turn @ away) * away
    if np.linalg.norm(turn) < _LEAST_TURN:
        turn = np.cross(away, [0, 0, 1])
    aside = turn / np.linalg.norm(turn)
    range_null = SPEED_OF_LIGHT / (2 * profiles.attrs["bandwidth"] * np.linalg.norm(middle))
    bandwidth = 2 * profiles.attrs["carrier_frequency"] / SPEED_OF_LIGHT * np.ptp(target.sight @ aside)
    broadening = _first_null(window.weights(len(sight)) * target.gain.mean(axis=0))
    widest = target.history.mean() / (2 * CHIP_NULLS)  # so that the chip is no wider than its range
    cross_range_null = min(broadening / bandwidth, widest) if bandwidth else widest
    return np.array([away, aside]), np.array([range_null, cross_range_null])


def _first_null(weights: NDArray) -> float:
    """The first null of the response under these weights, relative to that under even ones."""
    level = np.abs(fft.rfft(weights, _NULL_PADDING * len(weights)))
    rising = np.flatnonzero((np.diff(level) > 0) & (level[:-1] < level[0] / 2))
    return max(1.0, rising[0] / _NULL_PADDING) if len(rising) else 1.0


def _chip_axis(nulls: NDArray) -> NDArray:
    """One axis for all chips: fine enough for the sharpest and, up to a cap, long enough for all."""
    finest = nulls.min() if len(nulls) else 1.0
    broadest = nulls.max(initial=finest)
    half = min(int(np.ceil(CHIP_NULLS * _PIXELS_PER_NULL * broadest / finest)), _MAX_CHIP_HALF)
    return np.arange(-half, half + 1) * finest / _PIXELS_PER_NULL


def _patch(profiles: xr.Dataset, mover: Target, grid: Grid, size: float | None) -> tuple[slice, slice]:
    """The rows and columns that are imaged in a mover's frame."""
    half = mover.half_patch(profiles) if size is None else np.full(2, size / 2)
    rows, columns = (
        slice(*np.searchsorted(axis, [middle - reach, middle + reach]))
        for axis, middle, reach in zip((grid.y, grid.x), mover.position[1::-1], half, strict=True)
    )
    return rows, columns
