import base64
import io

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from PIL import Image, ImageSequence
from scenes import in_memory

from sarflow.pipeline.report.drawing import draw_map, line_style, panels
from sarflow.pipeline.report.page import Picture
from sarflow.pipeline.report.pictures import echoes, migration, tracks
from sarflow.pipeline.report.sweep import error_figure, rmse_figure


def sweep_result(**variables):
    return xr.Dataset(variables, {"method": ["one"], "snr_db": [0, 10, 20]}, {"quantities": ["x"]})


@pytest.mark.parametrize("column", range(200, 204))
def test_one_bright_pixel_keeps_its_level_in_a_small_panel(column):
    levels = np.zeros((390, 390))
    levels[200, column] = 1
    figure, grid = panels(4, height=2.5)
    for axes in grid:
        draw_map(axes, xr.DataArray(levels, {"y": np.arange(390), "x": np.arange(390)}), bar=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    assert (np.asarray(canvas.buffer_rgba()) == grid[0].images[0].cmap(1.0, bytes=True)).all(axis=-1).any()


def test_an_rmse_of_zero_is_left_out_and_one_of_few_trials_is_ringed():
    rmse = ("method", "snr_db"), [[2.0, 1.0, 0.0]]
    result = sweep_result(
        **dict.fromkeys(("x_rmse", "x_rmse_low", "x_rmse_high"), rmse),
        x_missing_rate=(rmse[0], [[0.5, 0, 0]]),
        x_bound=("snr_db", [1.0, 0.3, 0.1]),
    )
    curve, rings, _ = rmse_figure(result, "snr_db").axes[0].lines
    np.testing.assert_equal(curve.get_ydata(), [2, 1, np.nan])
    assert rings.get_xydata().tolist() == [[0, 2]]


def test_bins_on_a_linear_axis_are_equally_wide():
    cell = sweep_result(x_error=(("method", "trial"), [np.linspace(-8, 8, 50)]), x_bound=1.0)
    [axes] = error_figure(cell).axes
    assert axes.get_xscale() == "linear" and np.ptp(np.diff(axes.patches[0].get_data().edges)) < 1e-9


@pytest.mark.parametrize(("recipe", "pictures"), [("bistatic-ship", 1), ("rotating-isar", 0)])
def test_tracks_are_drawn_if_either_antenna_moves(recipe, pictures):
    assert len(list(tracks(in_memory(recipe, {}, "radar")["radar"], {}))) == pictures


@pytest.mark.parametrize(
    ("settings", "name"),
    [({}, "Target 1"), ({"radar.domain": "frequency"}, "Target 1"), ({"estimate.method": "paper"}, "Line 1")],
)
def test_migration_is_shown_before_and_after(settings, name):
    results = in_memory("accelerating-mover", settings, "migrate")
    _, second = migration(results["migrate"], results)
    assert second.caption.startswith(name) and not list(echoes(results["migrate"], results))


def test_an_animation_has_each_frame_in_turn():
    figure, [axes] = panels()
    shown = axes.imshow(np.arange(3)[None], cmap="gray")
    picture = Picture.animation(figure, lambda index: shown.set_data(np.roll([[0, 1, 2]], index)), 3, "")
    movie = Image.open(io.BytesIO(base64.b64decode(picture.data)))
    middle = movie.width // 2, movie.height // 2
    greys = [frame.convert("L").getpixel(middle) for frame in ImageSequence.Iterator(movie)]
    np.testing.assert_allclose(greys, [128, 0, 255], atol=4)


def test_lines_that_coincide_all_stay_visible():
    figure, [axes] = panels()
    for index in range(4):
        axes.plot([0, 1], [0, 1], **line_style(index, 4))
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(Picture.of(figure, "").data)))) / 255
    for line in axes.lines:
        assert (np.abs(pixels - to_rgb(line.get_color())).max(axis=-1) < 0.1).sum() > 100
