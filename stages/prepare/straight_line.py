"""The straight line that fits a stripmap pass, and the track's sway about it."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.errors import InputError
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.model.geometry import antenna_positions, even_slots, slow_time
from sarflow.stages.model.strip import Pass
from sarflow.stages.model.sway import Sway

_STRAIGHT = 2e-4  # wavelengths of sway that count as none: 0.003 rad
_BLURRING = 0.125  # wavelengths
_STEADY_WINDOW = 0.01  # wavelengths by which the reference range may vary
_MONOSTATIC = 1e-3  # of the far range: the longest baseline that counts as none
_LEAST_SPEED = 1e-6  # m/s
_LEAST_OFFSET = 0.01  # of the far range: a scene centre that is nearer to the ground track shows no look side


@dataclass(frozen=True, kw_only=True)
class Line:
    """A pass as its track and its scene centre give it."""

    strip: Pass  # with no centroid yet
    sway: Sway
    crooked: bool  # so that the sway is to be taken out
    centroid: float  # Hz, of the scene centre at slow time 0
    centre_range: NDArray  # m, likewise
    height: float  # m, over the scene centre
    doubts: tuple[str, ...]

    @classmethod
    def of(cls, profiles: xr.Dataset) -> "Line":
        time = slow_time(profiles)
        transmitter, receivers = antenna_positions(profiles)
        reference = profiles["reference_range"].values
        slots, interval = even_slots(time)
        wavelength = SPEED_OF_LIGHT / profiles.attrs["carrier_frequency"]
        far_range = profiles["range"].values[-1] + reference[0]
        track = (transmitter + receivers[0]) / 2
        velocity, start = np.polyfit(time, track - track[0], 1)
        speed = float(np.linalg.norm(velocity))
        moves = np.hypot(*velocity[:2]) > _LEAST_SPEED
        if np.ptp(reference) > _STEADY_WINDOW * wavelength or far_range <= 0 or not moves:
            raise InputError(
                "stripmap needs a moving antenna and a window fixed in absolute range. Else use the recipe 'spotlight'."
            )
        look = np.array(profiles.attrs["scene_centre"]) - track[0] - start
        along = velocity / speed
        left = np.cross([0, 0, 1], along) / np.hypot(*along[:2])
        axes = np.array([along, np.copysign(1, look @ left) * left, np.cross(along, left)])
        offsets = (track - track[0] - start - np.outer(time, velocity)) @ axes.T
        strays = np.linalg.norm(offsets, axis=1).max() / wavelength
        sided = abs(look @ left) > _LEAST_OFFSET * far_range

        doubts = ["Only the first channel is imaged."] if len(receivers) > 1 else []
        if np.abs(transmitter - receivers[0]).max() > _MONOSTATIC * far_range:
            doubts.append(
                "The pass is not monostatic, as stripmap takes it to be. 'spotlight' takes any antennas."
            )
        if strays > _BLURRING and not sided:
            doubts.append(
                "The track is crooked, but cannot be compensated: the scene centre lies under it, so the look side "
                'is unknown. Pass --set input.scene_centre="[X, Y, Z]": where the beam points at slow time 0.'
            )
        distance = np.linalg.norm(look)
        clearance = velocity[2] * time - look[2]
        return cls(
            strip=Pass(
                speed=speed,
                prf=1 / interval,
                wavenumber=4 * np.pi / wavelength,
                doppler_centroid=0.0,
                start_time=float(time[0]),
                pulses=int(slots[-1]) + 1,
                padded_pulses=0,
                reference_range=float(reference[0]),
            ),
            sway=Sway(offsets, clearance, float(along[2])),
            crooked=bool(strays > _STRAIGHT and sided),
            centroid=float(2 * velocity @ look / (wavelength * distance)) if distance > 1 else 0.0,
            centre_range=np.asarray(distance),
            height=float(clearance.mean()),
            doubts=tuple(doubts),
        )

    def steadied(self, samples: NDArray, pulses: slice, ranges: NDArray) -> NDArray:
        """Samples (pulse, range) of the profiles, without the sway's phase at the scene centre's squint."""
        if not self.crooked:
            return samples
        sway = self.sway.at_pulses(pulses)
        sine = self.strip.sine(self.centroid)
        extra = sway.extra_range(ranges + self.strip.reference_range, sine)
        return samples * phasor(self.strip.wavenumber * (extra - sine * sway.offsets[:, :1]))
