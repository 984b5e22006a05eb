"""A user's estimator: radial velocity from the range walk of the brightest sample."""

import numpy as np
import xarray as xr

import sarflow


class Walk(sarflow.Parameters):
    looks: int = 20
    """Pulses whose power is summed before the peak is read."""


def estimate(profiles: xr.Dataset, parameters: Walk) -> xr.Dataset:
    power = (np.abs(profiles["echo"]) ** 2).coarsen(pulse=parameters.looks, boundary="trim").mean()
    slope, intercept = np.polyfit(power["slow_time"], power.idxmax("range"), 1)
    return xr.Dataset({"slant_range": ("target", [intercept]), "radial_velocity": ("target", [-slope])})
