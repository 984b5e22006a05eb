"""The dataset that every estimator returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sarflow.stages.labels import label, note

MOTION = (
    "slant_range",
    "radial_velocity",
    "radial_acceleration",
    "along_track_velocity",
    "cross_track_velocity",
    "angular_velocity",
    "angular_acceleration",
)
NO_TARGET = "no target found"
BLURRED = "the image is blurred: its peaks are higher in parts of the record, or with a focus of their own"
STOPPED = "The search stopped"  # how a note begins if there may be more targets
_STILL_HANDICAP_DB = 0.5  # of a mover and a still point that are equally strong, the mover comes first


def strongest_first(targets: Sequence[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    return sorted(targets, key=lambda row: _STILL_HANDICAP_DB * row.get("still", False) - row["snr_db"])


def estimates_dataset(
    echo: xr.Dataset,
    targets: Sequence[Mapping[str, Any]],
    names: Sequence[str],
    extra: Mapping[str, tuple] | None = None,
    **labels: tuple[str, str],
) -> xr.Dataset:
    """One row on `target` for each mapping, strongest first.

    Each of `names` becomes a variable, NaN where a target lacks it. Every target has `snr_db`, and may have
    `still`, `flag`, and `range_history`: its range (m) on each (channel,) pulse of `echo`, which imaging
    then follows. `extra` holds further variables. `labels` gives (units, long name) for names that are not common ones.
    """
    rows = strongest_first(targets)
    variables: dict[str, Any] = {
        name: ("target", np.array([row.get(name, np.nan) for row in rows], float))
        for name in (*names, "snr_db")
    }
    variables["still"] = ("target", np.array([row.get("still", False) for row in rows], bool))
    variables["flag"] = ("target", np.array([row.get("flag", "") for row in rows], object))
    if rows and all("range_history" in row for row in rows):
        pulses = echo.variables["echo"]
        histories = np.reshape([row["range_history"] for row in rows], (len(rows), *pulses.shape[:-1]))
        variables["range_history"] = (("target", *pulses.dims[:-1]), histories)
    dataset = label(xr.Dataset(variables | dict(extra or {}), {"target": np.arange(len(rows))}), **labels)
    return dataset if rows else note(dataset, NO_TARGET)
