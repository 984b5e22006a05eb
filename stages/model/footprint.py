"""Which pulses light a place, for a beam that moves over the ground, as in stripmap phase history."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.echo import axis_step
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.model.geometry import antenna_positions, half_path

_LEAST_TRAVEL = 0.05  # of the Doppler band: a beam that moves less is taken to stand still


@dataclass(frozen=True)
class Footprint:
    """A pulse lights what it samples without aliasing: within half the PRF, and half the swath, of `beam_centre`."""

    centres: NDArray  # (pulse, 3)
    transmitter: NDArray  # (pulse, 3)
    receiver: NDArray  # (pulse, 3)
    wavelength: float
    swath: float  # m; infinite if the profiles do not repeat

    @classmethod
    def of(cls, profiles: xr.Dataset) -> "Footprint | None":
        """None if the beam stays on one place."""
        if "beam_centre" not in profiles.variables:
            return None
        transmitter, receivers = antenna_positions(profiles)
        ranges = profiles.variables["range"].values
        footprint = cls(
            centres=profiles.variables["beam_centre"].values,
            transmitter=transmitter,
            receiver=receivers[0],
            wavelength=SPEED_OF_LIGHT / profiles.attrs["carrier_frequency"],
            swath=len(ranges) * axis_step(ranges) if profiles.attrs.get("periodic") else np.inf,
        )
        return footprint if np.ptp(footprint.passage(footprint.middle)[0]) > _LEAST_TRAVEL else None

    @property
    def middle(self) -> NDArray:
        """Where the beam points on the middle pulse."""
        return self.centres[len(self.centres) // 2]

    def view(self, points: NDArray, pulses: NDArray | int) -> tuple[NDArray, NDArray]:
        """The Doppler of points (..., 3) less that of the beam's centre, in PRFs, and whether they are lit."""
        before = np.clip(pulses, 0, len(self.centres) - 2)

        def beyond_centre(pulse: NDArray) -> NDArray:
            antennas = self.transmitter[pulse], self.receiver[pulse]
            return half_path(points, *antennas) - half_path(self.centres[pulses], *antennas)

        offset = beyond_centre(before)
        doppler = 2 * (offset - beyond_centre(before + 1)) / self.wavelength
        return doppler, (np.abs(doppler) <= 0.5) & (np.abs(offset) <= self.swath / 2)

    def passage(self, point: NDArray) -> tuple[NDArray, NDArray]:
        """The view of one point on every pulse."""
        return self.view(point, np.arange(len(self.centres)))


def one_dwell(profiles: xr.Dataset) -> tuple[xr.Dataset, NDArray]:
    """The pulses that light the middle of the scene, and how far (m, in x, y and z) the beam's centre travels."""
    if (footprint := Footprint.of(profiles)) is None:
        return profiles, np.zeros(3)
    lit = np.flatnonzero(footprint.passage(footprint.middle)[1])
    return profiles.isel(pulse=slice(max(0, lit[0] - 1), lit[-1] + 2)), np.ptp(footprint.centres, axis=0)
