"""Satellites that fly in formation, and a mover below them."""

from typing import Literal, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field, model_validator

from sarflow.stages.quantities import Angle, DecibelsOrInfinite, Metres, Speed
from sarflow.stages.simulate.radar import Waveform, radar_dataset
from sarflow.stages.simulate.ships import ShipScene, ship_scene

_EARTH_RADIUS, _EARTH_GRAVITY = 6.371e6, 3.986004e14  # m, m^3/s^2
_USUAL_TILT = {"cartwheel": np.radians(60), "pendulum": np.radians(30)}


class FormationRadar(Waveform):
    """The first satellite sends and flies along +x, all receive, and the scene lies toward +y."""

    speed: Speed = Field(gt=0)
    """Speed along track (m/s)."""
    height: Metres = Field(gt=0)
    """Height of the orbit (m)."""
    slant_range: Metres = Field(gt=0)
    """Range from the first satellite to the scene centre at slow time 0 (m)."""
    formation: Literal["cartwheel", "pendulum"] = "cartwheel"
    """A wheel in which the satellites circle each other, or a line that swings across track."""
    satellites: int = Field(3, ge=1, le=64)
    """Number of satellites, and so of channels."""
    length: Metres = Field(280.0, gt=0)
    """Length of the formation along track (m)."""
    tilt: Angle | None = Field(None, gt=0, le=np.pi / 2 - 1e-3)
    """Of the wheel above the horizontal, or the line's widest swing (rad); by default 60 or 30 degrees."""
    orbit_phase: Angle = np.pi / 4
    """Place in the orbit at slow time 0 (rad)."""
    drifting: bool = False
    """Let the baselines change during the aperture, as they do in orbit."""

    @model_validator(mode="after")
    def _reaches_the_ground(self) -> Self:
        if self.height >= self.slant_range:
            raise ValueError("'height' must be less than 'slant_range'")
        return self

    @property
    def orbit_rate(self) -> float:
        return float(np.sqrt(_EARTH_GRAVITY / (_EARTH_RADIUS + self.height) ** 3))

    def baselines(self, time: NDArray) -> NDArray:
        """Each satellite's offset (satellite, time, 3) from the first (m)."""
        phase = self.orbit_phase + self.orbit_rate * time * self.drifting
        number, slope = np.arange(self.satellites)[:, None], np.tan(self.tilt or _USUAL_TILT[self.formation])
        if self.formation == "cartwheel":
            place = phase + 2 * np.pi * number / self.satellites
            offsets = (
                self.length / 4 * np.stack([-2 * np.sin(place), np.cos(place) / slope, np.cos(place)], -1)
            )
        else:
            along = self.length * number / max(1, self.satellites - 1) + 0 * phase
            offsets = np.stack([along, along * slope * np.cos(phase), 0 * along], -1)
        return offsets - offsets[0]


def formation_radar(parameters: FormationRadar) -> xr.Dataset:
    """Satellites over flat ground, whose baselines solve Hill's equations for the orbit rate n.

    With x along track, y across and z up: x'' + 2 n z' = 0, y'' + n^2 y = 0, z'' - 2 n x' - 3 n^2 z = 0.

    Returns positions in m, the receivers' on (channel, pulse, xyz), with slow time and the sample axis.
    """
    time = parameters.slow_time()
    transmitter = np.outer(time, [parameters.speed, 0, 0]) + np.array([0, 0, parameters.height])
    centre = np.array([0, np.sqrt(parameters.slant_range**2 - parameters.height**2), 0])
    return radar_dataset(parameters, transmitter, transmitter + parameters.baselines(time), centre)


class FormationScene(ShipScene):
    snr_db: DecibelsOrInfinite = Field(np.inf, ge=-200)
    """SNR of one range-compressed sample in one channel (dB); inf gives no noise."""


def formation_scene(radar: xr.Dataset, parameters: FormationScene) -> xr.Dataset:
    """As `ship_scene`, with the SNR stated for one pulse of one channel."""
    gain = 10 * np.log10(radar.sizes["pulse"] * radar.sizes.get("channel", 1))
    return ship_scene(radar, parameters.model_copy(update={"snr_db": parameters.snr_db + gain}))
