"""A stripmap scene for crooked tracks and yawed antennas, and the measure of its points."""

from typing import NamedTuple

import numpy as np

from sarflow.stages.kernels.signal import upsample
from sarflow.stages.model.strip import Pass

# An aircraft with a swath from 31 to 51 degrees off the nadir, and three still points in clutter.
CROOKED_STRIP = {
    "radar.bandwidth": 50e6,
    "radar.sample_rate": 60e6,
    "radar.pulse_duration": 1e-6,
    "radar.swath": 1300,
    "radar.prf": 140,
    "radar.pulses": 512,
    "radar.speed": 100,
    "radar.height": 3000,
    "radar.slant_range": 4150,
    "radar.squint": 0,
    "radar.antenna_length": 2,
    "scene.snr_db": 65,
    "scene.movers": [{"range_offset": offset} for offset in (-600, 0, 600)],
    "scene.clutter_points": 150,
    "scene.clutter_length": 700,
    "scene.clutter_db": -3,
}


class StripPeaks(NamedTuple):
    level_db: np.ndarray  # (target,)
    offsets: np.ndarray  # (target, 2): from where each belongs, in range and cross-range (m)


def strip_peaks(done, points=None, reach=30.0):
    """The peak of each target of a stripmap image, by interpolation. A point belongs where the beam crosses it."""
    image = done["image"]["image"]
    time = done["echo"]["slow_time"].values
    velocity, start = np.polyfit(time, done["echo"]["tx_position"].values, 1)
    heading = velocity / np.linalg.norm(velocity)
    if points is None:
        points = done["scene"]["position"].values[done["scene"]["owner"].values >= 0]
    found = []
    for point in points:
        along = (point - start) @ heading
        closest = slant_range = np.linalg.norm(np.cross(point - start, heading))
        for _ in range(3):
            strip = Pass.over(done.get("autofocus", done["doppler"]), slant_range)
            sine = float(strip.sine(strip.doppler_centroid))
            slant_range = closest / np.sqrt(1 - sine**2)
        place = {"range": slant_range, "cross_range": along - slant_range * sine}
        chip = image.sel({dim: slice(value - reach, value + reach) for dim, value in place.items()})
        pixels = chip.values * np.exp(
            -2j * np.pi * strip.doppler_centroid / strip.prf * np.arange(chip.shape[1])
        )
        fine = np.abs(upsample(upsample(pixels, 8 * chip.shape[1]).T, 8 * len(chip)).T)
        peak = np.array(np.unravel_index(fine.argmax(), fine.shape)) / 8
        at = [
            np.interp(index, np.arange(chip.sizes[dim]), chip[dim])
            for index, dim in zip(peak, place, strict=True)
        ]
        found.append([20 * np.log10(fine.max()), *np.subtract(at, list(place.values()))])
    return StripPeaks(np.array(found)[:, 0], np.array(found)[:, 1:])
