"""Pictures of a focused image whose targets were refocused."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from sarflow.pipeline.report.drawing import Results, draw_map, panels
from sarflow.pipeline.report.page import Picture
from sarflow.stages.model.cutouts import cutouts_of
from sarflow.stages.model.focused_image import FocusedImage
from sarflow.stages.model.image_dataset import DIMS

_SPAN_DB = 50
_MOST_TARGETS = 4  # that get a picture of their own
_MOST_LABELS = 12


def _is_refocused(results: Results) -> bool:
    return (
        all(step in results for step in ("echo", "migrate", "estimate", "image"))
        and "sharp" in results["estimate"]
    )


def _before_and_after(both: list[Axes], results: Results, part: tuple[slice, ...]) -> None:
    for axes, step, title in zip(both, ("echo", "image"), ("as given", "refocused"), strict=True):
        draw_map(axes, results[step]["image"][part], _SPAN_DB, equal=True)
        axes.set_title(title, fontsize=11)
        axes.set_autoscale_on(False)


def _label(target: xr.Dataset) -> str:
    speed = float(target["along_track_velocity"])
    return f"{speed:z.1f} m/s" if np.isfinite(speed) else f"{float(target['quadratic_phase']):z.0f} rad"


def scene(results: Results) -> Iterator[Picture]:
    if not _is_refocused(results):
        return
    estimates = results["estimate"]
    figure, both = panels(2, height=5.2)
    _before_and_after(both, results, ())
    moving = estimates["refocused"].values
    rows, columns = (estimates[f"{dim}_position"].values for dim in DIMS)
    both[1].scatter(columns[moving], rows[moving], 160, "none", edgecolors="cyan", linewidths=0.8)
    both[1].scatter(
        columns[~moving], rows[~moving], 60, "none", marker="s", edgecolors="lime", linewidths=0.5
    )
    for index in np.flatnonzero(moving)[:_MOST_LABELS]:
        text = f"{index}: {_label(estimates.isel(target=index))}"
        both[1].annotate(
            text, (columns[index], rows[index]), (9, 7), textcoords="offset points", color="cyan", fontsize=8
        )
    yield Picture.of(
        figure,
        "Circles mark the refocused targets, with the speed along track or else the quadratic phase. "
        "Squares mark those that were left as they are.",
    )


def targets(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    if "sharp" not in dataset or not _is_refocused(results):
        return
    image = FocusedImage(results["echo"])
    cutouts = cutouts_of(results["migrate"])
    for index in np.flatnonzero(dataset["refocused"].values)[:_MOST_TARGETS]:
        target = dataset.isel(target=index)
        cutout = cutouts[int(target["detection"])]
        if cutout.box == image.box:
            continue
        figure, both = panels(2, height=2.6)
        _before_and_after(both, results, cutout.reach(image).within(image.box))
        yield Picture.of(
            figure, f"Target {index}, at {_label(target)}: where it was smeared, before and after."
        )
