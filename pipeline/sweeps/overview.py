"""A sweep's result as one table that fits a terminal's screen."""

import itertools
import textwrap
from collections.abc import Iterator

import numpy as np
import xarray as xr

from sarflow.pipeline.sweeps.table import share, short
from sarflow.pipeline.tables import Table, number

_MOST_ROWS = 12
_MOST_QUANTITIES = 3
_HEADING_WIDTH = 14
_RATES = {"missing": "missing_rate", "wrong": "wrong_rate"}  # each is shown for the worst quantity


def overview_table(result: xr.Dataset) -> Table:
    """A row for each method in each cell, or in some of them. The report and the CSV have all."""
    part = _thinned(result)
    fixed = [dim for dim in result.attrs["axes"] if part.sizes[dim] == 1]
    dims = [*(dim for dim in result.attrs["axes"] if dim not in fixed), "method"]
    part = part.squeeze(fixed)
    quantities = result.attrs["quantities"]
    means = [str(name) for name in result if str(name).endswith("_mean") and "_bound" not in str(name)]
    shown = [*quantities, *means][:_MOST_QUANTITIES]
    rows = []
    for place in itertools.product(*(range(part.sizes[dim]) for dim in dims)):
        cell = part.isel(dict(zip(dims, place, strict=True)))
        rows.append({dim: number(cell[dim].values.tolist()) for dim in dims} | dict(_figures(cell, shown)))
    header = [
        key for key in rows[0] if key not in _RATES or any(row[key] not in ("-", share(0)) for row in rows)
    ]
    title = "RMSE (and its ratio to the bound)" if quantities else "Means over the trials"
    title += "".join(f", {dim} = {number(part[dim].values.tolist())}" for dim in fixed)
    if part["finished"].size < result["finished"].size or len(shown) < len(quantities):
        title += ". The report has the rest."
    wrapped = [textwrap.fill(key.replace("_", " "), _HEADING_WIDTH) for key in header]
    return Table(title, wrapped, [[row[key] for key in header] for row in rows])


def _thinned(result: xr.Dataset) -> xr.Dataset:
    """As many cells as fit, spread evenly: along the SNR or else the first axis, and then along the others."""
    room = max(1, _MOST_ROWS // result.sizes["method"])
    for dim in sorted(result.attrs["axes"], key=lambda name: name != "snr_db"):
        count = min(room, result.sizes[dim])
        result = result.isel({dim: np.linspace(0, result.sizes[dim] - 1, count).round().astype(int)})
        room //= count
    return result


def _figures(cell: xr.Dataset, names: list[str]) -> Iterator[tuple[str, str]]:
    for name in names:
        if f"{name}_rmse" not in cell:
            yield f"mean {name.removesuffix('_mean')}", short(float(cell[name]), 4)
            continue
        rmse, bound = (float(cell[f"{name}_{each}"]) for each in ("rmse", "bound"))
        units = cell[f"{name}_rmse"].attrs["units"]
        ratio = f" ({short(rmse / bound)})" if bound > 0 and np.isfinite(rmse) else ""
        yield name if units == "1" else f"{name} ({units})", short(rmse, 2) + ratio
    for heading, rate in _RATES.items():
        rates = [float(cell.get(f"{name}_{rate}", np.nan)) for name in cell.attrs["quantities"]]
        yield heading, share(np.fmax.reduce([np.nan, *rates]))
