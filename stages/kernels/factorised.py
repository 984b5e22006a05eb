"""Factorised backprojection: the images of sub-apertures merge, level by level, into that of a look.

Ulander, Hellsten and Stenstrom, "Synthetic-aperture radar processing using fast factorized back-projection",
doi:10.1109/TAES.2003.1238734, has the idea. Here all the images of a look share one angle coordinate
(`factorised_plan`), so a merge is two filters with fixed weights and a turn of phase, all along whole rows.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from sarflow.stages.kernels.backprojection import COSINE, SINE, Plane, Pulses, backproject_plane
from sarflow.stages.kernels.constants import JIT
from sarflow.stages.kernels.factorised_plan import PHASES, TAPS, TERMS, Frame, Look, Tree, filters
from sarflow.stages.kernels.point_response import MAX_OCCUPANCY

_LANES = 2 * TAPS  # the real and imaginary parts under one filter
_PULSE_TAPS = 2 * TAPS  # pulses may fill more of their band than the images do
_TILE = 64  # pixels a side: the samples that a tile draws on stay in the cache


def add_look(image: NDArray[np.complex64], plane: Plane, look: Look | None, blocks: Iterable[Pulses]) -> None:
    """Add to a plane's pixels what `backproject_plane` would. The blocks hold the look's pulses, in order."""
    if look is None:
        for pulses in blocks:
            image += backproject_plane(pulses, plane)
        return
    tree = look.tree
    buffer = np.empty((tree.first_row[-1], 2 * tree.width.max()), np.float32)
    table = _doubled(TAPS, look.occupancy)
    done = 0
    for pulses in blocks:
        cycles_per_metre = pulses.wavenumber / (2 * np.pi)
        offsets = look.frame.middle[0] - pulses.origin
        _add_pulses(
            buffer,
            tree,
            first=done,
            samples=np.ascontiguousarray(pulses.samples, np.complex64),
            weights=(pulses.weights * np.exp(1j * pulses.wavenumber * offsets)).astype(np.complex64),
            offsets=offsets,
            spacing=pulses.spacing,
            periodic=pulses.periodic,
            step=look.step,
            depth=look.frame.half[0],
            cycles_per_metre=cycles_per_metre,
            table=table,
            pulse_table=_doubled(_PULSE_TAPS, MAX_OCCUPANCY),
        )
        done += len(offsets)
    _project(
        image,
        buffer[tree.first_row[-2] :],
        frame=look.frame,
        grid=np.array([plane.origin, plane.row_step, plane.column_step], float),
        heights=np.ascontiguousarray(np.empty((0, 0)) if plane.heights is None else plane.heights, float),
        start=tree.start[-1],
        step=look.step,
        width=tree.width[-1],
        reach=tree.angle[-1],
        cycles_per_metre=cycles_per_metre,
        table=table,
    )


@cache
def _doubled(taps: int, occupancy: float) -> NDArray[np.float32]:
    """Filters with each weight twice, for a real and an imaginary part, end to end."""
    return np.repeat(filters(taps, occupancy), 2).astype(np.float32)


def _filtered_in_vectors(
    _: Any, parts: Any, start: Any, stride: Any, down: Any, table: Any, entry: Any
) -> Any:
    """The complex sum over rows and taps of down[row] * table[entry + 2 tap] * (the sample at start + row stride).

    It is written in vector instructions, which numba does not find for so short a loop.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), _LANES)
        flags = ["fast"]

        def load(argument: int, index: Any) -> Any:
            array = context.make_array(signature.args[argument])(context, builder, arguments[argument])
            return builder.load(
                builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer()), align=4
            )

        def shuffled(values: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(values, values, ir.VectorType(ir.IntType(32), _LANES)(order))

        total = vector(None)
        index = arguments[1]
        for row in range(len(down)):
            weight = builder.insert_element(
                vector(None), builder.extract_value(arguments[3], row), index.type(0)
            )
            term = builder.fmul(load(0, index), shuffled(weight, [0] * _LANES), flags=flags)
            total = builder.fadd(total, term, flags=flags)
            index = builder.add(index, arguments[2])
        total = builder.fmul(total, load(4, arguments[5]), flags=flags)
        for half in (8, 4, 2):
            total = builder.fadd(total, shuffled(total, [lane ^ half for lane in range(_LANES)]), flags=flags)
        result = context.make_complex(builder, types.complex64)
        result.real = builder.extract_element(total, index.type(0))
        result.imag = builder.extract_element(total, index.type(1))
        return result._getvalue()

    return types.complex64(parts, types.intp, types.intp, down, table, types.intp), generate


_filtered: Any = intrinsic(_filtered_in_vectors)


@njit(inline="always", **JIT)
def _taps(table: NDArray, entry: int, stride: int) -> tuple:
    """TAPS values as a tuple, which stays in registers."""
    return (
        table[entry],
        table[entry + stride],
        table[entry + 2 * stride],
        table[entry + 3 * stride],
        table[entry + 4 * stride],
        table[entry + 5 * stride],
        table[entry + 6 * stride],
        table[entry + 7 * stride],
    )


@njit(inline="always", **JIT)
def _turn(cycles: float) -> tuple[float, float]:
    """The cosine and sine."""
    cycles -= np.rint(cycles)
    square = cycles * cycles
    cosine = COSINE[0] + square * (
        COSINE[1] + square * (COSINE[2] + square * (COSINE[3] + square * COSINE[4]))
    )
    sine = SINE[0] + square * (SINE[1] + square * (SINE[2] + square * (SINE[3] + square * SINE[4])))
    return cosine, sine * cycles


@njit(inline="always", **JIT)
def _at_angle(terms: NDArray, excess: NDArray, angle: float) -> None:
    """An excess as a polynomial in range alone."""
    for power in range(TERMS):
        total = 0.0
        for other in range(TERMS - 1, -1, -1):
            total = total * angle + excess[power, other]
        terms[power] = total


@njit(inline="always", **JIT)
def _variation(terms: tuple, place: float) -> float:
    """A polynomial less its constant term."""
    upper = terms[4] + place * (terms[5] + place * (terms[6] + place * terms[7]))
    return place * (terms[1] + place * (terms[2] + place * (terms[3] + place * upper)))


@njit(**JIT)
def _add_pulses(
    buffer: NDArray,
    tree: Tree,
    first: int,
    samples: NDArray,
    weights: NDArray,
    offsets: NDArray,
    spacing: float,
    periodic: bool,
    step: float,
    depth: float,
    cycles_per_metre: float,
    table: NDArray,
    pulse_table: NDArray,
) -> None:
    """Image each pulse, and merge every sub-aperture that it completes into its parent."""
    longest = buffer.shape[1] // 2
    count = samples.shape[1]
    own, other = np.empty(TERMS), np.empty(TERMS)
    cycles = np.empty(TERMS, np.float32)
    places = np.empty(longest)
    line, shifted = np.empty(2 * longest, np.float32), np.empty(2 * longest, np.float32)
    # A pulse has room for the filter beyond its ends: zeros, or its other end.
    padded = np.zeros(count + 2 * _PULSE_TAPS, np.complex64)
    parts = padded.view(np.float32)
    one = (np.float32(1),)
    for pulse in range(len(samples)):
        node = first + pulse
        for sample in range(count):
            padded[_PULSE_TAPS + sample] = weights[pulse] * samples[pulse, sample]
        if periodic:
            for sample in range(_PULSE_TAPS):
                padded[sample] = padded[_PULSE_TAPS + (sample - _PULSE_TAPS) % count]
                padded[_PULSE_TAPS + count + sample] = padded[_PULSE_TAPS + sample % count]
        for row in range(tree.first_row[1]):
            _at_angle(own, tree.excess[node], tree.angle[row])
            terms = _taps(own, 0, 1)
            start = tree.start[node]
            offset = offsets[pulse]
            shift = own[0]
            for column in range(tree.width[0]):
                path = start + column * step
                place = (offset + path + _variation(terms, (path - shift) / depth)) / spacing
                if periodic:
                    place -= count * np.floor(place / count)
                places[column] = min(max(place, -TAPS - 1), count + TAPS - 1) + TAPS + 1
            target = buffer[row].view(np.complex64)
            for column in range(tree.width[0]):
                whole = int(places[column])
                entry = int((places[column] - whole) * PHASES + 0.5) * 2 * _LANES
                early = _filtered(parts, 2 * whole, 0, one, pulse_table, entry)
                late = _filtered(parts, 2 * whole + _LANES, 0, one, pulse_table, entry + _LANES)
                target[np.uint64(column)] = early + late

        for level in range(len(tree.width) - 1):
            parent = tree.parent[node]
            rows = tree.first_row[level + 1] - tree.first_row[level]
            for row in range(tree.first_row[level + 1], tree.first_row[level + 2]):
                if node == 0 or tree.parent[node - 1] != parent:
                    buffer[row] = 0
                _at_angle(own, tree.excess[node], tree.angle[row])
                _at_angle(other, tree.excess[parent], tree.angle[row])
                delay = own[0] - other[0]
                place = (tree.start[parent] + delay - tree.start[node]) / step
                lag = int(np.floor(place)) + 1 - TAPS // 2
                along = _taps(table, int((place - np.floor(place)) * PHASES + 0.5) * _LANES, 2)
                left = max(0, -lag)
                length = min(tree.width[level + 1], tree.width[level] - TAPS - lag) - left
                if length <= 0:
                    continue

                _between_rows(
                    line[: 2 * (length + TAPS)],
                    buffer[tree.source[row] : tree.source[row] + min(rows, TAPS)],
                    2 * (left + lag),
                    tree.weights[row],
                )
                for index in range(2 * length):
                    total = np.float32(0)
                    for tap in range(TAPS):
                        total += along[tap] * line[index + 2 * tap]
                    shifted[index] = total

                for power in range(1, TERMS):
                    cycles[power] = (own[power] - other[power]) * cycles_per_metre
                cycles[0] = delay * cycles_per_metre % 1
                phase = _taps(cycles, 0, 1)
                origin = np.float32((tree.start[parent] + left * step - other[0]) / depth)
                pitch = np.float32(step / depth)
                sums = buffer[row, 2 * left :]
                for column in range(length):
                    cosine, sine = _turn(
                        phase[0] + _variation(phase, origin + pitch * np.float32(np.int32(column)))
                    )
                    real, imaginary = shifted[2 * column], shifted[2 * column + 1]
                    sums[2 * column] += real * cosine - imaginary * sine
                    sums[2 * column + 1] += real * sine + imaginary * cosine
            if tree.parent[node + 1] == parent:
                break
            node = parent


@njit(inline="always", **JIT)
def _between_rows(line: NDArray, rows: NDArray, first: int, weights: NDArray) -> None:
    """The weighted sum of some rows, from their column `first`."""
    start = np.uint64(first)
    if len(rows) == TAPS:
        down = _taps(weights, 0, 1)
        for index in range(len(line)):
            total = np.float32(0)
            for tap in range(TAPS):
                total += down[tap] * rows[tap, start + np.uint64(index)]
            line[index] = total
    else:
        line[:] = 0
        for tap in range(len(rows)):
            weight = weights[tap]
            for index in range(len(line)):
                line[index] += weight * rows[tap, start + np.uint64(index)]


@njit(**JIT)
def _project(
    image: NDArray,
    look: NDArray,
    frame: Frame,
    grid: NDArray,
    heights: NDArray,
    start: float,
    step: float,
    width: int,
    reach: float,
    cycles_per_metre: float,
    table: NDArray,
) -> None:
    """Add the look's image, interpolated at each pixel's own range and angle."""
    parts = look.reshape(-1)
    stride = look.shape[1]
    ends = frame.stations.shape[1]
    rows_per_metre = (len(look) - 1) / (2 * reach * frame.half[1])
    middle_range, middle_angle = frame.middle
    paths = np.empty((2, _TILE))
    rises = np.zeros(_TILE)
    corners, downs, alongs = np.empty(_TILE, np.int32), np.empty(_TILE, np.int32), np.empty(_TILE, np.int32)
    cosines, sines = np.empty(_TILE, np.float32), np.empty(_TILE, np.float32)
    for top in range(0, image.shape[0], _TILE):
        for left in range(0, image.shape[1], _TILE):
            count = min(_TILE, image.shape[1] - left)
            for line in range(top, min(top + _TILE, image.shape[0])):
                if heights.size:
                    for pixel in range(count):
                        rises[pixel] = heights[line, left + pixel]
                paths[:] = 0
                step_x, step_y, step_z = grid[2, 0], grid[2, 1], grid[2, 2]
                for station in range(2):
                    for end in range(ends):
                        antenna = frame.stations[station, end]
                        x = grid[0, 0] + line * grid[1, 0] + left * step_x - antenna[0]
                        y = grid[0, 1] + line * grid[1, 1] + left * step_y - antenna[1]
                        z = grid[0, 2] + line * grid[1, 2] + left * step_z - antenna[2]
                        for pixel in range(count):
                            square = (x + pixel * step_x) ** 2 + (y + pixel * step_y) ** 2
                            paths[station, pixel] += np.sqrt(
                                square + (z + pixel * step_z + rises[pixel]) ** 2
                            )
                for pixel in range(count):
                    distance = (paths[0, pixel] + paths[1, pixel]) / (2 * ends) - middle_range
                    angle = (paths[1, pixel] - paths[0, pixel]) / ends - middle_angle
                    row = angle * rows_per_metre + (len(look) - 1) / 2 + 1 - TAPS // 2
                    column = (distance - start) / step + 1 - TAPS // 2
                    row = min(max(row, 0), len(look) - TAPS)
                    column = min(max(column, 0), width - TAPS)
                    corners[pixel] = np.floor(row) * stride + 2 * np.floor(column)
                    downs[pixel] = (row - np.floor(row)) * PHASES + 0.5
                    alongs[pixel] = (column - np.floor(column)) * PHASES + 0.5
                    turns = distance * cycles_per_metre
                    cosines[pixel], sines[pixel] = _turn(np.float32(turns - np.rint(turns)))
                pixels = image[line, left:]
                for pixel in range(count):
                    down = _taps(table, np.uint32(downs[pixel]) * np.uint32(_LANES), np.uint32(2))
                    value = _filtered(parts, corners[pixel], stride, down, table, alongs[pixel] * _LANES)
                    pixels[pixel] += value * complex(cosines[pixel], sines[pixel])
