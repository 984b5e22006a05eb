"""The image of a still scene, by backprojection."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.image.grid import ImageParameters, ground_grid
from sarflow.stages.image.moving_beam import lit_sum
from sarflow.stages.image.windows import Window
from sarflow.stages.kernels.backprojection import Plane, Pulses, backproject_plane
from sarflow.stages.labels import note
from sarflow.stages.model.footprint import Footprint
from sarflow.stages.model.gates import pulse_blocks
from sarflow.stages.model.geometry import antenna_positions
from sarflow.stages.model.profiles import Profiles
from sarflow.stages.model.targets import Frame

_BAND_PIXELS = 2**17, 2**19  # least and most in one task: enough to outweigh preparing the pulses again
_BAND_ROWS = 32  # bands are a whole number of the kernel's tiles high
_TASK_SAMPLES = 2**24  # the pulses of a larger echo are shared among tasks too,
_ENOUGH_TASKS = 16  # until there are this many
_TRACK_ROWS = 2**15  # channels times pulses whose geometry is held at once
_SLOW_TERMS = 2e9  # pixels times pulses: some seconds on one core
_FAST_PULSES = 128  # with fewer, factorising gains little
_FRAME_FINENESS = 2  # in straightened gates, the errors of interpolation add up in phase over the pulses

# Changes profiles before they are imaged. It is told which pulses of the echo they hold.
Edit = Callable[[xr.Dataset, slice], xr.Dataset]


@stage(lazy=True)
def backproject(profiles: xr.Dataset, parameters: ImageParameters, tasks: Tasks = IN_PLACE) -> xr.Dataset:
    """Image the scene as if all of it stood still.

    image(p) = sum of w profile(r) exp(+j 4 pi carrier_frequency r / c) over pulses and channels, where
    r = R(p) - reference_range and R is the exact half path. The weights w sum to 1, so a point of amplitude A
    that every pulse lights peaks at A. A mover comes out displaced and smeared. Pulse times are not needed.
    If the echo has a `beam_centre` that moves, each pixel takes only the pulses that light it.
    Each task forms a band of rows, and reads only the gates that its pixels lie in.

    Returns `image` (complex64) on (y, x), in m. On terrain, the coordinate `z` is each pixel's height.
    """
    grid = ground_grid(profiles, parameters)
    hints = []
    terms = grid.y.size * grid.x.size * profiles.sizes["pulse"] * profiles.sizes.get("channel", 1)
    if terms > _SLOW_TERMS and profiles.sizes["pulse"] >= _FAST_PULSES:
        hints.append(
            f"The exact sum has {terms / 1e9:.0f} billion terms. Factorised backprojection is mostly far quicker: "
            "set image.method=fast in `spotlight`, or use the stage 'fast_backproject'."
        )
        tasks.warn(hints[0])
    return note(grid.dataset(still_image(profiles, grid.plane, parameters, tasks)), *hints)


def still_image(
    profiles: xr.Dataset, plane: Plane, window: Window, tasks: Tasks, *, edit: Edit | None = None
) -> NDArray[np.complex64]:
    """The pixels of a plane, from tasks that depend on the plane and the echo's shape alone."""
    pixels = np.clip(plane.shape[0] * plane.shape[1] // 2, *_BAND_PIXELS)
    height = _BAND_ROWS * -(-int(pixels) // (_BAND_ROWS * plane.shape[1]))
    bands = [(slice(top, top + height), slice(None)) for top in range(0, plane.shape[0], height)]
    shares = max(1, min(profiles["echo"].size // _TASK_SAMPLES, _ENOUGH_TASKS // len(bands)))
    return in_parts(_backproject, profiles, Former(window, edit=edit), plane, bands, shares, tasks)


def form_image(
    plane: Plane,
    profiles: xr.Dataset,
    window: Window,
    frame: Frame | None = None,
    *,
    weigh_band: bool = True,
    edit: Edit | None = None,
) -> NDArray[np.complex64]:
    """Backproject onto a plane that stands still or moves with a frame, reading a block of pulses at a time."""
    former = Former(window, frame=frame, weigh_band=weigh_band, edit=edit)
    return in_parts(_backproject, profiles, former, plane, [(slice(None), slice(None))], 1, IN_PLACE)


@dataclass(frozen=True)
class Former:
    """How pulses are prepared for an image; see `form_image`."""

    window: Window
    frame: Frame | None = None
    weigh_band: bool = True
    weigh_pulses: bool = True
    edit: Edit | None = None

    def blocks(self, profiles: xr.Dataset, plane: Plane, aperture: range) -> Iterator[Pulses]:
        """Some pulses with their weights, a block at a time, in the gates that a plane needs."""
        channels = profiles.sizes.get("channel", 1)
        for run in runs(aperture, max(1, _TRACK_ROWS // channels)):
            pulses = slice(run.start, run.stop)
            unread = profiles.isel(pulse=pulses)
            transmitter, receiver = antenna_positions(unread)
            remainder = np.zeros(receiver.shape[:2])
            if self.frame is not None:
                transmitter = transmitter - self.frame.displacement[pulses]
                receiver = receiver - self.frame.displacement[pulses]
                remainder = self.frame.remainder[:, pulses]
            taper = (self.window if self.weigh_pulses else Window()).weights(profiles.sizes["pulse"], run)
            bounds = plane.range_bounds(transmitter, receiver) + remainder
            for rows, block, live in pulse_blocks(unread, bounds, filled=self.frame is None):
                if self.edit is not None:
                    block = self.edit(block, slice(run.start + rows.start, run.start + rows.stop))
                data = Profiles.of(_weigh_band(block, self.window) if self.weigh_band else block)
                yield Pulses(
                    samples=data.samples,
                    origin=data.origin - remainder[:, rows].ravel(),
                    transmitter=np.tile(transmitter[rows], (channels, 1)),
                    receiver=receiver[:, rows].reshape(-1, 3),
                    weights=(taper[rows] * live).ravel()
                    * np.exp(1j * data.wavenumber * float(block["range"][0])),
                    spacing=data.spacing,
                    resolution=data.resolution,
                    fineness=1 if self.frame is None else _FRAME_FINENESS,
                    wavenumber=data.wavenumber,
                    periodic=data.periodic,
                )


class Sum(NamedTuple):
    """The weighted sum of some pulses on a plane, and the sum of their weights."""

    pixels: NDArray[np.complex64]
    weight: float


Part = tuple[slice, slice]


def in_parts(
    add: Callable[..., Sum],
    profiles: xr.Dataset,
    former: Former,
    scene: Plane,
    parts: list[Part],
    shares: int,
    tasks: Tasks,
) -> NDArray[np.complex64]:
    """The image, from a task `add((plane, pulses), profiles, former)` for each part and share of the pulses."""
    count = profiles.sizes["pulse"]
    apertures = runs(range(count), -(-count // shares))
    jobs = [(scene.part(*part), pulses) for part in parts for pulses in apertures]
    if former.frame is None and Footprint.of(profiles) is not None:
        add = partial(_where_lit, add)
    sums = tasks.map(add, jobs, tasks.share(profiles), tasks.share(former))
    image = np.empty(scene.shape, np.complex64)
    for index, part in enumerate(parts):
        first, *others = own = sums[index * len(apertures) : (index + 1) * len(apertures)]
        pixels = sum((each.pixels for each in others), first.pixels)
        np.multiply(pixels, np.float32(1 / (sum(each.weight for each in own) or 1)), out=image[part])
    return image


def _where_lit(
    add: Callable[..., Sum], job: tuple[Plane, range], profiles: xr.Dataset, former: Former
) -> Sum:
    footprint = Footprint.of(profiles)
    assert footprint is not None
    flat = replace(former, weigh_pulses=False)
    pixels, weight = lit_sum(lambda *part: add(part, profiles, flat).pixels, *job, footprint, former.window)
    return Sum(pixels, weight * profiles.sizes.get("channel", 1))


def runs(pulses: range, length: int) -> list[range]:
    return [pulses[first : first + length] for first in range(0, len(pulses), length)]


def _backproject(job: tuple[Plane, range], profiles: xr.Dataset, former: Former) -> Sum:
    plane, aperture = job
    image = np.zeros(plane.shape, np.complex64)
    total = 0.0
    for pulses in former.blocks(profiles, plane, aperture):
        total += np.abs(pulses.weights).sum()
        image += backproject_plane(pulses, plane)
    return Sum(image, total)


def _weigh_band(profiles: xr.Dataset, window: Window) -> xr.Dataset:
    """The profiles with the window over their band, and a point's peak as it was."""
    if window.window == "none":
        return profiles
    frequency = profiles["range_frequency"].values
    response = profiles["response"].values
    taper = window.taper((frequency - np.average(frequency, weights=response)) / profiles.attrs["bandwidth"])
    spectrum = fft.fft(profiles["echo"].values, len(frequency))
    spectrum *= fft.ifftshift(taper / np.average(taper, weights=response)).astype(np.float32)
    samples = fft.ifft(spectrum, overwrite_x=True)[..., : profiles.sizes["range"]]
    return profiles.assign(echo=profiles["echo"].copy(data=samples))
