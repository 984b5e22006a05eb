"""Stripmap from a crooked track or a yawed antenna, against the straight pass."""

import numpy as np
from harness import Ratio
from scenes import in_memory
from strips import CROOKED_STRIP, strip_peaks

SCENE = CROOKED_STRIP | {"radar.pulses": 768, "scene.clutter_points": 600, "scene.clutter_length": 1100}
POINTS = [(offset + along / 2, along) for offset in (-580, 0, 580) for along in (-110, 0, 110)]
SWAY = {"radar.sway": [0, 0.5, 0.5]}
YAW = {"radar.yaw": np.radians(10)}
HIDDEN = {"scene.track_sway": 0.3, "scene.track_sway_period": 3}
REFINED = {"autofocus.method": "refined"}
MUST_BE_NOTED = 3.0  # dB


def imaged(settings, *steps):
    """Nine still points, along the beam."""
    turn = np.tan(settings.get("radar.yaw", 0))
    movers = [
        {
            "range_offset": offset,
            "along_track_offset": along + turn * (np.sqrt((4150 + offset) ** 2 - 3000**2) - 2867),
        }
        for offset, along in POINTS
    ]
    limits = {"estimate.max_targets": len(POINTS), "estimate.max_along_track_velocity": 5}
    return in_memory("stripmap", SCENE | {"scene.movers": movers} | limits | settings, "measure", *steps)


def crooked_stripmap():
    straight = imaged({})
    levels = strip_peaks(straight).level_db
    judged = [(0.0, straight)]

    def losses(done):
        each = levels - strip_peaks(done, reach=45).level_db
        judged.append((each.mean(), done))
        return each

    for name, settings in {
        "a recorded sway of 0.5 m": SWAY,
        "a yaw of 10 degrees": YAW,
        "both": SWAY | YAW,
    }.items():
        done = imaged(settings, "estimate")
        work = f"`stripmap` with {name}"
        yield Ratio(
            f"{work}: the worst point's loss", "the straight pass, dB", losses(done).max(), 0.5, at_most=True
        )
        yield Ratio(
            f"{work}: points that are `still`", "all nine", done["estimate"]["still"].sum().item() / 9, 1
        )

    plain, focused = (losses(imaged(HIDDEN | each)).max() for each in ({}, REFINED))
    work = "`stripmap` with autofocus, for 0.3 m rms that was not recorded: the worst point's loss"
    yield Ratio(work, "the straight pass, dB", focused, 0.5, f"{plain:.1f} dB without", at_most=True)

    losses(imaged(SWAY | {"compensate.method": "none"}))
    for sway in (0.01, 0.02, 0.05):
        losses(imaged(HIDDEN | {"scene.track_sway": sway}))
    noted = np.array([(loss, "notes" in done["measure"].attrs) for loss, done in judged])
    blurred, sharp = noted[noted[:, 0] > MUST_BE_NOTED, 1], noted[noted[:, 0] < 0.5, 1]
    yield Ratio("Strips with a note of blur", f"the {len(blurred)} that lose over 3 dB", blurred.mean(), 1)
    yield Ratio("The same", f"the {len(sharp)} that lose under 0.5 dB", sharp.mean(), 0, at_most=True)


BENCHMARKS = [crooked_stripmap]
