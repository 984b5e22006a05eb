"""Pictures of movers in clutter: the maps before and after cancelling, and the scene with their velocities."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from sarflow.pipeline.report.drawing import Results, axis_label, close_up, draw_map, panels
from sarflow.pipeline.report.page import Picture
from sarflow.stages.model.geometry import Geometry

_ARROW_SHARE = 0.2  # of the image's shorter side, for the fastest mover
_MARGIN_PIXELS = 24
_SCENE_DB = 18
_MOST_LABELS = 12
_BELOW_NOISE_DB = -5
_NEEDED = {"x_position", "y_position", "along_track_velocity", "cross_track_velocity", "still"}
_CAPTIONS = {
    "range_doppler": "Range-Doppler maps, before and after cancelling. A mover is a streak along Doppler.",
    "angle_doppler": "Angle-Doppler maps, before and after cancelling. Still ground lies on a ridge.",
}


def lead(results: Results) -> Iterator[Picture]:
    maps, image, estimates = (results.get(name, xr.Dataset()) for name in ("maps", "image", "estimate"))
    if "range_doppler" not in maps or "image" not in image or not set(estimates) >= _NEEDED:
        return
    figure, (before, after, scene) = panels(3, height=4.0)
    _draw_pair(maps["range_doppler"], before, after)
    places = np.column_stack([estimates["y_position"], estimates["x_position"]])[~estimates["still"].values]
    shown = image["image"]
    if np.isfinite(places).all(axis=1).any():
        near = close_up(shown, places, _MARGIN_PIXELS)
        shown = near if near.size else shown
    draw_map(scene, shown, _SCENE_DB, bar=False)
    scene.images[0].set_cmap("gray")
    scene.set_title("movers at their true places", fontsize=11)
    _draw_movers(scene, estimates, Geometry.of(results["compress"]))
    yield Picture.of(
        figure,
        "The echo before and after its clutter is cancelled, and the still scene. "
        "Each arrow is a mover's velocity on the ground, with its speed in m/s.",
    )


def maps(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    for name, caption in _CAPTIONS.items():
        if name in dataset and "state" in dataset[name].dims:
            figure, both = panels(2)
            _draw_pair(dataset[name], *both)
            yield Picture.of(figure, caption)


def _draw_pair(powers: xr.DataArray, *both: Axes) -> None:
    """On one scale, in dB over the noise."""
    levels = 10 * np.log10(np.maximum(powers.values, 1e-30))
    rows, columns = (powers[dim] for dim in powers.dims[1:])
    for axes, state, level in zip(both, powers["state"].values, levels, strict=True):
        shown = axes.imshow(
            level,
            origin="lower",
            extent=(*columns.values[[0, -1]], *rows.values[[0, -1]]),
            aspect="auto",
            vmin=_BELOW_NOISE_DB,
            vmax=max(np.quantile(levels[0], 0.999), 10),
            cmap="magma",
        )
        axes.set(xlabel=axis_label(columns), ylabel=axis_label(rows))
        axes.set_title(f"{state} cancelling", fontsize=11)
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.02, 0, 0.035, 1)), label="dB over the noise")


def _draw_movers(axes: Axes, estimates: xr.Dataset, geometry: Geometry) -> None:
    movers = estimates.isel(target=np.flatnonzero(~estimates["still"].values))
    if not movers.sizes["target"]:
        return
    axes.set_autoscale_on(False)
    x, y = movers["x_position"].values, movers["y_position"].values
    x_speed, y_speed, _ = geometry.vector(
        movers["along_track_velocity"].values, movers["cross_track_velocity"].values
    ).T
    speeds = np.hypot(x_speed, y_speed)
    axes.scatter(x, y, 60, c="none", edgecolors="cyan", linewidths=1)
    known = np.flatnonzero(np.isfinite(x + y + speeds))
    if not len(known):
        return
    seconds = (
        _ARROW_SHARE * min(np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())) / speeds[known].max(initial=1e-9)
    )
    arrows = (each[known] for each in (x, y, x_speed, y_speed))
    axes.quiver(*arrows, angles="xy", scale_units="xy", scale=1 / seconds, color="cyan", width=0.007)
    for index in known[:_MOST_LABELS]:
        box = {"facecolor": "black", "alpha": 0.6, "pad": 1, "linewidth": 0}
        side = -1 if x_speed[index] > 0 else 1
        axes.annotate(
            f"{speeds[index]:.1f}",
            (x[index], y[index]),
            (8 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            color="cyan",
            fontsize=8,
            bbox=box,
        )
