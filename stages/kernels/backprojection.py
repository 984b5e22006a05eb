"""Exact backprojection onto a plane or terrain, for any transmitter and receiver positions.

Pixels are taken a tile at a time. The range to a tile's centre is found in double precision, and each pixel's
offset from it by a form that does not cancel, so single precision serves at any range. The work on a tile is
three loops (locate, gather, accumulate), so that the compiler vectorises the first and the last.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numba import njit
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import ArrayLike, NDArray

from sarflow.stages.kernels.constants import JIT
from sarflow.stages.kernels.point_response import MAX_OCCUPANCY

_TILE = 32  # pixels a side: a tile's buffers fit the first-level cache
_SAMPLES_PER_CELL = 10  # linear interpolation then errs by -55 dB
_TAPS = 16
_GUARD_SAMPLES = 3  # upsampled beyond those that the grid can reach
_LEAST_TABLE_ROWS = 16
_ROUNDING = 1e-6
_TABLE_SAMPLES = 2**17  # upsampled samples held at once
_SINGLE_PRECISION_CYCLES = 4000  # of phase from a tile's centre to its corner; rounding stays near -60 dB
_MAX_REACH = 2**29  # samples from a tile's centre: twice this must fit an int32


def _in_square(function: object, degree: int) -> tuple[np.float32, ...]:
    """The coefficients in cycles^2 of an even function of cycles, over half a cycle either way."""
    series = Chebyshev.interpolate(lambda square: function(np.sqrt(square)), degree, [0, 0.25])  # type: ignore[operator]
    return tuple(series.convert(kind=Polynomial).coef.astype(np.float32))


COSINE = _in_square(lambda cycles: np.cos(2 * np.pi * cycles), 4)
SINE = _in_square(lambda cycles: np.sin(2 * np.pi * cycles) / cycles, 4)


@dataclass(frozen=True)
class Plane:
    """Pixel (row, column) lies at origin + row * row_step + column * column_step (xyz, m), raised by `heights`."""

    origin: NDArray
    row_step: NDArray
    column_step: NDArray
    shape: tuple[int, int]
    heights: NDArray | None = None  # (row, column): of the terrain over the plane, along z

    @property
    def relief(self) -> float:
        """How far the terrain strays from the plane (m)."""
        return 0.0 if self.heights is None else float(max(self.heights.max(), -self.heights.min()))

    def point(self, row: ArrayLike, column: ArrayLike) -> NDArray:
        """On the plane itself, whatever the terrain."""
        return (
            self.origin + np.multiply.outer(row, self.row_step) + np.multiply.outer(column, self.column_step)
        )

    def part(self, rows: slice, columns: slice = slice(None)) -> "Plane":
        """The plane of `image[rows, columns]`."""
        down = range(self.shape[0])[rows]
        across = range(self.shape[1])[columns]
        origin = self.point(down.start, across.start)
        part = replace(self, origin=origin, shape=(len(down), len(across)), heights=None)
        return part if self.heights is None else part.draped(self.heights[rows, columns])

    def draped(self, heights: NDArray) -> "Plane":
        """With pixels so far (row, column; m) above this plane. The new plane lies midway through them."""
        if not heights.size:
            return self
        middle = (float(heights.max()) + float(heights.min())) / 2
        return replace(self, origin=self.origin + np.array([0, 0, middle]), heights=heights - middle)

    def range_bounds(self, transmitter: NDArray, receiver: NDArray) -> NDArray:
        """Bounds (2, ...) on the half path to any pixel, below and above, for antennas at (..., 3)."""
        antennas = np.stack(np.broadcast_arrays(transmitter, receiver), axis=-2)
        frame = np.array([self.origin, self.row_step, self.column_step], float)
        nearest, farthest = np.mean(_distance_bounds(antennas, frame, np.subtract(self.shape, 1)), axis=-1)
        return np.array([nearest - self.relief, farthest + self.relief])


@dataclass(frozen=True)
class Pulses:
    """Range profiles, one a row, whose band fills at most MAX_OCCUPANCY of the sample rate.

    With r = R - origin, a point at the half path R is h(sample * spacing - r) exp(-j wavenumber r).
    """

    samples: NDArray[np.complex64]  # (row, sample)
    origin: NDArray  # (row,): absolute range of sample 0, m
    transmitter: NDArray  # (row, 3)
    receiver: NDArray  # (row, 3)
    weights: NDArray  # (row,), real or complex
    spacing: float  # m
    resolution: float  # m
    wavenumber: float  # 4 pi / wavelength
    periodic: bool  # else the profiles are zero beyond their ends
    fineness: int = 1  # of the upsampling, beyond the usual: each doubling lowers its error by 12 dB


def backproject_plane(pulses: Pulses, plane: Plane) -> NDArray[np.complex64]:
    """The sum over rows of weight * profile(r) * exp(+j wavenumber r) at each pixel."""
    image = np.zeros(plane.shape, np.complex64)
    if not image.size:
        return image
    tile = tuple(-(-length // -(-length // _TILE)) for length in plane.shape)
    middle = (np.array(tile) - 1) / 2
    down, across = np.indices(tile).reshape(2, -1) - middle[:, None]
    offsets = plane.point(down, across) - plane.origin
    squares = (offsets**2).sum(axis=1)
    tile_relief = _tile_relief(plane, tile)
    radius = float(np.sqrt(squares.max())) + tile_relief
    frame = np.array([plane.point(*middle), plane.row_step, plane.column_step], float)
    antennas = np.stack([pulses.transmitter, pulses.receiver], axis=1).astype(float)
    if np.array_equal(pulses.transmitter, pulses.receiver):
        antennas = antennas[:, :1].copy()

    nearest, farthest = _distance_bounds(antennas, frame, np.subtract(plane.shape, 1) // tile * tile)
    nearest = nearest - plane.relief
    farthest = farthest + plane.relief
    single = radius * pulses.wavenumber < 2 * np.pi * _SINGLE_PRECISION_CYCLES and nearest.min() > 2 * radius
    pixels = np.array([down, across, squares, 0 * squares], np.float32 if single else np.float64)
    heights = np.ascontiguousarray(np.empty((0, 0)) if plane.heights is None else plane.heights, float)

    # Only the samples that the grid can reach are upsampled.
    count = pulses.samples.shape[1]
    first = np.floor((nearest.mean(axis=1) - radius - pulses.origin) / pulses.spacing) - _GUARD_SAMPLES
    last = np.ceil((farthest.mean(axis=1) + radius - pulses.origin) / pulses.spacing) + _GUARD_SAMPLES + 1
    if not pulses.periodic:
        first, last = np.clip([first, last], -_TAPS // 2, count + _TAPS // 2)
    width = int((last - first).max())
    wraps = pulses.periodic and width > count
    width = count + 1 if wraps else width
    if width == 0:
        return image
    first = first.astype(np.int64)

    cells_per_sample = min(pulses.spacing / pulses.resolution, 1)
    factor = max(1, int(np.ceil(pulses.fineness * _SAMPLES_PER_CELL * cells_per_sample - _ROUNDING)))
    step = pulses.spacing / factor
    start = pulses.origin + first * pulses.spacing
    weights = (pulses.weights * np.exp(1j * pulses.wavenumber * pulses.spacing * first)).astype(np.complex64)
    reach = min(int(radius / step) + 2, _MAX_REACH)
    block = max(
        _TABLE_SAMPLES // (width * factor), _LEAST_TABLE_ROWS if width * factor < _TABLE_SAMPLES else 1
    )
    table = np.empty((min(block, len(start)), width * factor), np.uint64)  # each holds one complex64
    for row in range(0, len(start), block):
        rows = slice(row, row + block)
        samples = np.ascontiguousarray(pulses.samples[rows], np.complex64)
        _upsample(table, samples, first[rows], weights[rows], pulses.periodic, _taps(factor))
        period = count * factor if wraps else 0
        _add_tiles(
            image,
            table,
            heights=heights,
            period=period,
            start=start[rows],
            antennas=antennas[rows],
            frame=frame,
            tile=tile,
            pixels=pixels,
            samples_per_metre=1 / step,
            cycles_per_metre=pulses.wavenumber / (2 * np.pi),
            reach=reach,
        )
    return image


def compile_kernels() -> None:
    """Backproject one pixel, which compiles what most images need."""
    antenna = np.array([[0, 0, 1.0]])
    pulse = Pulses(
        np.zeros((1, 1), np.complex64),
        np.ones(1),
        antenna,
        antenna,
        np.ones(1),
        spacing=1,
        resolution=1,
        wavenumber=1,
        periodic=True,
    )
    origin, row_step, column_step = np.diag([0.0, 1, 1])
    backproject_plane(pulse, Plane(origin, row_step, column_step, (1, 1)))


def _tile_relief(plane: Plane, tile: tuple[int, ...]) -> float:
    """How far the terrain strays, within any tile, from midway between its lowest and highest (m)."""
    if plane.heights is None:
        return 0.0
    tops, lefts = (np.arange(0, length, side) for length, side in zip(plane.shape, tile, strict=True))
    highest, lowest = (
        extreme.reduceat(extreme.reduceat(plane.heights, tops), lefts, axis=1)
        for extreme in (np.maximum, np.minimum)
    )
    return float((highest - lowest).max()) / 2


def _distance_bounds(antennas: NDArray, frame: NDArray, span: NDArray) -> tuple[NDArray, NDArray]:
    """Bounds on the distance from antennas (row, antenna, 3) to the centres of the tiles."""
    halves = frame[1:] * span[:, None] / 2
    offsets = antennas - frame[0] - halves.sum(axis=0)
    # Distance is convex: above its tangent plane at the middle, and largest at a corner.
    distance = np.maximum(np.linalg.norm(offsets, axis=-1), 1e-9)
    nearest = distance - np.abs(offsets @ halves.T).sum(axis=-1) / distance
    corners = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) @ halves
    return np.maximum(nearest, 0), np.linalg.norm(offsets[..., None, :] - corners, axis=-1).max(axis=-1)


@cache
def _taps(factor: int) -> NDArray[np.float32]:
    """Filters (phase, tap) that upsample, and undo in advance the droop of linear interpolation."""
    frequency = np.linspace(-MAX_OCCUPANCY / 2, MAX_OCCUPANCY / 2, 8 * _TAPS)[:, None]
    basis = np.exp(2j * np.pi * frequency * np.arange(1 - _TAPS // 2, _TAPS // 2 + 1))
    wanted = np.exp(2j * np.pi * frequency * np.arange(factor) / factor) / np.sinc(frequency / factor) ** 2
    return np.ascontiguousarray(np.linalg.lstsq(basis, wanted)[0].real.T, np.float32)


@njit(**JIT)
def _upsample(
    table: NDArray, samples: NDArray, first: NDArray, weights: NDArray, periodic: bool, taps: NDArray
) -> None:
    factor = len(taps)
    count = samples.shape[1]
    width = table.shape[1] // factor
    segment = np.empty(width + _TAPS, np.complex64)
    filtered = np.empty(2 * width, np.float32)
    parts = segment.view(np.float32)
    pairs = filtered.view(np.uint64)
    for row in range(len(samples)):
        source = first[row] + 1 - _TAPS // 2
        if periodic:
            source %= count
        for index in range(len(segment)):
            segment[index] = weights[row] * samples[row, source] if 0 <= source < count else np.complex64(0)
            source = 0 if periodic and source + 1 == count else source + 1
        for phase in range(factor):
            for index in range(2 * width):
                total = np.float32(0)
                for tap in range(_TAPS):
                    total += taps[phase, tap] * parts[index + 2 * tap]
                filtered[index] = total
            for index in range(width):
                table[row, index * factor + phase] = pairs[index]


@njit(inline="always", **JIT)
def _drape(pixels: NDArray, heights: NDArray, frame: NDArray, columns: int) -> float:
    """Give a tile's pixels their heights over its centre, and return the height of that."""
    lowest = highest = heights[0, 0]
    for line in range(heights.shape[0]):
        for column in range(heights.shape[1]):
            lowest = min(lowest, heights[line, column])
            highest = max(highest, heights[line, column])
    middle = (highest + lowest) / 2
    for pixel in range(pixels.shape[1]):
        line, column = divmod(pixel, columns)
        rise = heights[min(line, heights.shape[0] - 1), min(column, heights.shape[1] - 1)] - middle
        square = 0.0
        for axis in range(3):
            offset = pixels[0, pixel] * frame[1, axis] + pixels[1, pixel] * frame[2, axis]
            square += (offset + rise) ** 2 if axis == 2 else offset**2
        pixels[2, pixel] = square
        pixels[3, pixel] = rise
    return middle


@njit(inline="always", **JIT)
def _toward(antenna: NDArray, centre: NDArray, frame: NDArray) -> tuple[float, float, float, float]:
    """The distance from a tile's centre, and the slopes of its square by row, by column and by height."""
    square = down = across = 0.0
    for axis in range(3):
        offset = centre[axis] - antenna[axis]
        square += offset * offset
        down += 2 * offset * frame[1, axis]
        across += 2 * offset * frame[2, axis]
    return max(np.sqrt(square), 1e-9), down, across, 2 * (centre[2] - antenna[2])


@njit(inline="always", **JIT)
def _excess(pixels: NDArray, pixel: int, distance: float, down: float, across: float, up: float) -> float:
    """sqrt(distance^2 + change) - distance, without the cancellation."""
    change = pixels[0, pixel] * down + pixels[1, pixel] * across + pixels[3, pixel] * up + pixels[2, pixel]
    return change / (distance + np.sqrt(abs(distance * distance + change)))


@njit(inline="always", **JIT)
def _series(terms: tuple, square: float) -> float:
    return terms[0] + square * (terms[1] + square * (terms[2] + square * (terms[3] + square * terms[4])))


@njit(**JIT)
def _add_tiles(
    image: NDArray,
    table: NDArray,
    heights: NDArray,
    period: int,
    start: NDArray,
    antennas: NDArray,
    frame: NDArray,
    tile: tuple[int, int],
    pixels: NDArray,
    samples_per_metre: float,
    cycles_per_metre: float,
    reach: int,
) -> None:
    real = pixels.dtype.type
    size = pixels.shape[1]
    length = table.shape[1]
    ends = antennas.shape[1]
    excess = np.empty(size, pixels.dtype)
    index = np.empty(size, np.uint32)
    fraction = np.empty(size, np.float32)
    cycles = np.empty(size, np.float32)
    before, after = np.empty(size, np.uint64), np.empty(size, np.uint64)
    lower, upper = before.view(np.float32), after.view(np.float32)
    sum_real, sum_imaginary = np.empty(size, np.float32), np.empty(size, np.float32)
    centre = np.empty(3)
    to_samples = real(samples_per_metre / ends)
    to_cycles = real(cycles_per_metre / ends)
    limit = np.uint32(2 * reach)
    for top in range(0, image.shape[0], tile[0]):
        for left in range(0, image.shape[1], tile[1]):
            for axis in range(3):
                centre[axis] = frame[0, axis] + top * frame[1, axis] + left * frame[2, axis]
            if heights.size:
                centre[2] += _drape(
                    pixels, heights[top : top + tile[0], left : left + tile[1]], frame, tile[1]
                )
            for pixel in range(size):
                sum_real[pixel] = sum_imaginary[pixel] = 0
            for row in range(len(start)):
                distance, down, across, up = _toward(antennas[row, 0], centre, frame)
                other, other_down, other_across, other_up = _toward(antennas[row, ends - 1], centre, frame)
                offset = (distance + other) / 2 - start[row]
                position = offset * samples_per_metre
                phase = offset * cycles_per_metre
                base = int(np.floor(position)) - reach
                shift = real(position - base)
                turn = real(phase - np.rint(phase))
                if period:
                    base %= period
                elif base >= length or base + 2 * reach < 0:
                    continue

                for pixel in range(size):
                    excess[pixel] = _excess(pixels, pixel, real(distance), real(down), real(across), real(up))
                if ends == 2:
                    for pixel in range(size):
                        excess[pixel] += _excess(
                            pixels, pixel, real(other), real(other_down), real(other_across), real(other_up)
                        )
                for pixel in range(size):
                    place = shift + excess[pixel] * to_samples
                    angle = turn + excess[pixel] * to_cycles
                    whole = np.floor(place)
                    index[pixel] = min(np.uint32(np.int32(whole)), limit)
                    fraction[pixel] = place - whole
                    cycles[pixel] = angle - np.rint(angle)

                if base >= 0 and base + 2 * reach + 1 < length:
                    for pixel in range(size):
                        sample = np.uint64(base) + index[pixel]
                        before[pixel], after[pixel] = table[row, sample], table[row, sample + np.uint64(1)]
                else:
                    for pixel in range(size):
                        at = base + np.int64(index[pixel])
                        if period and at >= period:
                            at = at - period if at < 2 * period else at % period
                        if 0 <= at < length - 1:
                            before[pixel], after[pixel] = table[row, at], table[row, at + 1]
                        else:
                            before[pixel] = after[pixel] = 0

                for pixel in range(size):
                    square = cycles[pixel] * cycles[pixel]
                    cosine, sine = _series(COSINE, square), _series(SINE, square) * cycles[pixel]
                    even, odd = 2 * pixel, 2 * pixel + 1
                    in_phase = lower[even] + fraction[pixel] * (upper[even] - lower[even])
                    quadrature = lower[odd] + fraction[pixel] * (upper[odd] - lower[odd])
                    sum_real[pixel] += in_phase * cosine - quadrature * sine
                    sum_imaginary[pixel] += in_phase * sine + quadrature * cosine
            for line in range(min(tile[0], image.shape[0] - top)):
                for column in range(min(tile[1], image.shape[1] - left)):
                    pixel = line * tile[1] + column
                    image[top + line, left + column] += complex(sum_real[pixel], sum_imaginary[pixel])
