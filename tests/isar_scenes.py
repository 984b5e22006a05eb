"""Hard ISAR scenes from the project's simulator, and the measures of their images."""

import numpy as np
from scenes import in_memory
from scipy import ndimage

RATES = ("angular_velocity", "acceleration_ratio")
# An aircraft at 150 m/s, 6 km off and 20 degrees from crossing.
AIRCRAFT = {
    "radar.carrier_frequency": 10e9,
    "radar.bandwidth": 300e6,
    "radar.samples": 128,
    "radar.pulses": 384,
    "radar.prf": 200,
    "scene.length": 30,
    "scene.width": 28,
    "scene.angular_velocity": 0.0235,
    "scene.acceleration_ratio": -0.017,
}
FLYBY = {"scene.radial_velocity": -51, "scene.radial_acceleration": -3.3, "scene.radial_jerk": 0.085}
JITTER = {"scene.jitter": 0.5, "scene.random_phase": True}


def brightest_db(pixels):
    """The mean level of the ten highest peaks."""
    levels = np.abs(np.asarray(pixels))
    return 20 * np.log10(np.sort(levels[levels == ndimage.maximum_filter(levels, 3)])[-10:]).mean()


def turned(settings, last="estimate"):
    """The steps of rotating-isar, with pixels so fine that no peak falls between them."""
    size = [4 * settings.get("radar.samples", 64), 4 * settings.get("radar.pulses", 100)]
    return in_memory("rotating-isar", {"image.size": size} | settings, last)


def errors(found, truth, names=RATES):
    """In whole uncertainties."""
    return np.array(
        [
            ((found[name] - truth[name]) / np.hypot(found[f"{name}_std"], found[f"{name}_systematic"])).item()
            for name in names
        ]
    )


def ship_frames(done):
    """For each frame of a simulated ship-isar: its loss (dB), the true span in Doppler cells, and `errors`."""
    scene = done["scene"]
    time = done["echo"]["slow_time"].values
    radar = done["radar"]["tx_position"].values[0]
    tracks = scene["position"].values[:, None] + scene["displacement"].values
    dopplers = (
        np.gradient(np.linalg.norm(tracks - radar, axis=-1), time, axis=1)
        * 2
        / (299_792_458 / done["compress"].attrs["carrier_frequency"])
    )
    ideal = 20 * np.log10(np.sort(np.abs(scene["amplitude"].values))[-10:]).mean()
    for _, frame in done["frames"].groupby("frame"):
        frame = frame.squeeze("frame")
        duration = frame["duration"].item()
        middle = frame["start_time"].item() + (duration - time[1] + time[0]) / 2
        span = np.ptp(dopplers[:, np.abs(time - middle).argmin()]) * duration
        yield ideal - brightest_db(frame["frames"]), span, errors(frame, _true_rates(done, middle))


def as_a_turntable(done, start, duration):
    """What rotating-isar makes of one window of a simulated ship, and its `errors` at the window's middle."""
    time = done["compress"]["slow_time"].values
    pulses = (time >= start) & (time < start + duration)
    middle = time[pulses].mean()
    window = done["compress"].isel(pulse=pulses).assign_coords(slow_time=("pulse", time[pulses] - middle))
    found = from_step("rotating-isar", "compress", window, "estimate")["estimate"]
    return found, errors(found, _true_rates(done, middle))


def _true_rates(done, time):
    truth = (
        np.interp(time, done["echo"]["slow_time"], done["scene"][name])
        for name in ("turn_rate", "turn_ratio")
    )
    return dict(zip(RATES, truth, strict=True))


def from_step(recipe, step, dataset, *wanted, settings=None):
    """A recipe's steps, with a dataset in the place of `echo` or of `compress`."""
    return in_memory(
        recipe, settings, *wanted, given=dict.fromkeys(("radar", "scene", "echo")) | {step: dataset}
    )
