"""A picture for each stage, chosen by what its dataset holds, so that a user's stage gets one too."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from sarflow.pipeline.report.drawing import (
    Results,
    axis_label,
    close_up,
    coordinate,
    decibels,
    draw_map,
    line_name,
    line_style,
    panel,
    panels,
)
from sarflow.pipeline.report.page import Picture
from sarflow.stages.echo import axis_step
from sarflow.stages.kernels.signal import power

_CURVES = ("_error", "spectrum", "_curve", "_correction")  # how the names of variables worth a plot end
_PLACES: dict[tuple[str, ...], tuple[str, ...]] = {
    ("y", "x"): ("y_position", "x_position"),
    ("range", "cross_range"): ("slant_range", "along_track_position"),
}
_IMAGE_HEIGHT = 4.4  # inches
_MOST_CHIPS = 4
_GATES_DB = 35  # span of the pictures of migration
_MOST_MARKS = 5000
_MOST_LABELS = 12
_TARGET_SHARE = 0.1  # of the highest mean power: the cells above it hold the target
_SPARE_CELLS = 8


def tracks(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    if "tx_position" not in dataset or "echo" in dataset:
        return
    if not any(dataset[name].diff("pulse").any() for name in ("tx_position", "rx_position")):
        return
    figure, [axes] = panels()
    dataset = dataset.isel(pulse=slice(None, None, -(-dataset.sizes["pulse"] // _MOST_MARKS)))
    transmitter = dataset["tx_position"].values
    for number, track in enumerate(dataset["rx_position"].values.reshape(-1, *transmitter.shape)):
        axes.plot(*track.T[:2], "C0", linewidth=3, label="_" if number else "receiver")
    axes.plot(*transmitter.T[:2], "C1--", marker="o", markevery=[0], label="transmitter")
    axes.plot(*dataset.attrs["scene_centre"][:2], "k+", markersize=10, label="scene centre")
    axes.set(xlabel="x, along track (m)", ylabel="y, across track (m)")
    axes.legend()
    yield Picture.of(figure, "The tracks from above. The dot marks the first pulse.")


def scatterers(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    if "position" not in dataset or "amplitude" not in dataset or not dataset.sizes.get("scatterer"):
        return
    figure, [axes] = panels()
    levels = decibels(power(dataset["amplitude"].values), 40)
    shown = np.argsort(levels)[-_MOST_MARKS:]
    x, y = dataset["position"].values[shown, :2].T
    dots = axes.scatter(
        x, y, c=levels[shown], s=np.clip(4000 / len(shown), 2, 30), vmin=-40, vmax=0, cmap="viridis_r"
    )
    figure.colorbar(dots, label="dB", pad=0.02)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")
    yield Picture.of(figure, "The true scatterers at slow time 0, and their power.")


def echoes(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    if "echo" not in dataset or not dataset["echo"].size or "pulse" not in dataset["echo"].dims:
        return
    if _is_straightened(dataset, results):
        return
    echo = dataset["echo"]
    leading = [dim for dim in echo.dims[:-1] if dim != "pulse"]
    figure, axes = panel(_IMAGE_HEIGHT)
    draw_map(axes, echo.isel(dict.fromkeys(leading, 0)))
    yield Picture.of(
        figure, "The power of each sample" + "".join(f", for the first {dim}" for dim in leading) + "."
    )


def keystoned(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    """A turning target's profiles, before and after RCMC."""
    sources = [name for name in ("adjust", "align", "compress") if name in results]
    if "angle_place" not in dataset or not sources:
        return
    before = results[sources[0]]["echo"].isel(channel=0, missing_dims="ignore")
    turning = abs(dataset["angle_place"].isel(range_frequency=dataset.sizes["range_frequency"] // 2)) <= 0.5
    after = dataset["echo"].isel(pulse=turning.values).load()
    levels = power(after.values).mean(axis=0)
    bright = after["range"].values[levels - levels.min() >= _TARGET_SHARE * np.ptp(levels)]
    step = float(before["range"][1] - before["range"][0])
    # The recorded profiles wrap around their window, and may hold the target across its edge.
    first, last = np.rint((bright[[0, -1]] - float(before["range"][0])) / step).astype(int)
    cells = np.arange(first - _SPARE_CELLS, last + _SPARE_CELLS + 1)
    ranges = (
        before["range"]
        .variable[cells % before.sizes["range"]]
        .copy(data=before["range"].values[0] + step * cells)
    )
    before = before.isel(range=cells % before.sizes["range"]).assign_coords(range=ranges)
    after = after.sel(range=slice(*ranges.values[[0, -1]]))
    figure, both = panels(2)
    for axes, profiles, title in zip(both, (before, after), ("before", "after"), strict=True):
        draw_map(axes, profiles, 30)
        axes.set(title=title, xlim=ranges.values[[0, -1]])
    yield Picture.of(figure, "The range profiles before and after the keystone transform (RCMC).")


def migration(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    """The first lines of a range cell migration correction, before it and after."""
    if not _is_straightened(dataset, results):
        return
    profiles = results["compress"]
    first = {"channel": 0}
    for line in range(min(dataset.sizes["line"], _MOST_CHIPS)):
        gates = dataset["echo"].isel(line=line).isel(first, missing_dims="ignore")
        track = dataset["track"].isel(line=line).isel(first, missing_dims="ignore").values
        margin = gates.sizes["range"] * axis_step(gates["range"].values) / 2
        ranges = track - profiles["reference_range"].values
        figure, (before, after) = panels(2, height=3.4)
        draw_map(before, _gates_between(profiles, ranges.min() - margin, ranges.max() + margin), _GATES_DB)
        before.set_autoscale_on(False)
        before.plot(ranges, profiles["slow_time"], "--", color="royalblue", linewidth=1)
        before.set_title("before", fontsize=11)
        draw_map(after, gates, _GATES_DB)
        after.set_title("after", fontsize=11)
        name = f"Target {int(dataset['line_target'][line])}" if "line_target" in dataset else f"Line {line}"
        yield Picture.of(
            figure, f"{name}: the profiles about its track (dashed), and its straightened gates."
        )


def _is_straightened(dataset: xr.Dataset, results: Results) -> bool:
    return "track" in dataset and "echo" in dataset and "line" in dataset.dims and "compress" in results


def _gates_between(profiles: xr.Dataset, near: float, far: float) -> xr.DataArray:
    """The first channel's gates, unread. Profiles that repeat are continued past their ends."""
    echo = profiles["echo"].isel(channel=0, missing_dims="ignore")
    ranges = profiles["range"]
    step = axis_step(ranges.values)
    gates = np.arange((near - float(ranges[0])) // step, (far - float(ranges[0])) // step + 2).astype(int)
    if not profiles.attrs.get("periodic"):
        gates = np.unique(gates.clip(0, len(ranges) - 1))
    axis = xr.Variable("range", float(ranges[0]) + gates * step, ranges.attrs)
    return echo.isel(range=gates % len(ranges)).assign_coords(range=axis)


def images(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    if "image" not in dataset or dataset["image"].ndim != 2:
        return
    image = dataset["image"]
    places = _places(dataset["image"], results.get("estimate", xr.Dataset()))
    # The close-up goes where the targets are, unless the image shows them elsewhere.
    few = places is not None and len(places) <= _MOST_LABELS
    at_targets = few and "x" in image.dims and dataset is not results.get("still_image")
    near = close_up(image, places if at_targets else None, 24)
    figure, whole = panel(_IMAGE_HEIGHT)
    draw_map(whole, image, 45, equal=True)
    whole.set_autoscale_on(False)
    caption = "The image's power."
    if places is not None and len(places):
        _mark(whole, places, "o", "cyan")
        caption += " Circles mark the estimated places"
        if (truth := _places(image, results.get("scene", xr.Dataset()))) is not None:
            _mark(whole, truth, "s", "lime")
            caption += ", and squares the true ones"
        caption += "."
        if few:
            _annotate(whole, places, list(_velocity_labels(results["estimate"])))
            caption += " Labels: radial and along-track velocity (m/s)."
    if not near.size:
        yield Picture.of(figure, caption)
        return
    close_figure, part = panel(_IMAGE_HEIGHT)
    draw_map(part, near, 35, equal=True)
    part.locator_params("x", nbins=4)
    left, right, bottom, top = part.images[0].get_extent()
    whole.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], "w--", linewidth=0.6)
    yield Picture.of(figure, caption)
    yield Picture.of(close_figure, "A close-up of the dashed frame.")


def _places(image: xr.DataArray, targets: xr.Dataset) -> NDArray | None:
    """Each target's place along the image's two axes, if the dataset gives it."""
    names = _PLACES.get(tuple(map(str, image.dims)), ())
    return (
        np.column_stack([targets[name] for name in names]) if names and set(names) <= set(targets) else None
    )


def _mark(axes: Axes, places: NDArray, marker: str, colour: str) -> None:
    size = (200 if marker == "s" else 100) / (1 if len(places) <= _MOST_LABELS else 2)
    y, x = places.T
    axes.scatter(x, y, size, c="none", marker=marker, edgecolors=colour, linewidths=0.7)


def _annotate(axes: Axes, places: NDArray, texts: list[str]) -> None:
    """Labels in one column at the top, in the order of their targets, so that they never cover each other."""
    arrow = {"arrowstyle": "-", "color": "cyan", "linewidth": 0.4, "shrinkB": 6, "relpos": (1, 0.5)}
    for row, index in enumerate(np.argsort(-places[:, 0])):
        if np.isfinite(places[index]).all():
            spot = 0.02, 0.97 - 0.05 * row
            axes.annotate(
                texts[index].ljust(max(map(len, texts))),  # so that no line crosses a longer label
                tuple(places[index, ::-1]),
                spot,
                textcoords="axes fraction",
                color="cyan",
                fontsize=8,
                family="monospace",
                va="top",
                arrowprops=arrow,
            )


def _velocity_labels(targets: xr.Dataset) -> Iterator[str]:
    for index in range(targets.sizes["target"]):
        target = targets.isel(target=index)
        values = [float(target.get(f"{name}_velocity", np.nan)) for name in ("radial", "along_track")]
        speeds = [f"{value:z.1f}" if np.isfinite(value) else "-" for value in values]
        yield f"{index}: " + ("still" if target.get("still", False) else ", ".join(speeds))


def chips(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    if "chip" not in dataset:
        return
    for index in range(min(dataset.sizes["target"], _MOST_CHIPS)):
        chip = dataset["chip"].isel(target=index).load()
        levels = decibels(power(chip.values))
        row, column = np.unravel_index(levels.argmax(), levels.shape)
        figure, (left, *cuts) = panels(3, height=3.1)
        draw_map(left, chip, 40)
        for axes, dim, cut in zip(cuts, chip.dims[::-1], (levels[row], levels[:, column]), strict=True):
            axes.plot(chip[dim], cut)
            axes.set(xlabel=axis_label(chip[dim]), ylabel="power (dB)", ylim=(-50, 2))
            axes.grid(alpha=0.3)
        yield Picture.of(figure, f"Target {index} in its own frame, and the cuts through its peak.")


def planes(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    """Powers over two search axes, such as the Hough plane."""
    for name, plane in dataset.data_vars.items():
        if str(name).endswith("_plane") and plane.ndim == 2 and plane.size:
            figure, axes = panel()
            draw_map(axes, plane, 25)
            yield Picture.of(figure, f"{name}: {plane.attrs.get('long_name', '')}.")


def residual_energy(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    if "residual_energy" not in dataset or dataset["residual_energy"].size < 2:
        return
    energy = dataset["residual_energy"]
    figure, [axes] = panels(height=3.0)
    axes.plot(energy[energy.dims[0]], energy, "o-")
    axes.set(xlabel="pass of CLEAN", ylabel="residual energy (dB)")
    axes.locator_params("x", integer=True)
    axes.grid(alpha=0.3)
    yield Picture.of(figure, "The energy left in the echo after each pass. It ends at that of the noise.")


def histories(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    if "range_history" not in dataset or "compress" not in results:
        return
    profiles = results["compress"]
    if "slow_time" not in profiles.coords or profiles.attrs.get("periodic"):
        return
    first = {"channel": 0}
    ranges = (
        dataset["range_history"].isel(first, missing_dims="ignore").values
        - profiles["reference_range"].values
    )
    margin = 30 * float(profiles["range"][1] - profiles["range"][0])
    window = (
        profiles["echo"]
        .isel(first, missing_dims="ignore")
        .sel(range=slice(np.nanmin(ranges) - margin, np.nanmax(ranges) + margin))
    )
    if window.size:
        figure, axes = panel()
        draw_map(axes, window)
        axes.set_autoscale_on(False)
        axes.plot(ranges.T, profiles["slow_time"], "--", color="royalblue", linewidth=1)
        yield Picture.of(figure, "The estimated range histories (dashed) over the range profiles.")


def curves(dataset: xr.Dataset, results: Results) -> Iterator[Picture]:
    """Real variables that run along one labelled axis, with a line for each channel or target."""
    for name, variable in dataset.data_vars.items():
        if not str(name).endswith(_CURVES) or variable.ndim not in (1, 2) or variable.size < 2:
            continue
        along = coordinate(variable, variable.dims[-1])
        if variable.dims[-1] == "target" or "units" not in along.attrs:
            continue
        figure, [axes] = panels(height=3.3)
        lines = np.atleast_2d(variable.values)[:_MOST_LABELS]
        for index, line in enumerate(lines):
            axes.plot(along, line, label=line_name(variable, index), **line_style(index, len(lines)))
        axes.set(
            xlabel=axis_label(along),
            ylabel=axis_label(variable.assign_attrs(long_name=str(name).replace("_", " "))),
        )
        axes.grid(alpha=0.3)
        if len(lines) > 1:
            axes.legend(fontsize=8, ncols=1 + len(lines) // 5)
        yield Picture.of(figure, f"{name}: {variable.attrs.get('long_name', '')}.")
