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
_INTERVAL_ERRORS = 3.92  # standard errors across a 95 % interval


class Reading(NamedTuple):
    value: float
    error: float = 0.0  # the standard error, if it comes from trials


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
    errors = _standard_errors(claim, results, method)
    match claim.measure:
        case "largest":
            return Reading(float(np.abs(values).max()), float(errors.flat[np.abs(values).argmax()]))
        case "median size":
            sizes = np.nan_to_num(np.abs(values), nan=np.finfo(float).max)
            # The share of trials below a median scatters as tosses of a coin do.
            low, high = np.quantile(sizes, 0.5 + np.array([-0.5, 0.5]) / math.sqrt(sizes.size))
            return Reading(float(np.median(sizes)), float(high - low) / 2)
        case "mean":
            error = float(values.std()) / math.sqrt(max(values.size - 1, 1))
            return Reading((claim.truth or 0) + float(values.mean()), error)
        case "excess":
            other = in_units(results.read(claim.methods[1], claim.variable, claim.at), claim.units).values
            other_errors = _standard_errors(claim, results, claim.methods[1])
            shares = _scatter_of_power(values, errors), _scatter_of_power(other, other_errors)
            excess = 10 * math.log10(np.mean(values**2) / np.mean(other**2))
            return Reading(excess, 10 / math.log(10) * math.hypot(*shares))
        case "quadratic phase" | "cubic phase" if isinstance(results, Runs):
            order = 2 if claim.measure == "quadratic phase" else 3
            return Reading(_phase_coefficient(values, results.dataset(method, "compress"), order))
        case "side error":
            return Reading(float(np.abs(_base_sides(variable) - claim.truth).max()))
    if values.size != 1:
        raise MissingResultError(f"'{claim.variable}' runs along {variable.dims}. Pick one value with 'at'.")
    return Reading(float(values.item()), float(errors.item()))


def _standard_errors(claim: Claim, results: Results, method: str) -> np.ndarray:
    """Of a sweep's RMSE, from its 95 % interval. Other variables have none."""

    def read(suffix: str) -> np.ndarray:
        return in_units(results.read(method, claim.variable + suffix, claim.at), claim.units).values

    if not claim.variable.endswith("_rmse"):
        return np.zeros(read("").shape)
    return np.nan_to_num((read("_high") - read("_low")) / _INTERVAL_ERRORS)


def _scatter_of_power(values: np.ndarray, errors: np.ndarray) -> float:
    """The relative standard error of the values' mean square."""
    return float(2 * np.linalg.norm(values * errors) / np.sum(values**2))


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
