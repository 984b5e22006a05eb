"""Our number for a claim, from an experiment's results."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from sarflow.catalogs.paper import Claim
from sarflow.pipeline.reproduce.experiments import MissingResultError, Results, Runs
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT

_PREFIXES = {("rad", "deg"): 180 / math.pi, ("m", "mm"): 1e3}


class Reading(NamedTuple):
    value: float
    error: float = 0.0  # of a mean: the standard error of its difference from the paper's


def in_units(variable: xr.DataArray, units: str) -> xr.DataArray:
    """The variable in degrees for radians, or mm for m, if `units` asks for that."""
    own = variable.attrs.get("units", "")
    scale = _PREFIXES.get((own.partition("/")[0], units.partition("/")[0]))
    return variable.copy(data=scale * variable.values).assign_attrs(units=units) if scale else variable


def measure(claim: Claim, results: Results, method: str) -> Reading:
    """One method's number. It is NaN where the method gave none."""
    variable = in_units(results.read(method, claim.variable, claim.at), claim.units)
    values = variable.values
    if not values.size:
        return Reading(math.nan)
    match claim.measure:
        case "largest":
            return Reading(float(np.abs(values).max()))
        case "median size":
            return Reading(float(np.median(np.nan_to_num(np.abs(values), nan=np.inf))))
        case "mean":
            # The paper's mean scatters too, over its own number of trials.
            share = 1 / values.size + 1 / results.experiment.trials
            return Reading((claim.truth or 0) + float(values.mean()), float(values.std()) * math.sqrt(share))
        case "excess":
            other = in_units(results.read(claim.methods[1], claim.variable, claim.at), claim.units).values
            return Reading(float(10 * np.log10(np.mean(values**2) / np.mean(other**2))))
        case "quadratic phase" | "cubic phase" if isinstance(results, Runs):
            order = 2 if claim.measure == "quadratic phase" else 3
            return Reading(_phase_coefficient(values, results.dataset(method, "compress"), order))
        case "side error":
            return Reading(float(np.abs(_base_sides(variable) - claim.truth).max()))
    if values.size != 1:
        raise MissingResultError(f"'{claim.variable}' runs along {variable.dims}. Pick one value with 'at'.")
    return Reading(float(values.item()))


def bound(claim: Claim, results: Results) -> float:
    """The claim's bound, at its largest over what is selected."""
    return float(in_units(results.read(claim.methods[0], claim.bound, claim.at), claim.units).max())


def _phase_coefficient(ranges: np.ndarray, profiles: xr.Dataset, order: int) -> float:
    """The size of a_n in the azimuth phase pi (a1 t + a2 t^2 + a3 t^3) of a range history."""
    series = np.polynomial.polynomial.polyfit(profiles["slow_time"].values, ranges, 5)
    return float(abs(4 * profiles.attrs["carrier_frequency"] / SPEED_OF_LIGHT * series[order]))


def _base_sides(image: xr.DataArray) -> np.ndarray:
    """The three longest distances between the four highest peaks: from above, a tetrahedron's base."""
    levels = np.abs(image.values)
    peaks = np.argwhere(levels == ndimage.maximum_filter(levels, 5))
    highest = peaks[np.argsort(-levels[tuple(peaks.T)])[:4]]
    places = np.column_stack(
        [image[dim].values[index] for dim, index in zip(image.dims, highest.T, strict=True)]
    )
    return np.sort([math.dist(*pair) for pair in itertools.combinations(places, 2)])[-3:]
