import numpy as np
import pytest
from scenes import counted, in_memory
from strips import CROOKED_STRIP, strip_peaks

from sarflow.stages.autofocus import strip

SWAY = {"scene.track_sway": 0.2, "scene.track_sway_period": 2.5}
REFINED = {"autofocus.method": "refined"}


@pytest.fixture(scope="module")
def steady():
    return in_memory("stripmap", CROOKED_STRIP, "image")


@pytest.fixture
def few_cells(monkeypatch):
    monkeypatch.setattr(strip, "_FITTED_SAMPLES", 2**15)


@pytest.mark.usefixtures("few_cells")
def test_a_sway_of_ten_wavelengths_is_found_from_bands_of_the_echo(steady, monkeypatch):
    done = in_memory("stripmap", CROOKED_STRIP | SWAY, "image")
    assert (strip_peaks(done).level_db < strip_peaks(steady).level_db - 6).all()
    monkeypatch.setattr(strip, "_READ_SAMPLES", done["compress"]["echo"].size // 2)
    unread, reads = counted(done["compress"])
    found = strip.sway_autofocus(done["doppler"], unread, strip.StripAutofocus())
    assert sum(reads) <= unread["echo"].size / 2 and "took out a sway" in found.attrs["notes"][0]
    given = {name: done[name] for name in ("radar", "scene", "echo", "compress", "doppler")}
    focused = in_memory("stripmap", CROOKED_STRIP | REFINED, "image", given=given | {"autofocus": found})
    assert strip_peaks(focused).level_db == pytest.approx(strip_peaks(steady).level_db, abs=0.7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scene",
    [
        {},
        {"scene.snr_db": 0},
        {"scene.movers": [{"range_offset": -600}, {"amplitude": 10, "along_track_velocity": 4}]},
    ],
    ids=["sharp", "noise", "bright mover"],
)
def test_a_scene_with_no_sway_is_left_as_it_is(scene):
    found = in_memory("stripmap", CROOKED_STRIP | REFINED | scene, "autofocus")["autofocus"]
    assert not found["sway_error"].any() and "sway" not in found and "notes" not in found.attrs


@pytest.mark.usefixtures("few_cells")
@pytest.mark.parametrize("looks", [1, 4])
def test_the_gradient_of_the_blur(steady, looks):
    doppler = steady["doppler"].assign(strip.Line.of(steady["compress"]).sway.variables())
    cells = strip._Cells.of([steady["compress"].isel(range=slice(250, 350))], doppler, None)
    error = 0.003 * np.sin(np.outer(np.arange(512), [0, 0.05, 0.03]))
    step = 0.05 * error
    change = cells.weights @ (cells._blurs(error + step, looks)[0] - cells._blurs(error - step, looks)[0]) / 2
    assert (cells._blurs(error, looks)[1] * step).sum() == pytest.approx(change, rel=0.01)
