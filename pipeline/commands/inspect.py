"""`sarflow inspect`."""

import json
from pathlib import Path
from typing import Any

from sarflow.catalogs.recipe import blaming
from sarflow.pipeline.datasets import plain
from sarflow.pipeline.readers.files import expand, open_files
from sarflow.pipeline.readers.options import InputOptions
from sarflow.pipeline.tables import Table, target_table, transposed
from sarflow.pipeline.terminal import Screen


def inspect(path: str) -> dict[str, Any]:
    with blaming(path):
        dataset, screen = open_files(expand([Path(path)]), InputOptions()), Screen()
    variables: dict[str, dict[str, Any]] = {
        str(name): {
            "dims": list(each.dims),
            "shape": list(each.shape),
            "dtype": str(each.dtype),
            "units": each.attrs.get("units"),
        }
        for name, each in dataset.variables.items()
    }
    rows = [
        [
            name,
            ", ".join(f"{dim}: {size}" for dim, size in zip(each["dims"], each["shape"], strict=True)),
            each["dtype"],
            str(each["units"] or ""),
        ]
        for name, each in variables.items()
    ]
    screen.table(Table(path, ["variable", "dimensions", "type", "units"], rows))
    attributes = plain(dataset.attrs)
    for name, value in attributes.items():
        screen.line(f"{name} = {value if isinstance(value, str) else json.dumps(value)}")
    if table := target_table("Targets", dataset):
        screen.table(transposed(table))
    return {"path": path, "variables": variables, "attributes": attributes}
