"""A sweep's statistics as rows: for CSV and the report."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from sarflow.pipeline.tables import Table, number

_STATISTICS = ("rmse", "rmse_low", "rmse_high", "bias", "bound", "std_rms", "outlier_rate", "missing_rate")
_HONESTY = ("systematic_rms", "wrong_rate", "coverage")  # which an earlier release's results lack


def summary_rows(result: xr.Dataset) -> Iterator[dict[str, Any]]:
    """One row for each quantity, method and cell."""
    dims = ["method", *result.attrs["axes"]]
    seconds = median_seconds(result).values

    def by_cell(name: str) -> NDArray:
        values = result.get(name, xr.DataArray(math.nan))
        return values.broadcast_like(result["finished"]).transpose(*dims).values

    for name in result.attrs["quantities"]:
        columns = {each: by_cell(f"{name}_{each}") for each in _STATISTICS}
        columns["median_seconds"] = seconds
        columns |= {each: by_cell(f"{name}_{each}") for each in _HONESTY}
        columns["flag_rate"] = by_cell("flag_rate")
        for place in itertools.product(*(range(result.sizes[dim]) for dim in dims)):
            yield (
                {"quantity": name, "units": result[f"{name}_rmse"].attrs["units"]}
                | {dim: result[dim].values.tolist()[index] for dim, index in zip(dims, place, strict=True)}
                | {"trials": int(result["finished"].values[place])}
                | {each: float(values[place]) for each, values in columns.items()}
            )


def median_seconds(result: xr.Dataset) -> xr.DataArray:
    """The median, because a worker's first trial also compiles."""
    timed = result["seconds"].notnull().any("trial")
    return result["seconds"].where(timed, 0).median("trial").where(timed)


def summary_tables(result: xr.Dataset) -> list[Table]:
    """A table for each quantity, without the columns that are empty, and one of the other measures."""
    dims = ["method", *result.attrs["axes"]]
    tables = []
    for name, group in itertools.groupby(summary_rows(result), lambda row: row["quantity"]):
        rows = [{dim: number(row[dim]) for dim in dims} | _cells(row) for row in group]
        header = [key for key in rows[0] if key in (*dims, "RMSE") or any(row[key] != "-" for row in rows)]
        units = result[f"{name}_rmse"].attrs["units"]
        title = name if units == "1" else f"{name} ({units})"
        tables.append(Table(title, header, [[row[key] for key in header] for row in rows]))
    means = {
        str(name).removesuffix("_mean"): each for name, each in result.items() if str(name).endswith("_mean")
    }
    columns = {"trials": result["finished"], "ms": 1e3 * median_seconds(result), **means}
    places = list(itertools.product(*(range(result.sizes[dim]) for dim in dims)))
    header = [*dims, *columns]
    lines = [
        [number(result[dim].values.tolist()[index]) for dim, index in zip(dims, place, strict=True)]
        + [short(column.values[place], 4) for column in columns.values()]
        for place in places
    ]
    if "flag_rate" in result and (result["flag_rate"] > 0).any():
        header.append("flagged")
        for line, place in zip(lines, places, strict=True):
            line.append(share(result["flag_rate"].values[place]))
    return [*tables, Table("Median time from echo to estimate, and means over the trials", header, lines)]


def _cells(row: dict[str, Any]) -> dict[str, str]:
    return {
        "RMSE": short(row["rmse"]),
        "95 % interval": "-"
        if math.isnan(row["rmse_low"])
        else f"{short(row['rmse_low'])} to {short(row['rmse_high'])}",
        "bound": short(row["bound"]),
        "ratio": short(row["rmse"] / row["bound"] if row["bound"] > 0 else math.nan),
        "bias": short(row["bias"], 2),
        "reported std": short(row["std_rms"]),
        "systematic": short(row["systematic_rms"]),
        "outliers": share(row["outlier_rate"]),
        "missing": share(row["missing_rate"]),
        "wrong": share(row["wrong_rate"]),
        "covered": share(row["coverage"]),
    }


def short(value: float, digits: int = 3) -> str:
    return "-" if math.isnan(value) else f"{value:.0f}" if 999 < abs(value) < 1e7 else f"{value:.{digits}g}"


def share(value: float) -> str:
    return "-" if math.isnan(value) else f"{100 * value:.3g} %"
