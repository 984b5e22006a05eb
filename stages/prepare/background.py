"""Taking a still background out of the echo of a target that moves."""

import numpy as np
import xarray as xr

from sarflow.stages.contract import stage
from sarflow.stages.labels import without_notes
from sarflow.stages.model.turning import SMALL_TARGET


@stage(needs_whole=SMALL_TARGET)
def subtract_background(profiles: xr.Dataset) -> xr.Dataset:
    """Subtract each range cell's mean over the pulses: the room round a turntable, or still clutter.

    The target's own points within a cell of zero Doppler go with it. A dropped pulse, which is all zeros, stays so.
    It needs the target's echo whole.

    Returns the range profiles.
    """
    samples = profiles["echo"].values
    live = samples.any(axis=-1, keepdims=True)
    mean = samples.sum(axis=-2, keepdims=True, dtype=complex) / np.maximum(
        live.sum(axis=-2, keepdims=True), 1
    )
    moving = np.where(live, samples - mean.astype(samples.dtype), 0)
    return without_notes(profiles).assign(echo=profiles["echo"].copy(data=moving))
