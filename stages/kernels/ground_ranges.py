"""Exact range histories of points that move on a plane, with their derivatives."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from sarflow.stages.kernels.constants import JIT


def ground_ranges(
    states: NDArray, time: NDArray, transmitter: NDArray, receiver: NDArray
) -> tuple[NDArray, NDArray]:
    """Half the path to each point as (point, row), and its Jacobian (point, row, 5).

    A state is (x, y, x velocity, y velocity, y acceleration) at time 0, on the plane z = 0. The transmitter
    is (pulse, 3) and the receiver (channel, pulse, 3); a row is one pulse of one channel.
    """
    channels, pulses = receiver.shape[:2]
    ranges = np.empty((len(states), channels * pulses))
    jacobian = np.empty((len(states), channels * pulses, 5))
    _ground_ranges(ranges, jacobian, states, time, transmitter, receiver)
    return ranges, jacobian


@njit(**JIT)
def _ground_ranges(
    ranges: NDArray,
    jacobian: NDArray,
    states: NDArray,
    time: NDArray,
    transmitter: NDArray,
    receiver: NDArray,
) -> None:
    channels, pulses, _ = receiver.shape
    for point in range(len(states)):
        x, y, x_speed, y_speed, y_acceleration = states[point]
        for channel in range(channels):
            for pulse in range(pulses):
                now = time[pulse]
                here_x, here_y = x + x_speed * now, y + (y_speed + y_acceleration * now / 2) * now
                out_x, out_y = here_x - transmitter[pulse, 0], here_y - transmitter[pulse, 1]
                back_x, back_y = here_x - receiver[channel, pulse, 0], here_y - receiver[channel, pulse, 1]
                out = np.sqrt(out_x**2 + out_y**2 + transmitter[pulse, 2] ** 2)
                back = np.sqrt(back_x**2 + back_y**2 + receiver[channel, pulse, 2] ** 2)
                by_x, by_y = (out_x / out + back_x / back) / 2, (out_y / out + back_y / back) / 2
                row = channel * pulses + pulse
                ranges[point, row] = (out + back) / 2
                jacobian[point, row, 0], jacobian[point, row, 1] = by_x, by_y
                jacobian[point, row, 2], jacobian[point, row, 3] = by_x * now, by_y * now
                jacobian[point, row, 4] = by_y * now**2 / 2


def sight_and_curvature(states: NDArray, stations: NDArray, velocities: NDArray) -> tuple[NDArray, NDArray]:
    """At time 0, for `states` (n, 5) that may be complex: the range with its rates, and the sight vector.

    Returns (n, 3): range, the radial velocity of the state's own motion, and the range's second derivative
    without its acceleration; and (n, 2): the x and y of the mean unit vector toward both `stations` (2, 3).
    """
    rates = np.zeros((len(states), 3), states.dtype)
    sight = np.zeros((len(states), 2), states.dtype)
    _sight_and_curvature(rates, sight, states, stations, velocities)
    return rates, sight


@njit(**JIT)
def _sight_and_curvature(
    rates: NDArray, sight: NDArray, states: NDArray, stations: NDArray, velocities: NDArray
) -> None:
    for index in range(len(states)):
        x, y, x_speed, y_speed = states[index, 0], states[index, 1], states[index, 2], states[index, 3]
        for station in range(2):
            to_x, to_y, to_z = stations[station, 0] - x, stations[station, 1] - y, stations[station, 2]
            by_x, by_y = velocities[station, 0] - x_speed, velocities[station, 1] - y_speed
            by_z = velocities[station, 2]
            distance = np.sqrt(to_x * to_x + to_y * to_y + to_z * to_z)
            closing = (to_x * by_x + to_y * by_y + to_z * by_z) / distance
            rates[index, 0] += distance / 2
            rates[index, 2] += (by_x * by_x + by_y * by_y + by_z * by_z - closing * closing) / distance / 2
            sight[index, 0] += to_x / distance / 2
            sight[index, 1] += to_y / distance / 2
        rates[index, 1] = sight[index, 0] * x_speed + sight[index, 1] * y_speed
