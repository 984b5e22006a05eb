"""The ground grid of an image: as the user gives it, or as the data call for."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from sarflow.stages.echo import axis_step
from sarflow.stages.errors import InputError
from sarflow.stages.image.windows import Window, WindowName
from sarflow.stages.kernels.backprojection import Plane
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.labels import label, note
from sarflow.stages.limits import MAX_PIXELS
from sarflow.stages.model.aperture import aperture_attributes
from sarflow.stages.model.footprint import one_dwell
from sarflow.stages.model.geometry import antenna_positions, half_path, sight_lines, spatial_bandwidth
from sarflow.stages.model.profiles import require_profiles
from sarflow.stages.quantities import Height, Metres, Terrain

_PIXELS_PER_CELL = 1.5
_DEFAULT_SIDE = 2048  # a grid that the data choose has at most the square of this many pixels
_DOPPLER_MARGIN = 4 / 3  # so that a mover's smear that straddles the edge of the Doppler band is seen whole
_MOST_SIGHT_LINES = 2**16  # a longer echo is thinned to choose its grid
_LEAST_GROUND_SLOPE = 1e-3  # of range over the ground; with less, the point is under the antenna
_LONGEST_PIXEL = 16  # in its widths
_FULL_COVERAGE = 0.99  # of the best gate's
_WALK_STEPS = 4097
_ROUNDING = 1e-6  # m


def both_axes(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


Count = Annotated[int, Field(ge=1, le=MAX_PIXELS)]
Step = Annotated[Metres, Field(ge=1e-9, le=1e5)]
Place = Annotated[Metres, Field(ge=-1e9, le=1e9)]
Centre = Annotated[tuple[Place, ...], Field(min_length=2, max_length=3)]
Size = Annotated[tuple[Count, Count], BeforeValidator(both_axes)]
Spacing = Annotated[tuple[Step, Step], BeforeValidator(both_axes)]


class GridParameters(Window):
    """A grid on the ground, with pixel i of an axis at centre + (i - size // 2) * spacing."""

    size: Size | None = None
    """Pixels a side, or [in y, in x]; by default enough for the recorded, unambiguous scene."""
    spacing: Spacing | None = None
    """Distance between pixels (m), or [in y, in x]; by default finer than the resolution."""
    centre: Centre | None = None
    """[x, y] or [x, y, z] of the middle pixel (m); by default that of the scene."""
    window: WindowName = "taylor"
    """Weighting over the band and over the pulses; "taylor" has four sidelobes at -35 dB."""


class ImageParameters(GridParameters):
    """A grid on level ground or on terrain, with pixel i of an axis at centre + (i - size // 2) * spacing."""

    height: Height = None
    """z of the ground (m), or a terrain grid: an array (y, x) or its file. By default that of the centre."""


@dataclass(frozen=True)
class Grid:
    """A grid, and what the user should know of how it was chosen."""

    y: NDArray
    x: NDArray
    plane: Plane
    notes: tuple[str, ...]
    attributes: dict[str, Any]  # of the image: how it was formed

    def dataset(self, pixels: NDArray) -> xr.Dataset:
        """The image on this grid."""
        image = xr.Dataset({"image": (("y", "x"), pixels)}, {"y": self.y, "x": self.x}, self.attributes)
        if self.plane.heights is not None:
            image.coords["z"] = ("y", "x"), (self.plane.origin[2] + self.plane.heights).astype(np.float32)
        label(image, z=("m", "height of the terrain"))
        if not pixels.any():
            note(image, "The image is empty: no echo was recorded from this grid. Check 'centre'.")
        return note(image, *self.notes)


def grid_axes(centre: NDArray, size: NDArray, spacing: NDArray) -> tuple[NDArray, NDArray]:
    """The y and x (m) of a grid's pixels. Each argument is [in y, in x]."""
    rows, columns = map(int, size)
    if rows * columns > MAX_PIXELS:
        raise InputError(
            f"an image of {rows:,} by {columns:,} pixels is past the limit of {MAX_PIXELS:,}. Lower 'size'."
        )
    y = centre[0] + (np.arange(rows) - rows // 2) * spacing[0]
    x = centre[1] + (np.arange(columns) - columns // 2) * spacing[1]
    return y, x


def ground_grid(profiles: xr.Dataset, parameters: GridParameters) -> Grid:
    """The grid of these parameters, with what they leave open taken from the data."""
    require_profiles(profiles)
    profiles, travel = one_dwell(profiles)
    given = parameters.centre or ()
    centre = np.array([*given, *profiles.attrs["scene_centre"][len(given) :]], float)
    ground = parameters.height if isinstance(parameters, ImageParameters) else None
    if ground is not None:
        if len(given) == 3:
            raise InputError("both 'height' and 'centre' give a height. Give 'centre' as [x, y].")
        centre[2] = np.median(ground)
    spacing = np.array(parameters.spacing or _natural_spacing(profiles, centre))
    notes: tuple[str, ...] = ()
    if parameters.size:
        size = np.array(parameters.size)
    else:
        middle, extent = _recorded_scene(profiles, centre)
        extent = extent + travel[1::-1]
        wanted = np.maximum(np.ceil(extent / spacing), 1)
        size = np.minimum(wanted, np.maximum(_DEFAULT_SIDE, _DEFAULT_SIDE**2 // wanted[::-1])).astype(int)
        if not given:
            # As near to the scene centre as the recorded scene allows, and by whole pixels.
            slack = (wanted - size) / 2
            centre[1::-1] += np.rint(np.clip(0, middle / spacing - slack, middle / spacing + slack)) * spacing
        if (size < wanted).any():
            height, width = extent
            shown_height, shown_width = size * spacing
            notes = (
                f"The image shows {shown_width:.0f} by {shown_height:.0f} m of a scene of {width:.0f} by "
                f"{height:.0f} m. Set 'size', 'spacing' or 'centre' to see the rest.",
            )
    y, x = grid_axes(centre[1::-1], size, spacing)
    steps = np.array([[0, spacing[0], 0], [spacing[1], 0, 0]])
    plane = Plane(np.array([x[0], y[0], centre[2]]), steps[0], steps[1], (len(y), len(x)))
    if isinstance(ground, Terrain):
        plane = plane.draped(_heights(ground, y, x) - centre[2])
    weighting = parameters.model_dump(include=set(Window.model_fields))
    # In a strip, each pixel has an aperture of its own.
    aperture = {} if travel.any() else aperture_attributes(profiles, centre[2])
    return Grid(y, x, plane, notes, aperture | weighting)


def _heights(terrain: Terrain, y: NDArray, x: NDArray) -> NDArray:
    """The terrain at each pixel, bilinearly. With no coordinates, it spans the image from corner to corner."""
    heights = terrain.values.astype(float)
    for axis, (name, pixels) in enumerate({"y": y, "x": x}.items()):
        count = heights.shape[axis]
        places = np.linspace(0, count - 1, len(pixels))
        if terrain.axes:
            posts = terrain.axes[axis]
            slack = np.ptp(posts) / max(count - 1, 1) / 2 + _ROUNDING  # a post stands for the cell about it
            if pixels[0] < posts[0] - slack or pixels[-1] > posts[-1] + slack:
                raise InputError(
                    f"the terrain in 'height' runs from {name} = {posts[0]:g} to {posts[-1]:g} m, but the image "
                    f"from {pixels[0]:g} to {pixels[-1]:g} m. Extend it, or set 'size', 'spacing' and 'centre'."
                )
            places = np.interp(pixels, posts, np.arange(count))
        before = places.astype(int)
        lower = heights.take(before, axis)
        upper = heights.take(before + 1, axis, mode="clip")
        heights = lower + np.expand_dims(places - before, 1 - axis) * (upper - lower)
    return heights


def _stride(profiles: xr.Dataset) -> int:
    return -(-profiles.sizes["pulse"] // _MOST_SIGHT_LINES)


def _thinned_positions(profiles: xr.Dataset) -> tuple[NDArray, NDArray]:
    return antenna_positions(profiles.isel(pulse=slice(None, None, _stride(profiles))))


def _ground_sight(profiles: xr.Dataset, centre: NDArray) -> NDArray:
    """Lines of sight (channel, pulse, 2), in y and x."""
    sight = sight_lines(centre, *_thinned_positions(profiles))[..., 1::-1]
    near_middle = sight[0, (sight.shape[1] - 1) // 2 : sight.shape[1] // 2 + 1]
    if np.linalg.norm(near_middle.mean(axis=0)) < _LEAST_GROUND_SLOPE:
        raise InputError(
            f"range does not change over the ground at {centre.tolist()}, as under the antenna, so no grid "
            "follows from the data. Set 'centre' to a point in the scene, or give 'size' and 'spacing'."
        )
    return sight


def _natural_spacing(profiles: xr.Dataset, centre: NDArray) -> list[float]:
    """Steps in y and x that sample the image's spectrum."""
    bandwidth = spatial_bandwidth(profiles, _ground_sight(profiles, centre))
    # Pixels are square where that costs at most twice as many.
    density = _PIXELS_PER_CELL * np.clip(2 * bandwidth, bandwidth.max() / _LONGEST_PIXEL, bandwidth.max())
    return [float(f"{1 / each:.2g}") for each in density]


def _recorded_scene(profiles: xr.Dataset, centre: NDArray) -> tuple[NDArray, NDArray]:
    """The middle, from `centre`, and the extent (m, in y and x) of the ground seen without aliasing."""
    sight = _ground_sight(profiles, centre)[0]
    pulse = len(sight) // 2
    transmitter, receiver = (each.reshape(-1, 3)[pulse] for each in _thinned_positions(profiles))
    away = -sight[pulse] / np.linalg.norm(sight[pulse])
    distance = half_path(centre, transmitter, receiver)
    ranges = profiles["range"].values
    coverage = profiles["coverage"].values
    periodic = profiles.attrs.get("periodic")
    if periodic:
        ends = distance + np.array([-0.5, 0.5]) * len(ranges) * axis_step(ranges)
    else:
        reference = float(profiles["reference_range"][pulse * _stride(profiles)])
        ends = ranges[coverage >= _FULL_COVERAGE * coverage.max()][[0, -1]] + reference

    # Walk the ground away from the radar, from the point that is nearest to it.
    walk = np.linspace(-1, 1, _WALK_STEPS) * 2 * (distance + abs(ends[1]))
    path = half_path(centre + np.outer(walk, [away[1], away[0], 0]), transmitter, receiver)
    near, far = np.interp(ends, path[path.argmin() :], walk[path.argmin() :])
    middle = 0.0 if periodic else (near + far) / 2
    depth = 2 * min(-near, far) if periodic else far - near

    turn = np.median(np.linalg.norm(np.diff(sight, axis=0), axis=1)) / _stride(profiles)
    wavelength = SPEED_OF_LIGHT / profiles.attrs["carrier_frequency"]
    unambiguous = wavelength / max(2 * turn, 1e-30) * (1 if periodic else _DOPPLER_MARGIN)
    breadth = min(unambiguous, max(distance, depth))
    return middle * away, np.hypot(depth * away, breadth * away[::-1])
