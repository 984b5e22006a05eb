"""Errors of the estimates against the simulated truth."""

from collections.abc import Iterator
from difflib import get_close_matches

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from sarflow.stages.contract import stage
from sarflow.stages.labels import COMMON, label, note

# What counts as far apart when estimates are paired with true targets. It decides pairs, never errors.
_FAR = {
    "slant_range": 10.0,
    "radial_velocity": 2.0,
    "cross_track_velocity": 2.0,
    "along_track_velocity": 30.0,
}


@stage(reads_truth=True)
def score(estimates: xr.Dataset, scene: xr.Dataset) -> xr.Dataset:
    """Pair each true target with the nearest estimate, and subtract: error = estimate - truth.

    Returns, on the scene's `target`: `<name>_error` and the estimate's own `<name>_std` and `<name>_systematic`
    in the units of `<name>`, `still`, `estimate`, the paired row or -1, and `flagged`, true if that row has a
    flag. `false_targets` counts the rows left over.
    """
    truth = {str(name): each.values for name, each in scene.variables.items() if each.dims == ("target",)}
    still = truth.pop("still", None)
    found, count = estimates.sizes.get("target", 1), scene.sizes.get("target", 0)
    cost = np.zeros((count, found)) + 1e-9 * np.abs(np.arange(count)[:, None] - np.arange(found))
    for name in _FAR.keys() & truth.keys() & estimates.variables.keys():
        distance = np.abs(_column(estimates, name, found) - truth[name][:, None]) / _FAR[name]
        cost += np.log1p(np.nan_to_num(distance, nan=1.0, posinf=1e9))
    paired = np.full(count, -1)
    rows, columns = linear_sum_assignment(cost)
    paired[rows] = columns

    variables: dict[str, tuple] = {"estimate": ("target", paired), "false_targets": ((), found - len(rows))}
    variables["still"] = ("target", np.zeros(count, bool) if still is None else still)
    variables["flagged"] = ("target", np.append(_flagged(estimates, found), False)[paired])
    labels = {}
    for name, values in truth.items():
        variables[f"{name}_error"] = (
            "target",
            np.append(_column(estimates, name, found), np.nan)[paired] - values,
        )
        for key in (f"{name}_std", f"{name}_systematic"):
            variables[key] = ("target", np.append(_column(estimates, key, found), np.nan)[paired])
        attributes = scene.variables[name].attrs
        labels[name] = attributes.get("units", "1"), attributes.get("long_name", name)
    scores = label(
        xr.Dataset(variables),
        estimate=("1", "row of the estimates, or -1 if the target was missed"),
        flagged=("1", "the estimate has a flag"),
        false_targets=("1", "estimates that match no true target"),
        **labels,
    )
    return note(scores, *_misnamed(estimates, truth.keys() - estimates.variables.keys()))


def _misnamed(estimates: xr.Dataset, lacking: set[str]) -> Iterator[str]:
    for name in map(str, estimates.variables):
        strange = name.removesuffix("_std").removesuffix("_systematic") not in COMMON
        if strange and (near := get_close_matches(name, lacking, 1, 0.75)):
            yield f"The estimate '{name}' has no truth, and is not scored. Did you mean '{near[0]}'?"


def _flagged(estimates: xr.Dataset, rows: int) -> NDArray:
    """A user's `flag` may be text, a truth value or a code, with None or NaN for no flag."""
    if "flag" not in estimates.variables:
        return np.zeros(rows, bool)
    flags = np.broadcast_to(estimates.variables["flag"].values, rows).tolist()
    return np.array([bool(flag) and flag == flag for flag in flags], bool)


def _column(estimates: xr.Dataset, name: str, rows: int) -> NDArray:
    if name not in estimates.variables:
        return np.full(rows, np.nan)
    return np.broadcast_to(estimates.variables[name].values.astype(float), rows)


@stage(reads_truth=True)
def score_movers(estimates: xr.Dataset, scene: xr.Dataset) -> xr.Dataset:
    """Score the movers alone: rows marked `still` do not count, and a row far in range from all is false.

    Returns what `score` does, and `detection_rate`, the share of the true movers that were found.
    """
    rows = estimates.sizes.get("target", 1)
    moving = np.flatnonzero(_column(estimates, "still", rows) != 1)
    gaps = _column(estimates, "slant_range", rows)[moving, None] - scene.variables["slant_range"].values
    near = moving[~(np.abs(gaps) > _FAR["slant_range"]).all(axis=1)]
    scores = score(estimates.isel(target=near) if "target" in estimates.dims else estimates, scene)
    paired, movers = scores["estimate"].values, ~scores["still"].values
    scores["estimate"].values = np.append(near, -1)[paired]
    scores["false_targets"].values = scores["false_targets"].values + len(moving) - len(near)
    scores["detection_rate"] = np.mean(paired[movers] >= 0) if movers.any() else np.nan
    return label(scores, detection_rate=("1", "share of the movers that were found"))
