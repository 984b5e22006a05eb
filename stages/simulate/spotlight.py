"""A still scene of points for a spotlight radar."""

from itertools import pairwise
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.kernels.autofocus import detrended
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.labels import label
from sarflow.stages.limits import MAX_SCATTERERS
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.quantities import Metres
from sarflow.stages.simulate.scene import Scene, random_phases, recorded_offsets, scene_dataset

# Half of an airliner seen from above, nose first, in units of the scene's side.
_OUTLINE = np.array(
    [
        (0.0, 0.36),
        (0.035, 0.29),
        (0.035, 0.1),
        (0.34, -0.08),
        (0.34, -0.125),
        (0.035, -0.035),
        (0.03, -0.24),
        (0.13, -0.32),
        (0.13, -0.355),
        (0.0, -0.325),
    ]
)
_HEADING = np.radians(30)
_POINT_SPACING = 0.022
_OUTLINE_AMPLITUDE = 0.35
_REFLECTOR_AMPLITUDES = (1.0, 0.6, 0.6, 0.6)
_FILL = 0.75  # of the ground that the radar sees without aliasing
_SPECKLE_POINTS = 3000
_FIELDS = 12
_LEVEL_SPREAD = 2.5  # dB rms, among the fields and among the bright points
_HILL_WIDTH = 0.25  # of the scene's side
_WAVE_DECAY = 1.5  # a wave's amplitude falls with this power of its rate


class SpotlightScene(Scene):
    """Still points on the ground, seen from a track that the navigation may have wrong."""

    extent: Metres | None = Field(None, gt=0)
    """Side of the scene (m); by default three quarters of what the radar sees without aliasing."""
    content: Literal["aircraft", "fields"] = "aircraft"
    """An aircraft's outline between reflectors; or bright points among fields of speckle."""
    bright_points: int = Field(30, ge=0, le=MAX_SCATTERERS - _SPECKLE_POINTS)
    """Among the fields. Their amplitudes scatter about 1."""
    clutter_db: float = Field(15.0, ge=-200, le=200)
    """The power of all the fields over that of a point of amplitude 1 (dB)."""
    hill: Metres = 0.0
    """Height (m) of a Gaussian hill on the scene centre. Its standard deviation is a quarter of the scene's side."""
    range_error: Metres = Field(0.0, ge=0)
    """Peak to peak (m), of an unrecorded error of the track along the line of sight at mid-aperture."""
    track_error: Metres = Field(0.0, ge=0)
    """Rms (m), of a further unrecorded error of the track on each of x, y and z."""
    error_cycles: int = Field(3, ge=1, le=1000)
    """Both errors are random waves of up to so many cycles over the aperture, the faster ones weaker."""


def spotlight_scene(radar: xr.Dataset, parameters: SpotlightScene) -> xr.Dataset:
    """Still points with random phases: an aircraft's outline and a reflector at each corner, or fields.

    Beside the aircraft, the reflector ahead of the radar on the far side is the brightest point, with amplitude 1.
    A seed gives the same points and noise whatever the track's error, which has no constant or linear part.

    Returns the scene: scatterers in m, no targets, and any `track_error` (xyz, pulse) in m, the true position
    less the recorded.
    """
    geometry = Geometry.of(radar)
    generator = parameters.generator()
    places, amplitude = _fields(parameters, generator) if parameters.content == "fields" else _aircraft()
    along, away = places.T * (parameters.extent or _FILL * _clear_side(radar, geometry))
    position = geometry.point(along, -away)
    position[:, 2] += parameters.hill * np.exp(-((places / _HILL_WIDTH) ** 2).sum(axis=1) / 2)
    scene = scene_dataset(parameters, radar, position, amplitude * random_phases(generator, len(amplitude)))
    if not (parameters.range_error or parameters.track_error):
        return scene
    waves = _waves(geometry.time, parameters.error_cycles, generator)
    sight = geometry.sight(geometry.centre)
    error = parameters.track_error * waves[:3] / waves[:3].std(axis=1, keepdims=True)
    error += parameters.range_error * np.outer(sight / (sight @ sight), waves[3] / np.ptp(waves[3]))
    scene["track_error"] = (("xyz", "pulse"), error)
    return label(
        scene.assign_coords(slow_time=radar["slow_time"]),
        track_error=("m", "true position less the recorded one"),
    )


def _aircraft() -> tuple[NDArray, NDArray]:
    """Places (point, 2) in units of the scene's side, and amplitudes."""
    cosine = np.cos(_HEADING)
    sine = np.sin(_HEADING)
    aircraft = _outline() @ np.array([[cosine, -sine], [sine, cosine]])
    reflectors = np.array([(1, 1), (-1, -1), (-1, 1), (1, -1)]) / 2
    amplitude = np.concatenate([_REFLECTOR_AMPLITUDES, np.full(len(aircraft), _OUTLINE_AMPLITUDE)])
    return np.vstack([reflectors, aircraft]), amplitude


def _fields(parameters: SpotlightScene, generator: np.random.Generator) -> tuple[NDArray, NDArray]:
    """As `_aircraft`, with the bright points first. A field is the ground nearest to one of a few random places."""
    bright = parameters.bright_points
    places = generator.uniform(-0.5, 0.5, (bright + _SPECKLE_POINTS, 2))
    middles = generator.uniform(-0.5, 0.5, (_FIELDS, 2))
    nearest = np.linalg.norm(places[bright:, None] - middles, axis=-1).argmin(axis=1)
    speckle = generator.rayleigh(10 ** (generator.normal(0, _LEVEL_SPREAD, _FIELDS) / 20)[nearest])
    speckle *= 10 ** (parameters.clutter_db / 20) / np.linalg.norm(speckle)
    return places, np.append(10 ** (generator.normal(0, _LEVEL_SPREAD, bright) / 20), speckle)


def _waves(time: NDArray, cycles: int, generator: np.random.Generator) -> NDArray:
    """Four random curves (4, pulse), from waves half a cycle apart."""
    place = (time - time[0]) / np.ptp(time)
    curves = np.zeros((4, len(time)))
    for rate in np.arange(1, 2 * cycles + 1) / 2:
        sizes = generator.standard_normal((4, 1)) / rate**_WAVE_DECAY
        curves += sizes * np.cos(2 * np.pi * (rate * place + generator.random((4, 1))))
    return detrended(curves, np.ones(len(time)))


def _outline() -> NDArray:
    half = np.vstack(
        [
            np.linspace(start, end, round(np.hypot(*end - start) / _POINT_SPACING), endpoint=False)
            for start, end in pairwise(_OUTLINE)
        ]
    )
    return np.vstack([half, _OUTLINE[-1:], half[1:] * [-1, 1]])


def _clear_side(radar: xr.Dataset, geometry: Geometry) -> float:
    """The side (m) of the largest square about the centre that is recorded and not aliased in Doppler."""
    centre = geometry.centre
    frame = np.array([geometry.along, geometry.across])
    near, far = recorded_offsets(radar, geometry)
    highest = float(radar["frequency"][-1]) if "frequency" in radar.dims else radar.attrs["carrier_frequency"]
    # The range histories of points one metre from the centre give each limit for a metre of side.
    slopes = np.array([geometry.history(centre + step) - geometry.history(centre) for step in frame])
    depth = 2 * min(-near, far) / np.abs(slopes).sum(axis=0).max()
    breadth = SPEED_OF_LIGHT / (2 * highest * np.abs(np.diff(slopes)).sum(axis=0).max())
    return float(min(depth, breadth, np.linalg.norm((geometry.stations[1] - centre)[:2])))
