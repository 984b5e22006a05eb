"""Range and range walk of each target, by the Hough transform.

Zhou, Zhao and Yang, "SAR Accelerating Moving Target Parameter Estimation and Imaging Based on Three-order
Polynomial Fourier Transform", doi:10.11999/JEIT150679, section 3.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.detect.limits import StripLimits, require_affordable
from sarflow.stages.detect.strips import UNCUT, Finding, Findings, RangeStrip, search_in_strips
from sarflow.stages.echo import axis_step
from sarflow.stages.kernels.detection import gamma_threshold, noise_floor
from sarflow.stages.kernels.hough import hough_plane, refine_line
from sarflow.stages.kernels.signal import phasor, power, upsample
from sarflow.stages.labels import LINE_LABELS, label
from sarflow.stages.model.profiles import Channel

MAX_LINES = 1000
_COLUMNS_PER_CELL = 4  # power has twice the band of the echo, and is interpolated by splines
_LEAST_ROWS = 24
_FALSE_LINES = 0.1  # expected from noise; the estimator's coherent test removes them
_DYNAMIC_RANGE = 1e-3  # below this, the aliasing of a strong chirp passes for a line
_SIDELOBE_MARGIN = 2.0  # in power
_PICTURE_SIZE = (128, 512)


@dataclass(frozen=True)
class Line:
    """A target's range is about slant_range - radial_velocity t + the scene centre's own migration."""

    slant_range: float
    radial_velocity: float
    noise_power: float  # of one sample on the line
    sidelobe_power: float  # the most that stronger lines can put there


class HoughWalk(StripLimits):
    """The search for lines of range walk."""

    max_lines: int = Field(4, ge=1, le=MAX_LINES)
    """Most lines returned."""


@dataclass(frozen=True)
class _PowerImage:
    """Mean power of blocks of pulses, without the scene centre's migration."""

    excess: NDArray  # (row, column), above the noise
    noise: NDArray  # (row, column)
    times: NDArray
    ranges: NDArray


@stage(lazy=True)
def hough_walk(profiles: xr.Dataset, parameters: HoughWalk, tasks: Tasks = IN_PLACE) -> xr.Dataset:
    """Find the lines R = slant_range - radial_velocity t in the power of the first channel's profiles.

    The migration of a still point at the scene centre is taken out first. Each sample votes with its power.
    After each line its main lobe and sidelobes are removed, down to 30 dB below the strongest line. Lines
    that stay within about two range cells of each other count as one. A weak line may be noise.

    Returns `slant_range` (m), `radial_velocity` (m/s, positive toward the radar), `noise_power` and
    `sidelobe_power` on `line`, and `hough_plane` on (hough_velocity, hough_range): the mean power along
    each line, thinned to the size of a picture. A wide swath is searched in strips of range, and the plane
    is that of the strip with the strongest line.
    """
    found, planes = search_in_strips(_search_strip, profiles, parameters, tasks)
    lines = [
        each.detail
        for each in found[: parameters.max_lines]
        if each.energy >= _DYNAMIC_RANGE * found[0].energy
    ]
    columns, velocities, ranges = max(planes, key=lambda each: each[0].max())
    walk = xr.Dataset(
        {
            name: ("line", np.array([getattr(line, name) for line in lines], float))
            for name in Line.__dataclass_fields__
        }
        | {"hough_plane": (("hough_velocity", "hough_range"), columns.T.astype(np.float32))},
        {"line": np.arange(len(lines)), "hough_velocity": velocities, "hough_range": ranges},
    )
    return label(
        walk,
        hough_plane=("1", "mean power along the line"),
        hough_velocity=("m/s", "radial velocity, toward the radar"),
        hough_range=("m", "slant range"),
        **LINE_LABELS,
    )


def find_lines(profiles: Channel, parameters: HoughWalk, strip: RangeStrip = UNCUT) -> list[Line]:
    """The lines of `hough_walk`, strongest first."""
    return [each.detail for each in _search(profiles, parameters, strip).found]


def _search_strip(profiles: xr.Dataset, strip: RangeStrip, parameters: HoughWalk, _: Tasks) -> Findings:
    found, (plane, velocities, ranges) = _search(Channel.of(profiles), parameters, strip)
    plane, velocities = _thinned(plane, velocities, _PICTURE_SIZE[0])
    columns, ranges = _thinned(plane.T, ranges, _PICTURE_SIZE[1])
    return Findings(found, (columns, velocities, ranges))


def _search(profiles: Channel, parameters: HoughWalk, strip: RangeStrip) -> Findings:
    """The lines, and as their summary the plane with its velocities and ranges."""
    pulses, fastest = len(profiles.time), parameters.max_radial_velocity
    walked_cells = fastest * np.ptp(profiles.time) / profiles.resolution
    rows, steps = min(pulses, max(_LEAST_ROWS, int(walked_cells) + 1)), int(2 * walked_cells) + 1
    cells = np.ptp(profiles.ranges) / profiles.resolution + 2 * walked_cells
    require_affordable(2.0 * steps * rows * cells * _COLUMNS_PER_CELL, "'max_radial_velocity'")
    image = _power_image(profiles, rows, fastest * np.abs(profiles.time).max())
    spacing, width = axis_step(image.ranges), len(image.ranges)
    velocities = np.linspace(-fastest, fastest, 2 * steps + 1) if fastest else np.zeros(1)
    slopes = -velocities / spacing

    plane = hough_plane(image.excess, image.times, slopes)
    picture = np.maximum(plane + image.noise.max(), 0)
    chance = _FALSE_LINES * strip.share / (cells * len(slopes))
    least = max(
        image.noise.max() * (gamma_threshold(pulses, chance) / pulses - 1),
        _DYNAMIC_RANGE * max(plane.max(), strip.strongest / profiles.geometry.receiver[..., 0].size),
    )
    distances, envelope = _sidelobe_envelope(profiles)
    lines: list[Finding] = []
    remaining, sidelobes = image.excess, np.zeros(image.excess.shape)
    while plane.max() > least:
        row, column = np.unravel_index(plane.argmax(), plane.shape)
        offset, slope, along = refine_line(
            remaining, image.times, float(column), slopes[row], fastest / steps / spacing
        )
        path = offset + slope * image.times
        on_line = np.arange(rows), np.rint(path).astype(int) % width
        line = Line(
            slant_range=image.ranges[0] + offset * spacing,
            radial_velocity=-slope * spacing,
            noise_power=float(image.noise[on_line].max()),
            sidelobe_power=float(_SIDELOBE_MARGIN * np.median(sidelobes[on_line]) ** 2),
        )
        lines.append(Finding(line.slant_range, float(plane[row, column]), line))
        if len(lines) == parameters.max_lines:
            break
        apart = np.abs((np.arange(width) - path[:, None] + width / 2) % width - width / 2) * spacing
        # A curved history strays from its line, so the envelope is widened by half a cell.
        shape = np.interp(apart - profiles.resolution / 2, distances, envelope)
        sidelobes += np.sqrt(np.maximum(along, along.mean()).clip(0))[:, None] * shape
        remaining = image.excess - np.clip(image.excess, 0, _SIDELOBE_MARGIN * sidelobes**2)
        plane = hough_plane(remaining, image.times, slopes)
    return Findings(lines, (picture, velocities, image.ranges))


def _power_image(profiles: Channel, rows: int, longest_walk: float) -> _PowerImage:
    step, length = axis_step(profiles.ranges), len(profiles.ranges)
    starts = (
        profiles.ranges[0] + profiles.reference_range - profiles.still_migration(profiles.geometry.centre)
    )
    origin = float(np.median(starts))
    if not profiles.periodic:
        origin = starts.min() - longest_walk
        length = fft.next_fast_len(length + int((np.ptp(starts) + 2 * longest_walk) / step) + 2)
    width = fft.next_fast_len(max(length, int(_COLUMNS_PER_CELL * length * step / profiles.resolution)))
    offsets = np.arange(width) * (length * step / width)
    wavenumbers = 2 * np.pi * fft.fftfreq(length, step)

    edges = np.rint(np.linspace(0, len(starts), rows + 1)).astype(int)
    powers, coverage, times = np.empty((rows, width)), np.ones((rows, width)), np.empty(rows)
    for row, (first, last) in enumerate(pairwise(edges)):
        delays = starts[first:last] - origin
        spectra = fft.fft(profiles.samples[first:last], length) * phasor(-np.outer(delays, wavenumbers))
        powers[row] = power(upsample(fft.ifft(spectra, overwrite_x=True), width)).mean(axis=0)
        times[row] = profiles.time[first:last].mean()
        if not profiles.periodic:
            recorded = profiles.ranges - profiles.ranges[0] + delays.mean()
            coverage[row] = np.interp(offsets, recorded, profiles.coverage, left=0, right=0)
    covered, looks = coverage > coverage.max() / 2, len(starts) / rows
    floor = noise_floor(powers[covered] / coverage[covered], looks=looks)
    # Interpolation rings past the ends of the record, where no noise is expected.
    excess = np.where(coverage > 0, powers - floor * coverage, 0)
    return _PowerImage(excess, floor * coverage, times, origin + offsets)


def _sidelobe_envelope(profiles: Channel) -> tuple[NDArray, NDArray]:
    """Distances from a point (m), and the largest amplitude of its response at or beyond each."""
    fine = 8
    response = np.abs(upsample(fft.ifft(profiles.response), fine * len(profiles.response)))
    response = response[: len(response) // 2] / response[0]
    distances = np.arange(len(response)) * axis_step(profiles.ranges) / fine
    return distances, np.maximum.accumulate(response[::-1])[::-1]


def _thinned(values: NDArray, axis: NDArray, most: int) -> tuple[NDArray, NDArray]:
    """At most `most` rows, each the maximum of those that it replaces, and their even axis."""
    group = -(-len(axis) // most)
    firsts = np.arange(0, len(axis), group)
    return np.maximum.reduceat(values, firsts), axis[firsts] + (axis[group - 1] - axis[0]) / 2
