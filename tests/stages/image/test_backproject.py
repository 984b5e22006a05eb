import pickle

import numpy as np
import pytest
import xarray as xr
from scenes import PAPER_RADAR, X_BAND_RADAR, counted, mover_profiles
from scipy.signal import windows

from sarflow.stages.contract import Tasks
from sarflow.stages.errors import InputError
from sarflow.stages.image import backproject as module
from sarflow.stages.image import grid as grid_module
from sarflow.stages.image.backproject import backproject
from sarflow.stages.image.grid import ImageParameters, ground_grid
from sarflow.stages.image.windows import Window
from sarflow.stages.measure.quality import measure
from sarflow.stages.model import gates
from sarflow.stages.prepare.compress import compress
from sarflow.stages.simulate.echoes import simulate
from sarflow.stages.simulate.radar import Waveform, radar_dataset
from sarflow.stages.simulate.scene import Scene, scene_dataset

STILL = {"amplitude": 0, "still_points": [{"range_offset": 20, "along_track_offset": -7}]}
BISTATIC = {"transmitter_position": (-3000, -4000, 2000), "transmitter_velocity": (40, 10, 0), "height": 300}


class Backwards(Tasks):
    calls = 0

    def map(self, function, items, *shared):
        self.calls += len(items)
        return [function(*pickle.loads(pickle.dumps((item, *shared)))) for item in items[::-1]][::-1]


@pytest.fixture(scope="module")
def paper():
    return mover_profiles()[0]


@pytest.mark.parametrize("window", ["none", "taylor"])
@pytest.mark.parametrize(
    "radar", [{}, X_BAND_RADAR, BISTATIC, {"domain": "frequency", "samples": 101, "squint": 0.5}]
)
def test_a_point_comes_back_with_its_amplitude_and_phase(radar, window):
    profiles, truth = mover_profiles(radar, **STILL)
    parameters = ImageParameters(
        size=(21, 30), centre=truth["position"].values[0, :2].tolist(), window=window
    )
    image = backproject(profiles.drop_vars("slow_time"), parameters)["image"]
    assert image.dims == ("y", "x") and image.dtype == np.complex64
    assert np.abs(image.values).argmax() == 10 * 30 + 15
    assert image.values[10, 15] == pytest.approx(truth["amplitude"].item(), abs=0.015)


def test_channels_add_in_phase():
    waveform = Waveform(
        **{key: PAPER_RADAR[key] for key in ("carrier_frequency", "bandwidth", "prf")}, pulses=64
    )
    track = np.outer(waveform.slow_time(), [100, 0, 0]) + np.array([0, -1000, 400])
    radar = radar_dataset(
        waveform, track, track + np.array([[[0, 0, 0]], [[9, 3, 1]], [[-20, 0, 5]]]), np.zeros(3)
    )
    echo = simulate(radar, scene_dataset(Scene(), radar, np.array([[4.0, 6, 0]]), 1j))
    image = backproject(compress(echo), ImageParameters(size=16, spacing=2))["image"]
    assert image.sel(x=4, y=6).item() == pytest.approx(1j, abs=0.01)


@pytest.mark.parametrize(
    ("window", "pslr"), [("none", -13.26), ("taylor", -35.2), ("hann", -31.5), ("hamming", -42.6)]
)
def test_the_window_sets_the_sidelobes_on_both_axes(window, pslr):
    radar = {"domain": "frequency", "slant_range": 20_000, "carrier_frequency": 10e9, "pulses": 200}
    profiles, _ = mover_profiles(radar, amplitude=0, still_points=[{}])
    quality = measure(backproject(profiles, ImageParameters(size=128, spacing=2, window=window)))
    assert [float(quality["x_pslr"]), float(quality["y_pslr"])] == pytest.approx([pslr, pslr], abs=0.6)


def test_taylor_is_scipys():
    assert Window(window="taylor").weights(51) == pytest.approx(windows.taylor(51, 4, 35))


def test_bands_and_blocks_change_nothing(paper, monkeypatch):
    parameters = ImageParameters(size=(100, 64), spacing=(3, 0.5))
    whole = backproject(paper, parameters)
    monkeypatch.setattr(module, "_BAND_PIXELS", (1, 1))
    monkeypatch.setattr(module, "_TASK_SAMPLES", paper["echo"].size // 3)
    monkeypatch.setattr(module, "_TRACK_ROWS", 100)
    monkeypatch.setattr(gates, "_READ_SAMPLES", 20_000)
    monkeypatch.setattr(gates, "_BLOCK_SAMPLES", 7_000)
    tasks = Backwards()
    spread = backproject(paper, parameters, tasks)
    assert tasks.calls == 4 * 3
    xr.testing.assert_identical(spread, backproject(paper, parameters))
    xr.testing.assert_allclose(spread, whole, atol=1e-3)


@pytest.mark.parametrize("window", ["none", "taylor"])
@pytest.mark.parametrize(("domain", "offset"), [("fast_time", 0), ("frequency", 0), ("frequency", 81_910)])
def test_only_the_gates_of_the_grid_are_read(domain, offset, window, monkeypatch):
    """At the last offset, the grid lies across the ends of profiles that repeat."""
    radar = {"domain": domain, "samples": 32_768, "pulses": 16, "slant_range": 200_000}
    points = [{"range_offset": offset + each} for each in (0, 37, -3000)]
    profiles, _ = mover_profiles(radar, amplitude=0, still_points=points)
    parameters = ImageParameters(size=(64, 8), spacing=3, centre=(0, 200_000 + offset), window=window)
    unread, reads = counted(profiles)
    image = backproject(unread, parameters)
    assert sum(reads) < profiles["echo"].size / 3
    monkeypatch.setattr(gates, "_FILLED_FILTER_GATES", 32_768)
    xr.testing.assert_allclose(image, backproject(profiles, parameters), atol=1e-3)
    assert np.abs(image["image"]).max() == pytest.approx(1, abs=0.05)


def test_gates_filled_with_zeros_are_not_dropped_pulses():
    radar = {"samples": 4096, "pulses": 64, "slant_range": 20_000}
    profiles, _ = mover_profiles(radar, amplitude=0, still_points=[{"range_offset": -4000}], snr_db=80)
    profiles["echo"][::2, :1500] = 0
    image = backproject(profiles, ImageParameters(size=1, centre=(0, 16_000), window="none"))
    assert abs(image["image"].item()) == pytest.approx(0.5, abs=0.01)


def test_a_long_echo_is_thinned_to_choose_its_grid(paper, monkeypatch):
    full = ground_grid(paper, ImageParameters())
    monkeypatch.setattr(grid_module, "_MOST_SIGHT_LINES", 160)
    assert ground_grid(paper, ImageParameters()).plane.shape == pytest.approx(full.plane.shape, rel=0.03)


def test_dropped_pulses_do_not_dim_a_point():
    profiles, _ = mover_profiles(amplitude=0, still_points=[{}])
    profiles["echo"][::3] = 0
    assert abs(backproject(profiles, ImageParameters(size=1))["image"].item()) == pytest.approx(1, abs=0.01)


def test_the_default_grid_holds_the_smear_and_the_swath(paper):
    grid = ground_grid(paper, ImageParameters())
    assert grid.x[0] < -190 and grid.x[-1] > 190 and grid.y[0] < 755 and grid.y[-1] > 1245
    assert grid.x[1] - grid.x[0] < 0.62 and grid.y[1] - grid.y[0] < 5


def test_the_default_grid_finds_the_swath_without_a_scene_centre(paper):
    grid = ground_grid(paper.assign_attrs(scene_centre=[0, 3000, 0]), ImageParameters())
    assert [grid.y[0], grid.y[-1]] == pytest.approx([745, 1255], abs=15)


def test_a_default_size_is_capped_and_says_so(paper):
    grid = ground_grid(paper, ImageParameters(spacing=0.001))
    assert grid.plane.shape == (2048, 2048) and "to see the rest" in grid.notes[0]


def test_a_grid_off_the_swath_says_so(paper):
    assert "empty" in backproject(paper, ImageParameters(size=8, centre=(0, 9000))).attrs["notes"][0]


def test_bad_requests_are_refused(paper):
    with pytest.raises(InputError, match="past the limit"):
        backproject(paper, ImageParameters(size=10**6))
    with pytest.raises(InputError, match="under the antenna"):
        backproject(paper, ImageParameters(centre=(0, 0, -500)))
    with pytest.raises(InputError, match="tx_position"):
        backproject(paper.drop_vars("tx_position"), ImageParameters())
    with pytest.raises(InputError, match="compress"):
        backproject(paper.drop_vars("response"), ImageParameters())
