"""Pictures of a rocking target: the choice of its windows, its best frames, and its whole record."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from sarflow.pipeline.report.drawing import Results, axis_label, decibels, draw_map, panel, panels
from sarflow.pipeline.report.page import Picture
from sarflow.stages.kernels.signal import power

_MOST_FRAMES = 4
_SPAN_DB = 30
_TARGET_SHARE = 0.02  # of the highest power: the pixels above it hold the target
_MARGIN = 0.15  # of the target's size
_SECONDS = (0.06, 0.3)  # for which a step of the animation is shown, at least and at most


def lead(results: Results) -> Iterator[Picture]:
    """The best frames and the animation, if the run has both."""
    if "frames" in results and "animation" in results:
        yield from best_frames(results["frames"])
        yield from animation(results["animation"])


def frames(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    """What the lead does not show already."""
    if not ("frames" in results and "animation" in results):
        yield from best_frames(dataset)
        yield from animation(dataset)


def best_frames(dataset: xr.Dataset) -> Iterator[Picture]:
    if "frames" not in dataset or not dataset.sizes["frame"]:
        return
    shown = dataset.isel(frame=slice(_MOST_FRAMES))
    images = shown["frames"].load()
    near = _about_the_target(images.copy(data=power(images.values)))
    figure, grid = panels(len(images), height=4.2)
    for index, axes in enumerate(grid):
        start, duration, cells = (
            float(shown[name][index]) for name in ("start_time", "duration", "doppler_cells")
        )
        draw_map(axes, near[index], _SPAN_DB, bar=axes is grid[-1])
        axes.set_title(f"{start:.2f} to {start + duration:.2f} s, {cells:.0f} cells wide", fontsize=10)
        axes.label_outer()
    yield Picture.of(figure, "The best frames, the best first, with their widths in Doppler cells.")


def animation(dataset: xr.Dataset) -> Iterator[Picture]:
    if "animation" not in dataset or not dataset["animation"].size:
        return
    near = _about_the_target(dataset["animation"].load())
    levels = decibels(near.values, _SPAN_DB)
    times = near[near.dims[0]].values
    figure, axes = panel(height=4.4)
    draw_map(axes, near[0], _SPAN_DB)
    clock = axes.text(0.02, 0.95, "", color="white", transform=axes.transAxes)

    def show(index: int) -> None:
        axes.images[0].set_data(levels[index])
        clock.set_text(f"{times[index]:.2f} s")

    seconds = float(np.clip(np.ptp(times) / len(times), *_SECONDS))
    yield Picture.animation(figure, show, len(times), "The whole record, in a sliding window.", seconds)


def windows(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    if "window_merit" not in dataset:
        return
    merit = dataset["window_merit"]
    figure, [axes] = panels()
    mesh = axes.pcolormesh(merit["time"], merit["length"], merit / (merit.max() or 1), shading="nearest")
    figure.colorbar(mesh, label="merit, over the best", pad=0.02)
    start, duration = dataset["start_time"].values, dataset["duration"].values
    axes.hlines(duration, start, start + duration, color="red")
    axes.set(xlabel=axis_label(merit["time"]), ylabel=axis_label(merit["length"]))
    yield Picture.of(figure, "The merit of every window that was tried. The chosen ones are red.")


def _about_the_target(levels: xr.DataArray) -> xr.DataArray:
    """The part of a stack of powers that holds the target in any of them."""
    highest = levels.max(levels.dims[:1])
    bright = highest >= max(_TARGET_SHARE * highest.max(), min(4 * highest.median(), highest.max()))
    cuts = {}
    for dim, other in (bright.dims, bright.dims[::-1]):
        first, last = np.flatnonzero(bright.any([other]))[[0, -1]]
        margin = 4 + int(_MARGIN * (last - first))
        cuts[dim] = slice(max(0, first - margin), last + margin + 1)
    return levels.isel(cuts)
