"""`sarflow export`."""

from typing import Any

from sarflow.pipeline.export import export
from sarflow.pipeline.terminal import Screen


def export_result(path: str, file: str, overwrite: bool) -> dict[str, Any]:
    written = str(export(path, file, overwrite=overwrite))
    Screen().line(f"exported: {written}")
    return {"path": path, "exports": [written]}
