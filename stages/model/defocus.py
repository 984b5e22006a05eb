"""How a moving target is blurred in an image that was focused for a still scene."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.signal import phasor

_LEAST_STRETCH = 0.5  # of a spatial frequency over the carrier's; the model ends there
_LEAST_GROUND = 0.1  # share of the line of sight that lies across track on the ground


@dataclass(frozen=True)
class Defocus:
    """The spectrum of a mover holds exp(+j quadratic_phase shape), at baseband.

    Frequencies are in cycles per pixel. The shape is 1 at the edge of the sampled band in cross-range. Its
    dependence on range frequency is the range cell migration, which only the geometry can tell.
    """

    bands: NDArray  # (range, cross_range): the width of the spectrum
    tilt: float = 0.0  # rows that the smear crosses in one column
    stretch: tuple[float, float] = (0.0, 0.0)  # relative change of the radar's frequency, by each frequency

    def shape(self, in_range: NDArray, across: NDArray) -> NDArray:
        """On (range frequency, cross-range frequency)."""
        in_range = in_range[:, None]
        frequency = 1 + self.stretch[0] * in_range + self.stretch[1] * across
        return (2 * (across + self.tilt * in_range)) ** 2 / np.maximum(frequency, _LEAST_STRETCH)

    def smear(self, quadratic_phase: float) -> NDArray:
        """The rows and the columns by which the blur reaches to each side."""
        band = self.bands[1] + abs(self.tilt) * self.bands[0]
        rows = 4 * band * abs(self.tilt) + band**2 * abs(self.stretch[0])
        return abs(quadratic_phase) * np.array([rows, 4 * band]) / (2 * np.pi)

    def filter(self, size: tuple[int, ...], quadratic_phase: float) -> NDArray[np.complex64]:
        """What refocuses the `fft2` of a baseband box."""
        return phasor(-quadratic_phase * self.shape(*map(fft.fftfreq, size)))


@dataclass(frozen=True, kw_only=True)
class View:
    """How the radar saw one place, in the middle of its aperture. Vectors are xyz, with z up.

    The pulse at a time t from then puts frequency f at the spatial frequency (2 f / c) (gradient of the range).
    A target whose range has the further acceleration a adds the phase -(4 pi f / c) a t^2 / 2 there.
    """

    offset: NDArray  # m, from the antenna to the ground
    velocity: NDArray  # m/s, of the antenna
    acceleration: NDArray  # m/s^2
    time: float  # s
    ground_steps: NDArray  # (2, 3): m, from one row to the next and from one column to the next
    time_steps: NDArray  # (2,): s, likewise; 0 in a spotlight image
    carrier_frequency: float

    @property
    def slant_range(self) -> float:
        return float(np.linalg.norm(self.offset))

    @property
    def speed(self) -> float:
        """Over the ground (m/s)."""
        return float(np.hypot(*self.velocity[:2]))

    @property
    def range_acceleration(self) -> float:
        """Of a still point (m/s^2)."""
        rate = self.offset @ self.velocity / self.slant_range
        return (
            float(self.velocity @ self.velocity - rate**2 - self.offset @ self.acceleration)
            / self.slant_range
        )

    def defocus(self, bands: NDArray) -> Defocus:
        frequency, time = self._to_aperture
        # A platform that speeds up along track covers the later spatial frequencies sooner.
        hurry = -time @ self.ground_steps @ self.acceleration / (2 * self.slant_range)
        stretch = (frequency + hurry * time) / self._carrier
        return Defocus(bands, tilt=time[0] / time[1], stretch=tuple(stretch))

    def times(self, across: NDArray, excess: float = 0.0) -> NDArray:
        """When a target with this excess of range acceleration had these cross-range frequencies (s)."""
        return across * self._to_aperture[1, 1] / self._carrier / (1 - self._sliding * excess)

    def quadratic_phase(self, excess: float) -> float:
        """Of a target whose range acceleration exceeds a still point's by this much (m/s^2)."""
        return self._phase_per_excess * excess / (1 - self._sliding * excess)

    def excess(self, quadratic_phase: float) -> float:
        """The inverse of `quadratic_phase`."""
        apparent = quadratic_phase / self._phase_per_excess
        return apparent / (1 + self._sliding * apparent)

    def excess_at(self, along_track_velocity: float, radial_velocity: float = 0.0) -> float:
        """Of a target on level ground. With no radial velocity, it is imaged at its true place."""
        ahead, aside = self._sight
        across = (radial_velocity + along_track_velocity * ahead) / aside
        return ((self.speed - along_track_velocity) ** 2 + across**2 - self.speed**2) / self.slant_range

    def along_track_velocity(self, excess: float) -> float:
        """The inverse of `excess_at`, with no radial velocity; NaN if no velocity would do."""
        ahead, aside = self._sight
        slant = 1 + (ahead / aside) ** 2
        square = self.speed**2 + slant * excess * self.slant_range
        return (self.speed - np.sqrt(square)) / slant if square > 0 else np.nan

    @property
    def _sight(self) -> tuple[float, float]:
        """The parts of the line of sight that lie on the ground: along track, and across it."""
        heading = self.velocity[:2] / self.speed
        sight = self.offset[:2] / self.slant_range
        return heading @ sight, max(abs(heading[0] * sight[1] - heading[1] * sight[0]), _LEAST_GROUND)

    @property
    def _carrier(self) -> float:
        return 2 * self.carrier_frequency / SPEED_OF_LIGHT

    @cached_property
    def _to_aperture(self) -> NDArray:
        """From a spatial frequency at baseband to the change of 2 f / c, and to 2 f t / c."""
        return np.linalg.inv(self.ground_steps @ np.array([self.offset, -self.velocity]).T / self.slant_range)

    @property
    def _phase_per_excess(self) -> float:
        return -np.pi * (self._to_aperture[1, 1] / 2) ** 2 / self._carrier

    @property
    def _sliding(self) -> float:
        """Along its smear a mover meets pixels with other apertures. This is their lag, by time and by excess."""
        return float(self._to_aperture[1] @ self.time_steps)
