import numpy as np
import pytest

from sarflow.stages.image.backproject import backproject
from sarflow.stages.image.grid import ImageParameters
from sarflow.stages.measure.quality import measure
from sarflow.stages.prepare.compress import compress
from sarflow.stages.simulate.echoes import simulate
from sarflow.stages.simulate.radar import AirborneRadar, airborne_radar
from sarflow.stages.simulate.spotlight import SpotlightScene, spotlight_scene

RADAR = {"carrier_frequency": 9.6e9, "bandwidth": 300e6, "prf": 150, "pulses": 200, "speed": 100}
PLACE = {"slant_range": 5000, "height": 2500, "swath": 80, "domain": "frequency"}


@pytest.mark.parametrize(
    "change", [{}, {"squint": 0.6}, {"carrier_frequency": 35e9}, {"domain": "fast_time"}]
)
def test_the_default_image_holds_the_whole_scene(change):
    radar = airborne_radar(AirborneRadar(**RADAR | PLACE | change))
    scene = spotlight_scene(radar, SpotlightScene())
    image = backproject(compress(simulate(radar, scene)), ImageParameters())
    quality = measure(image)
    brightest = np.abs(scene["amplitude"].values).argmax()
    for axis, values in zip("xy", scene["position"].values.T, strict=False):
        assert image[axis][0] < values.min() and values.max() < image[axis][-1]
        assert quality[f"peak_{axis}"] == pytest.approx(values[brightest], abs=0.4)


def test_a_track_error_has_its_size_and_leaves_the_scene_as_it_was():
    radar = airborne_radar(AirborneRadar(**RADAR | PLACE))
    fields = {"content": "fields", "clutter_db": 10, "hill": 7, "extent": 40}
    twin = spotlight_scene(radar, SpotlightScene(**fields))
    assert np.sum(np.abs(twin["amplitude"].values[30:]) ** 2) == pytest.approx(10)
    assert twin["position"].values[:, 2].max() == pytest.approx(7, rel=0.01)

    swaying = spotlight_scene(radar, SpotlightScene(**fields, track_error=0.05))
    assert swaying["track_error"].std("pulse").values == pytest.approx(0.05)
    np.testing.assert_array_equal(swaying["amplitude"], twin["amplitude"])

    error = spotlight_scene(radar, SpotlightScene(**fields, range_error=2))["track_error"].values.T
    recorded = radar["tx_position"].values - radar.attrs["scene_centre"]
    extra = np.linalg.norm(recorded + error, axis=1) - np.linalg.norm(recorded, axis=1)
    assert np.ptp(extra) == pytest.approx(2, rel=1e-3)
