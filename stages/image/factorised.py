"""The image of a still scene, by factorised backprojection."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.image.backproject import Edit, Former, Part, Sum, in_parts, runs
from sarflow.stages.image.grid import ImageParameters, ground_grid
from sarflow.stages.image.windows import Window
from sarflow.stages.kernels.backprojection import Plane, Pulses
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.factorised import add_look
from sarflow.stages.kernels.factorised_plan import Signal, plan_looks
from sarflow.stages.model.geometry import antenna_positions, sight_lines
from sarflow.stages.quantities import Decibels

_ERROR_DB = -50.0
_TILE_PIXELS = 2**22  # in one task: 32 MiB
_HELD_PIXELS = 2**24  # in the results of tasks that share one tile's pulses
_TASK_SAMPLES = 2**24  # the pulses of a larger echo are shared among tasks too
_MOST_SHARES = 16
_SHARED_TERMS = 2**25  # pixels times pulses, from which two tasks finish sooner than one
_PLANNED_PULSES = 2**13  # at once


class FastParameters(ImageParameters):
    """The grid and weighting of the image, and how close it must come to the exact sum."""

    error_db: Decibels = Field(_ERROR_DB, ge=-65, le=-20)
    """The rms error that factorising may add, against the image's rms (dB). Lower is slower."""


@stage(lazy=True)
def fast_backproject(profiles: xr.Dataset, parameters: FastParameters, tasks: Tasks = IN_PLACE) -> xr.Dataset:
    """The image of `backproject`, in a time that grows as n^2 log n and not as n^3.

    Short sub-apertures give coarse images, which merge four at a time into finer ones. Each sample rate follows
    from the track itself and from `error_db`, so any track serves, monostatic or bistatic. Pulses that factorising
    would not speed up, as for a grid far coarser than the resolution, are summed exactly.
    Each task forms a tile from a share of the pulses, and reads them a block at a time.

    Returns `image` (complex64) on (y, x), in m, with the sign and scale of `backproject`.
    """
    grid = ground_grid(profiles, parameters)
    return grid.dataset(fast_image(profiles, grid.plane, parameters, tasks, error_db=parameters.error_db))


def fast_image(
    profiles: xr.Dataset,
    plane: Plane,
    window: Window,
    tasks: Tasks = IN_PLACE,
    *,
    edit: Edit | None = None,
    error_db: float = _ERROR_DB,
) -> NDArray[np.complex64]:
    """The pixels that `still_image` gives, to this rms error (dB). The tasks depend on the geometry alone.

    `edit` is given one channel at a time.
    """
    count = profiles.sizes["pulse"]
    transmitter, receivers = antenna_positions(profiles.isel(pulse=[count // 2]))
    whole = (slice(0, plane.shape[0]), slice(0, plane.shape[1]))
    tiles = _tiles(replace(plane, heights=None), whole, transmitter[0], receivers[0, 0])
    pixels = plane.shape[0] * plane.shape[1]
    shares = min(profiles["echo"].size // _TASK_SAMPLES, _HELD_PIXELS // pixels, _MOST_SHARES)
    least = 2 if len(tiles) == 1 and pixels * count > _SHARED_TERMS else 1
    former = _FastFormer(window, edit=edit, error=10 ** (error_db / 20))
    return in_parts(_factorise, profiles, former, plane, tiles, max(shares, least), tasks)


@dataclass(frozen=True)
class _FastFormer(Former):
    error: float = 0.0  # rms, as a share of the image's


def _tiles(plane: Plane, part: Part, transmitter: NDArray, receiver: NDArray) -> list[Part]:
    """Halve a part until it fits a task. Each tile reads every pulse, so those shallow in range cost least."""
    rows, columns = part
    if (rows.stop - rows.start) * (columns.stop - columns.start) <= _TILE_PIXELS:
        return [part]
    sight = sight_lines(plane.point(*np.divide(plane.shape, 2)), transmitter, receiver)
    steps = np.array([plane.row_step, plane.column_step])
    sideways = np.abs(steps @ np.cross(sight, np.cross(*steps)))

    def cost(half: Part) -> float:
        """The depth, times the breadth that the images hold and a share of the scene's for reading."""
        tile = plane.part(*half)
        breadth = sideways @ np.add(tile.shape, np.divide(plane.shape, 2))
        return float(np.ptp(tile.range_bounds(transmitter, receiver)) * breadth)

    cuts = [[(each, columns) for each in _halves(rows)], [(rows, each) for each in _halves(columns)]]
    halves = min((cut for cut in cuts if cut), key=lambda cut: sum(map(cost, cut)))
    return [tile for half in halves for tile in _tiles(plane, half, transmitter, receiver)]


def _halves(span: slice) -> list[slice]:
    middle = (span.start + span.stop) // 2
    return [slice(span.start, middle), slice(middle, span.stop)] if middle > span.start else []


def _factorise(job: tuple[Plane, range], profiles: xr.Dataset, former: _FastFormer) -> Sum:
    plane, aperture = job
    image = np.zeros(plane.shape, np.complex64)
    weights: list[float] = []
    frequencies = profiles.variables["range_frequency"].values[profiles.variables["response"].values != 0]
    to_wavenumber = 4 * np.pi / SPEED_OF_LIGHT
    signal = Signal(
        wavenumber=to_wavenumber * profiles.attrs["carrier_frequency"],
        half_band=to_wavenumber * max(np.abs(frequencies).max(), profiles.attrs["bandwidth"] / 2),
        error=former.error,
    )

    def blocks(channel: xr.Dataset, pulses: range) -> Iterator[Pulses]:
        for block in former.blocks(channel, plane, pulses):
            weights.append(np.abs(block.weights).sum())
            yield block

    for index in range(profiles.sizes.get("channel", 1)):
        channel = profiles.isel(channel=slice(index, index + 1), missing_dims="ignore")
        for run in runs(aperture, _PLANNED_PULSES):
            transmitter, [receiver] = antenna_positions(channel.isel(pulse=slice(run.start, run.stop)))
            for pulses, look in plan_looks(plane, transmitter, receiver, signal):
                add_look(image, plane, look, blocks(channel, run[pulses.start : pulses.stop]))
    return Sum(image, sum(weights))
