"""What a real ISAR record has beyond steady points: a tracker's jitter, random phase and dropped pulses."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.errors import InputError
from sarflow.stages.labels import label
from sarflow.stages.quantities import Metres
from sarflow.stages.simulate.scene import Scene, random_phases


class PulseFaults(Scene):
    jitter: Metres = Field(0.0, ge=0)
    """Rms of a white error of the range gate, in envelope and phase (m)."""
    random_phase: bool = False
    """Give each pulse a random phase."""
    dropped: float = Field(0.0, ge=0, lt=1)
    """Share of the pulses that are lost, at random. They are all zeros."""


def add_pulse_faults(
    scene: xr.Dataset, radar: xr.Dataset, faults: PulseFaults, generator: np.random.Generator
) -> None:
    """Give the scene those faults that it has, for `simulate` to apply."""
    pulses = radar.sizes["pulse"]
    if faults.jitter:
        place = radar["tx_position"].values
        sway = generator.normal(0, faults.jitter, (pulses, 1)) * place / np.linalg.norm(place[0])
        for name in ("tx_sway", "rx_sway"):
            scene[name] = (("pulse", "xyz"), sway)
            label(scene, **{name: ("m", "error of the range gate")})
    if faults.random_phase or faults.dropped:
        gains = random_phases(generator, pulses) if faults.random_phase else np.ones(pulses, complex)
        scene["pulse_gain"] = ("pulse", np.where(generator.random(pulses) < faults.dropped, 0, gains))
        label(scene, pulse_gain=("1", "complex factor on each pulse, noise and all"))


def add_displacement(
    scene: xr.Dataset, radar: xr.Dataset, displacement: NDArray, fading: NDArray | float = 1.0
) -> None:
    """Move every scatterer by (scatterer, pulse, xyz) from its steady course, and scale it by (scatterer, pulse)."""
    if "step_interval" in radar.attrs:
        raise InputError("this target cannot be simulated with stepped bursts. Set radar.stepped=false.")
    scene["unsteady_scatterer"] = ("unsteady", np.arange(len(displacement)))
    scene["displacement"] = (("unsteady", "pulse", "xyz"), displacement)
    scene["fading"] = (
        ("unsteady", "pulse"),
        np.broadcast_to(fading, displacement.shape[:2]).astype(np.complex64),
    )
    label(
        scene,
        unsteady_scatterer=("1", "scatterer that departs from a steady course"),
        displacement=("m", "true position less that on the steady course"),
        fading=("1", "complex factor on the amplitude"),
    )
