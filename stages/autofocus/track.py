"""Autofocus for a spotlight whose track is off by more than a range cell, or whose beam is wide."""

import numpy as np
import xarray as xr
from pydantic import Field

from sarflow.stages.autofocus.correction import (
    further_phase,
    moving_antennas,
    range_gains,
    remove_phase_error,
    track_errors,
)
from sarflow.stages.autofocus.points import follow_points
from sarflow.stages.autofocus.polar_region import Region
from sarflow.stages.autofocus.spotlight import Judge, about_the_brightest, is_held, middle_plane, sub_region
from sarflow.stages.contract import Parameters, stage
from sarflow.stages.image.grid import Centre, ImageParameters, Size, Spacing, ground_grid
from sarflow.stages.image.polar import phase_history
from sarflow.stages.kernels.backprojection import Plane
from sarflow.stages.model.geometry import antenna_positions
from sarflow.stages.model.profiles import require_profiles
from sarflow.stages.prepare.compress import compress
from sarflow.stages.quantities import Height

_WORKED_SAMPLES = 2**22  # of an echo that is too large to hold
_LEAST_CELLS = 16
_MOST_SIDE = 1536  # pixels, of the grid that points are sought and entropy is judged on


class TrackSearch(Parameters):
    """How quick the track's error may be, and the ground on which bright points are sought."""

    order: int = Field(24, ge=2, le=64)
    """Of the Legendre series for the track's error."""
    height: Height = None
    """z of the ground (m), or a terrain grid, as `image.height` is. By default that of the scene centre."""
    centre: Centre | None = None
    """[x, y] or [x, y, z] of the middle of that ground (m); by default the scene centre."""
    size: Size | None = None
    """Its pixels a side, or [in y, in x]; by default enough for the scene, up to 1536."""
    spacing: Spacing | None = None
    """Distance between them (m), or [in y, in x]; by default finer than the resolution."""


@stage(lazy=True)
def spotlight_track(profiles: xr.Dataset, parameters: TrackSearch) -> xr.Dataset:
    """Estimate the error of the track in three dimensions, and a phase error that may jump from pulse to pulse.

    It tries three models, and keeps a richer one only if its image has clearly less entropy: a phase alone, as
    `pulse_phase` finds it; a smooth error of range as well, which may cross many cells; and a smooth error in
    three dimensions, from the phases of bright points. A point seen along u has -4 pi u . track_error / wavelength.
    What restores the focus need not be the true track: errors that only move the image cannot be seen.

    Returns on `pulse`: `track_error` (xyz; m), the true position less the recorded one; `range_error` (m), what
    it adds to the range of the scene centre; and `phase_error` (rad), all the phase that the profiles hold there.
    Profiles of up to 64 MiB come with them, already corrected. Of larger ones it reads 2^22 samples.
    """
    require_profiles(profiles)
    if is_held(profiles):
        profiles = profiles.compute()
    count = profiles.sizes["pulse"]
    given = parameters.model_dump(exclude={"order"}, exclude_none=True)
    plane = ground_grid(profiles, ImageParameters(**given)).plane if given else None
    history, narrowed = sub_region(profiles if plane is None else _centred(profiles, plane))
    shared = _shared_errors(history, profiles, parameters.order)

    worked = profiles
    if not is_held(profiles):
        cells = max(_WORKED_SAMPLES // count, _LEAST_CELLS)
        worked = compress(phase_history(profiles, np.array(history.attrs["scene_centre"]), cells))
    if plane is None:
        plane = middle_plane(about_the_brightest(worked) if narrowed else worked, _MOST_SIDE)
    judge = Judge(worked, plane)
    for errors in shared:
        judge.offer(errors)
    start = (
        judge.best
        if judge.best is not None
        else track_errors(profiles, np.zeros((count, 3)), np.zeros(count))
    )
    more = follow_points(remove_phase_error(start, worked), plane, parameters.order)
    if more is not None:
        judge.offer(
            track_errors(profiles, start["track_error"].values.T + more, further_phase(start, profiles))
        )
    errors = judge.result()
    return remove_phase_error(errors, profiles) if is_held(profiles) else errors


def _centred(profiles: xr.Dataset, plane: Plane) -> xr.Dataset:
    """With the scene centre in the middle of the plane, at the mean height of its terrain."""
    centre = plane.point(*np.floor_divide(plane.shape, 2))
    if plane.heights is not None:
        centre[2] += plane.heights.mean()
    return profiles.assign_attrs(scene_centre=centre.tolist())


def _shared_errors(history: xr.Dataset, profiles: xr.Dataset, order: int) -> list[xr.Dataset]:
    """Errors that the whole scene shares: of phase alone, and of range too if one shows."""
    region = Region.of(history, profiles.attrs["carrier_frequency"])
    found = [track_errors(profiles, np.zeros((profiles.sizes["pulse"], 3)), region.free_phase())]
    range_error = region.range_error(order)
    if region.migrates(range_error):
        transmitter, [receiver] = antenna_positions(history)
        centre = np.array(history.attrs["scene_centre"])
        gains = range_gains(centre, transmitter, receiver, moving_antennas(history))
        along_sight = gains * (range_error / np.vecdot(gains, gains))[:, None]
        found.append(track_errors(profiles, along_sight, region.without(range_error).free_phase()))
    return found
