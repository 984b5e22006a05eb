"""Training the clutter's covariance, and cancelling the clutter by post-Doppler STAP or by DPCA."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.contract import IN_PLACE, Parameters, Tasks, stage
from sarflow.stages.errors import InputError
from sarflow.stages.labels import label
from sarflow.stages.model.clutter import Canceller, Training
from sarflow.stages.model.clutter_gates import (
    SHIFT_GATES,
    ClutterGates,
    gates_per_cell,
    range_period,
    tile_edges,
)
from sarflow.stages.model.clutter_spectrum import ClutterSpectrum, middle_window
from sarflow.stages.model.gates import range_gates

_WHOLE = ("channel", "pulse", "range_frequency")
_TASK_SAMPLES = 2**21


class TrainingParameters(Parameters):
    training_cells: int = Field(64, ge=8, le=100_000)
    """Range cells in each tile. A tile has one covariance for each Doppler frequency."""
    guard_cells: int = Field(2, ge=0, le=1000)
    """Range cells on each side of a mover that are left out of the training with it."""


class Loading(Parameters):
    loading: float = Field(0.01, ge=0, le=1e9)
    """Diagonal loading, in noise powers. More makes the filter steadier, and the null shallower."""


@stage(lazy=True)
def clutter_covariance(
    profiles: xr.Dataset, parameters: TrainingParameters, tasks: Tasks = IN_PLACE
) -> xr.Dataset:
    """The mean of x x^H between the aligned channels, over a tile's gates and a few Doppler bins.

    The channels are aligned on the echo's own track, so that still ground is alike in all. The mean is taken
    again without the cells that hold movers, and their guard cells. Each task reads only its own tiles.

    Returns `clutter_covariance` (tile, clutter_doppler, row, column), with each tile's `tile_range` (m).
    Doppler (Hz) is 0 for the ground in the middle of the beam.
    """
    steered = ClutterSpectrum.of(middle_window(profiles)).steered
    canceller = Canceller(**parameters.model_dump(), steered=steered)
    edges = tile_edges(profiles.sizes["range"], parameters.training_cells * gates_per_cell(profiles))
    cells, tiles = np.diff(edges).mean() / gates_per_cell(profiles), len(edges) - 1
    at_once = max(1, _TASK_SAMPLES * tiles // profiles.variables["echo"].size)
    lots = [edges[first : first + at_once + 1] for first in range(0, tiles, at_once)]
    trained = tasks.map(_train_tiles, lots, tasks.share(profiles), canceller, cells)
    matrices = np.array([each.matrices for lot in trained for each in lot.covariances])
    dataset = xr.Dataset(
        {
            "clutter_covariance": (("tile", "clutter_doppler", "row", "column"), matrices),
            "tile_range": ("tile", np.concatenate([lot.slant_ranges for lot in trained])),
        },
        {"clutter_doppler": trained[0].covariances[0].doppler},
        {
            "tile_period": range_period(profiles),
            **parameters.model_dump(),
            "steered_beam": int(steered),
        },
    )
    return label(
        dataset,
        clutter_covariance=("1", "covariance of clutter and noise between the aligned channels"),
        tile_range=("m", "slant range of the tile's middle"),
        clutter_doppler=("Hz", "Doppler frequency, from that of the beam's centre"),
    )


def _train_tiles(edges: NDArray, profiles: xr.Dataset, canceller: Canceller, cells: float) -> Training:
    count, first = profiles.sizes["range"], 0
    if edges[-1] - edges[0] + 2 * SHIFT_GATES >= count:
        part = profiles.compute()
    else:
        first = edges[0] - SHIFT_GATES if range_period(profiles) else max(0, edges[0] - SHIFT_GATES)
        part = range_gates(profiles, first, edges[-1] + SHIFT_GATES)
    gates = ClutterGates.of(part, canceller)
    return gates.training(gates.spectra(gates.samples), edges - first, cells)


@stage(whole=_WHOLE, overlap={"range": SHIFT_GATES})
def stap(profiles: xr.Dataset, covariance: xr.Dataset, parameters: Loading) -> xr.Dataset:
    """Post-Doppler STAP: in each Doppler bin, multiply the aligned channels by (R / noise + loading I)^(-1/2).

    Clutter falls to the noise, which keeps its power, and the result is white. One channel is whitened over
    Doppler. The first and last few pulses are tapered, so that all channels see the same stretch of track.

    Returns the profiles on the dimensions that they had, with the variables of `covariance`.
    """
    return _cancelled(profiles, covariance, "stap", parameters.loading)


@stage(whole=_WHOLE, overlap={"range": SHIFT_GATES})
def dpca(profiles: xr.Dataset, covariance: xr.Dataset) -> xr.Dataset:
    """DPCA: delay each channel until its phase centre meets the others', and subtract their mean from each.

    The delays need not be whole pulses. Each Doppler bin is then scaled so that what is left has the noise's
    power. Nothing else adapts, so the channels must be balanced.

    Returns the profiles as `stap` does.
    """
    if profiles.sizes.get("channel", 1) < 2:
        raise InputError("DPCA needs at least two channels, and the echo has one. Set cancel.method=stap.")
    return _cancelled(profiles, covariance, "dpca", 0.0)


def _cancelled(profiles: xr.Dataset, covariance: xr.Dataset, method: str, loading: float) -> xr.Dataset:
    if "clutter_covariance" not in covariance.variables:
        raise InputError("a canceller's second input is the output of the stage 'clutter_covariance'.")
    result = profiles.assign(covariance.data_vars)
    result = result.assign_attrs(covariance.attrs, canceller=method, loading=loading)
    gates = ClutterGates.of(profiles, Canceller.of(result))
    spectra = gates.filtered(gates.spectra(gates.samples), Training.stored_in(covariance))
    echo = profiles["echo"]
    return result.assign(echo=echo.copy(data=gates.from_spectra(spectra, tapered=False).reshape(echo.shape)))
