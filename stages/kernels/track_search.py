"""The search for a point's track: short coherent blocks summed in power, then one fully coherent step."""

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.kernels.constants import JIT
from sarflow.stages.kernels.peaks import parabolic_offset
from sarflow.stages.kernels.signal import phasor, power

GATES = 64  # searched at once; a fixed count lets the sums stay in registers


@njit(**JIT)
def _gather(
    cube: NDArray, samples: NDArray, firsts: NDArray, turns: NDArray, slots: NDArray, periodic: bool
) -> None:
    count, width, length = samples.shape[1], cube.shape[3], cube.shape[2] // 2
    for channel in range(cube.shape[0]):
        for pulse in range(len(slots)):
            if slots[pulse] < 0:
                continue
            row = channel * len(slots) + pulse
            line, first, turn = (
                cube[channel, slots[pulse] // length, slots[pulse] % length],
                firsts[row],
                turns[row],
            )
            if first >= 0 and first + width <= count:
                source = samples[row, first:]
                for gate in range(width):
                    line[gate] = source[gate] * turn
            else:
                for gate in range(width):
                    if periodic or 0 <= first + gate < count:
                        line[gate] = samples[row, (first + gate) % count] * turn


@njit(**JIT)
def _add_powers(total: NDArray, channels: NDArray) -> None:
    for channel in range(len(channels)):
        for index in range(len(total)):
            total[index] += channels[channel, index].real ** 2 + channels[channel, index].imag ** 2


def block_spectra(
    samples: NDArray,
    firsts: NDArray,
    turns: NDArray,
    slots: NDArray,
    shape: tuple[int, int, int],
    periodic: bool,
) -> NDArray[np.float32]:
    """Doppler power (block, 2 x pulses a block, gate), summed over channels.

    `shape` is (blocks, pulses a block, gates). Each row of `samples` is cut from its entry of `firsts` and
    multiplied by its `turns`; a pulse goes to its entry of `slots` in the even time grid, or nowhere if -1.
    """
    blocks, length, gates = shape
    cube = np.zeros((len(samples) // len(slots), blocks, 2 * length, gates), np.complex64)
    _gather(cube, samples, firsts, turns, slots, periodic)
    total = np.zeros(cube.shape[1:], np.float32)
    _add_powers(total.reshape(-1), fft.fft(cube, axis=2, overwrite_x=True).reshape(len(cube), -1))
    return total


def best_tracks(
    spectra: NDArray, bins: tuple[NDArray, NDArray], gates: tuple[NDArray, NDArray]
) -> tuple[NDArray, NDArray, NDArray]:
    """For each of GATES gates: the highest sum of `spectra` over blocks, and its two hypotheses.

    In block b, hypothesis (i, j) reads Doppler bin bins[0][i, b] + bins[1][j, b], both already wrapped,
    from the gate gates[0][i, b] + gates[1][j, b] on.
    """
    best = np.zeros(GATES, np.float32)
    chosen = np.zeros(GATES, np.int32)
    _best_tracks(best, chosen, spectra.ravel(), spectra.shape, bins, gates)
    return best, *np.divmod(chosen, np.int64(len(bins[1])))


@njit(**JIT)
def _best_tracks(
    best: NDArray, chosen: NDArray, flat: NDArray, shape: tuple, bins: tuple, gates: tuple
) -> None:
    blocks, period, width = shape
    total = np.empty(GATES, np.float32)
    starts = np.empty(blocks, np.uint32)
    seconds = len(bins[1])
    for first in range(len(bins[0])):
        for second in range(seconds):
            for block in range(blocks):
                doppler = bins[0][first, block] + bins[1][second, block]
                doppler -= period if doppler >= period else 0
                starts[block] = (
                    (block * period + doppler) * width + gates[0][first, block] + gates[1][second, block]
                )
            for gate in range(GATES):
                total[gate] = 0
            block = 0
            while block + 4 <= blocks:
                one, two, three, four = starts[block], starts[block + 1], starts[block + 2], starts[block + 3]
                for gate in range(np.uint64(GATES)):
                    total[gate] += (
                        flat[one + gate] + flat[two + gate] + flat[three + gate] + flat[four + gate]
                    )
                block += 4
            for rest in range(block, blocks):
                for gate in range(np.uint64(GATES)):
                    total[gate] += flat[starts[rest] + gate]
            index = np.int32(first * seconds + second)
            for gate in range(GATES):
                chosen[gate] = index if total[gate] > best[gate] else chosen[gate]
                best[gate] = max(best[gate], total[gate])


def best_lines(
    samples: NDArray, firsts: NDArray, blocks: NDArray, shifts: NDArray, periodic: bool
) -> tuple[NDArray, NDArray]:
    """For each strip and each of its GATES gates: the highest sum of power along a line, and which line.

    Row r is cut from firsts[strip, r] and summed into blocks[r], or nowhere if -1. Line i reads block b from
    the gate shifts[i, b] on.
    """
    best = np.zeros((len(firsts), GATES), np.float32)
    chosen = np.zeros((len(firsts), GATES), np.int32)
    sums = np.empty((shifts.shape[1], GATES + shifts.max()), np.float32)
    _best_lines(best, chosen, sums, samples, firsts, blocks, shifts, periodic)
    return best, chosen


@njit(**JIT)
def _best_lines(
    best: NDArray,
    chosen: NDArray,
    sums: NDArray,
    samples: NDArray,
    firsts: NDArray,
    blocks: NDArray,
    shifts: NDArray,
    periodic: bool,
) -> None:
    count = samples.shape[1]
    width = sums.shape[1]
    total = np.empty(GATES, np.float32)
    for strip in range(len(firsts)):
        for block in range(len(sums)):
            for gate in range(width):
                sums[block, gate] = 0
        for row in range(len(samples)):
            done = 0 if periodic else max(0, -firsts[strip, row])
            while blocks[row] >= 0 and done < width and (periodic or firsts[strip, row] + done < count):
                start = (firsts[strip, row] + done) % count
                source, line = samples[row, start:], sums[blocks[row], done:]
                run = min(width - done, count - start)
                for gate in range(run):
                    line[gate] += source[gate].real ** 2 + source[gate].imag ** 2
                done += run
        for index in range(len(shifts)):
            for gate in range(GATES):
                total[gate] = 0
            for block in range(len(sums)):
                line = sums[block, shifts[index, block] :]
                for gate in range(GATES):
                    total[gate] += line[gate]
            for gate in range(GATES):
                if total[gate] > best[strip, gate]:
                    best[strip, gate], chosen[strip, gate] = total[gate], index


def polynomial_phase(signal: NDArray, position: NDArray, reach: tuple[float, float, float]) -> NDArray:
    """The cubic phase (rad) that best explains `signal` (channel, pulse), at each pulse.

    `position` runs from -1 to 1 over the pulses searched. `reach` limits the linear, square and cubic terms'
    phase at the ends. Channels add in power.
    """
    inside = np.abs(position) <= 1
    count = fft.next_fast_len(int(np.clip(1.3 * (reach[0] + 2 * reach[1] + 3 * reach[2]), 16, inside.sum())))
    cells = np.minimum((position[inside] + 1) / 2 * count, count - 1).astype(int)
    sums = np.zeros((len(signal), count), np.complex64)
    np.add.at(sums.T, cells, signal[:, inside].T.astype(np.complex64))
    centres = (2 * np.arange(count) + 1) / count - 1
    squares, cubes = (
        np.arange(-np.ceil(limit / step - 0.5), np.ceil(limit / step - 0.5) + 1) * step
        for limit, step in ((reach[1], 1.5), (reach[2], 3.0))
    )
    bank = phasor(-squares[:, None] * centres**2)[:, None] * sums
    best: tuple = (-1.0, 0.0, 0.0, 0.0)
    for cube in cubes:
        plane = power(fft.fft(bank * phasor(-cube * centres**3), 2 * count)).sum(axis=1)
        row, column = np.unravel_index(plane.argmax(), plane.shape)
        if plane[row, column] > best[0]:
            turns = column + parabolic_offset(*plane[row].take([column - 1, column, column + 1], mode="wrap"))
            best = (
                plane[row, column],
                ((turns + count) % (2 * count) - count) * np.pi / 2,
                squares[row],
                cube,
            )
    return position * (best[1] + position * (best[2] + position * best[3]))
