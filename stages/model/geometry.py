"""Where the antennas are and point, and the ground frame in which a target's motion is stated."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray

from sarflow.stages.errors import InputError
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT

_UP = np.array([0.0, 0.0, 1.0])


def antenna_positions(echo: xr.Dataset) -> tuple[NDArray, NDArray]:
    """Transmitter (pulse, 3) and receiver (channel, pulse, 3) positions; one receiver is one channel."""
    if "tx_position" not in echo.variables:
        raise InputError(
            "the echo has no 'tx_position'. This stage needs the antenna's position on each pulse. "
            "Pass --set input.tx_position=VARIABLE, or --set input.speed=VALUE for a straight track, "
            "or --set input.rail_step=VALUE for a rail."
        )
    transmitter, receiver = echo.variables["tx_position"].values, echo.variables["rx_position"].values
    return transmitter, np.broadcast_to(receiver, (echo.sizes.get("channel", 1), *transmitter.shape))


def slow_time(echo: xr.Dataset) -> NDArray:
    """The time of each pulse (s), which every estimate of motion needs."""
    if "slow_time" not in echo.variables:
        raise InputError("the echo has no 'slow_time', and motion needs it. Pass --set input.prf=VALUE.")
    return echo.variables["slow_time"].values


def require_near_zero(time: NDArray, remedy: str) -> None:
    """Refuse clock times, from which a motion would be extrapolated far back."""
    if max(time[0], -time[-1]) > time[-1] - time[0]:
        raise InputError(
            f"'slow_time' runs from {time[0]:g} to {time[-1]:g} s, but estimates hold at slow time 0. {remedy}"
        )


def half_path(points: NDArray, transmitter: NDArray, receiver: NDArray) -> NDArray:
    """Half the path from transmitter to point to receiver (m). Positions broadcast; the last axis is xyz."""
    return (_length(points - transmitter) + _length(points - receiver)) / 2


def _length(vectors: NDArray) -> NDArray:
    # Not `norm`: this form stays analytic, so that complex-step derivatives pass through it.
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


@dataclass(frozen=True)
class Geometry:
    """An echo's tracks, with the ground plane through its scene centre.

    A ground point is `centre + along_offset * along + across_offset * across`. `along` is the platform's
    heading at slow time 0, and `across` points to the receiver's track.
    """

    time: NDArray  # (pulse,)
    transmitter: NDArray  # (pulse, 3)
    receiver: NDArray  # (channel, pulse, 3)
    centre: NDArray
    along: NDArray
    across: NDArray
    stations: NDArray  # (2, 3): transmitter and first receiver at slow time 0
    station_velocities: NDArray  # (2, 3)
    antenna_length: float | None
    station_accelerations: NDArray  # (2, 3)

    @classmethod
    def of(cls, echo: xr.Dataset) -> "Geometry":
        time = slow_time(echo)
        transmitter, receiver = antenna_positions(echo)
        if len(time) < 8:
            raise InputError(f"the echo has {len(time)} pulses. Motion needs at least 8.")
        require_near_zero(time, "Subtract the time at which the beam points at 'scene_centre'.")
        near = np.argsort(np.abs(time))[: max(8, len(time) // 4)]
        scale = np.abs(time[near]).max()
        tracks = np.hstack([transmitter[near], receiver[0, near]])
        terms = polynomial.polyfit(
            time[near] / scale, tracks - tracks[0], 3 if time[0] <= 0 <= time[-1] else 2
        )
        stations, velocities = (terms[0] + tracks[0]).reshape(2, 3), terms[1].reshape(2, 3) / scale
        speeds = np.hypot(velocities[:, 0], velocities[:, 1])
        moving = 1 if speeds[1] > 1e-3 * speeds[0] else 0
        if speeds[moving] < 1e-6:
            raise InputError("neither antenna moves, so there is no track. Check 'tx_position', or use ISAR.")
        along = velocities[moving] * [1, 1, 0] / speeds[moving]
        centre = np.array(echo.attrs["scene_centre"], float)
        across = np.cross(_UP, along)
        side = (stations[1] - centre) @ across
        if abs(side) < 1e-3:
            raise InputError(
                f"'scene_centre' {centre.tolist()} lies on the receiver's ground track, so the look side is "
                'unknown. Pass --set input.scene_centre="[X, Y, Z]": where the beam points at slow time 0.'
            )
        return cls(
            time=time,
            transmitter=transmitter,
            receiver=receiver,
            centre=centre,
            along=along,
            across=across * np.sign(side),
            stations=stations,
            station_velocities=velocities,
            antenna_length=echo.attrs.get("antenna_length"),
            station_accelerations=2 * terms[2].reshape(2, 3) / scale**2,
        )

    def at_pulses(self, pulses: NDArray) -> "Geometry":
        """The same frame, with only these pulses."""
        tracks = {"transmitter": self.transmitter[pulses], "receiver": self.receiver.take(pulses, axis=1)}
        return replace(self, time=self.time[pulses], **tracks)

    @property
    def moving(self) -> NDArray:
        """Whether the transmitter moves, and whether the receiver does."""
        return np.linalg.norm(self.station_velocities, axis=1) > 1e-3 * self.speed

    def receded(self, extra_range: NDArray) -> "Geometry":
        """The same frame, with the moving antennas so much further (pulse; m) from the scene in half path."""
        away = self.stations - self.centre
        steps = away / _length(away)[:, None] * self.moving[:, None] / self.moving.mean()
        transmitter, receiver = extra_range[:, None] * steps[:, None]
        return replace(self, transmitter=self.transmitter + transmitter, receiver=self.receiver + receiver)

    @property
    def speed(self) -> float:
        """The faster antenna's speed along track (m/s)."""
        return float(np.abs(self.station_velocities @ self.along).max())

    def vector(self, along: ArrayLike, across: ArrayLike) -> NDArray:
        """The xyz vectors with these components in the ground frame."""
        return np.multiply.outer(along, self.along) + np.multiply.outer(across, self.across)

    def point(self, along_offset: ArrayLike, across_offset: ArrayLike) -> NDArray:
        """The xyz positions of ground points."""
        return self.centre + self.vector(along_offset, across_offset)

    def slant_range(self, points: NDArray) -> NDArray:
        """Range to points (..., 3) at slow time 0."""
        return half_path(points, self.stations[0], self.stations[1])

    def sight(self, points: NDArray) -> NDArray:
        """The mean of the unit vectors from points (..., 3) to both antennas at slow time 0.

        A velocity's product with it is the radial velocity: the rate at which it shortens the range.
        """
        return sight_lines(points, self.stations[0], self.stations[1])

    def curvature(self, points: NDArray, velocities: ArrayLike) -> NDArray:
        """The second derivative of range (m/s^2) at slow time 0 that steady relative motion causes."""
        offsets = self.stations - points[..., None, :]
        relative = self.station_velocities - np.asarray(velocities)[..., None, :]
        distance = _length(offsets)
        closing = (offsets * relative).sum(axis=-1) / distance
        return (((relative**2).sum(axis=-1) - closing**2) / distance).mean(axis=-1)

    def across_offset(
        self, slant_range: ArrayLike, along_offset: ArrayLike = 0.0, near: float | None = None
    ) -> NDArray:
        """Where a range at slow time 0 meets the ground on the scene's side; NaN where it does not.

        An offset on that side that is known to be `near` saves steps.
        """
        wanted, along = np.broadcast_arrays(np.asarray(slant_range, float), along_offset)
        # Range is convex across track, so Newton's method from beyond the root cannot pass it.
        offset = -2 * np.abs(wanted) - _length(self.stations - self.centre).max()
        if near is not None:
            offset = np.full(wanted.shape, near)
        for _ in range(40):
            points = self.point(along, offset)
            excess, slope = self.slant_range(points) - wanted, self.sight(points) @ self.across
            offset = offset + excess / np.where(slope > 1e-6, slope, np.nan)
            if not np.any(np.abs(excess) > 1e-6):
                break
        return offset

    def history(self, point: NDArray, velocity: ArrayLike = 0.0, acceleration: ArrayLike = 0.0) -> NDArray:
        """Exact range (channel, pulse) to a point that has this xyz state at slow time 0."""
        time = self.time[:, None]
        track = point + time * np.asarray(velocity) + time**2 / 2 * np.asarray(acceleration)
        return half_path(track, self.transmitter, self.receiver)

    def gain(self, track: NDArray, wavelength: float) -> NDArray:
        """The antenna's two-way gain (..., channel, pulse) toward a track (..., 1, pulse, 3) or (pulse, 3).

        At slow time 0 the beam points from the middle of the array at the scene centre.
        With no antenna length, the gain is 1.
        """
        if self.antenna_length is None:
            return np.ones(np.broadcast_shapes(track.shape, self.receiver.shape)[:-1])
        middle = self.receiver[:, len(self.time) // 2]
        beam = self.centre - self.stations[1] - (middle - middle[0]).mean(axis=0)
        squint_sine = beam @ self.along / np.linalg.norm(beam)
        return two_way_gain(track, self.receiver, self.along, squint_sine, self.antenna_length / wavelength)


def two_way_gain(
    points: NDArray, receiver: NDArray, heading: NDArray, squint_sine: float, size: float
) -> NDArray:
    """Amplitude gain sinc^2(size (sin(angle) - squint_sine)) toward points (..., 3) from the receiver.

    The angle is measured from broadside toward `heading`; `size` is the antenna's length in wavelengths.
    """
    offsets = points - receiver
    sine = offsets @ heading / np.linalg.norm(offsets, axis=-1)
    return np.sinc(size * (sine - squint_sine)) ** 2


def even_slots(time: NDArray) -> tuple[NDArray, float]:
    """Each pulse's number on an even time grid, on which dropped pulses leave gaps, and the grid's step."""
    gaps = np.diff(time)
    slots = np.concatenate([[0], np.cumsum(np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])))]).astype(
        np.int64
    )
    interval = float(time[-1] - time[0]) / slots[-1]
    if np.abs(time - time[0] - slots * interval).max() > 0.25 * interval or slots[-1] > 16 * len(time):
        raise InputError("'slow_time' is not on an even grid; dropped pulses are fine. Resample the pulses.")
    return slots, interval


def sight_lines(point: NDArray, transmitter: NDArray, receiver: NDArray) -> NDArray:
    """The mean of the unit vectors from a point to both antennas: minus the gradient of the half path."""
    offsets = np.array(np.broadcast_arrays(transmitter - point, receiver - point))
    return (offsets / np.maximum(_length(offsets), 1e-9)[..., None]).mean(axis=0)


def spatial_bandwidth(profiles: xr.Dataset, sight: NDArray) -> NDArray:
    """The span of spatial frequency (cycles/m) along each axis of the lines of sight (..., axis)."""
    edges = profiles.attrs["carrier_frequency"] + np.array([-0.5, 0.5]) * profiles.attrs["bandwidth"]
    frequencies = np.multiply.outer(2 * edges / SPEED_OF_LIGHT, sight)
    return np.ptp(frequencies.reshape(-1, sight.shape[-1]), axis=0)
