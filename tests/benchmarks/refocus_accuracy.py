"""How many movers `refocus-image` finds, and how honest its errors are.

    python tests/benchmarks/refocus_accuracy.py [TRIALS]

Gotcha, the T-72 and the SICD samples are found through SARFLOW_DATA. Errors are held against `_std` alone.
"""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

sys.path.append(str(Path(__file__).parent.parent))

from image_scenes import NO_TOLERANCE, blurred, gotcha_with_movers, ground_places, mover_in_sicd, refocus
from scenes import in_memory

import sarflow
from sarflow.algorithms import entropy

RADARS = {
    "X band, broadside": {},
    "X band, 30 degrees of squint, no window": {"radar.squint": "30 deg", "ground.window": "none"},
    "L band, 10 degrees of aperture": {
        "radar.carrier_frequency": "1.3 GHz",
        "radar.bandwidth": "200 MHz",
        "radar.prf": "44 Hz",
        "ground.size": 256,
        "ground.spacing": 0.5,
    },
    "Ku band, turning": {
        "radar.carrier_frequency": "16 GHz",
        "radar.prf": "330 Hz",
        "radar.squint": "-15 deg",
        "radar.acceleration": [0.3, 2, 0],
    },
}
NEAR = 5.0  # m, within which a row stands for a mover
GOTCHA_REFLECTOR = 3.7e-4  # the amplitude of the brightest point in the car park


class Tally:
    def __init__(self):
        self.errors = []
        self.stds = []
        self.movers = self.still = self.false = self.unflagged = 0
        self.seconds = []

    def add(self, image, places, speeds):
        started = time.process_time()
        result = refocus(image, NO_TOLERANCE)
        self.seconds.append(time.process_time() - started)
        rows = result.estimates
        apart = np.linalg.norm(ground_places(result)[:, None] - places, axis=-1)
        apart[rows["still"].values] = np.inf
        others = np.ones(rows.sizes["target"], bool)
        for distances, speed in zip(apart.T, speeds, strict=True):
            self.movers += 1
            if distances.min(initial=np.inf) < NEAR:
                row = rows.isel(target=distances.argmin())
                others[distances.argmin()] = False
                self.errors.append(float(row["along_track_velocity"]) - speed)
                self.stds.append(float(row["along_track_velocity_std"]))
        false = others & ~rows["still"].values
        self.still += (others & ~false).sum()
        self.false += false.sum()
        self.unflagged += (false & (rows["flag"].values == "")).sum()

    def print(self, name):
        ratios = np.abs(self.errors) / self.stds
        print(
            f"| {name} | {len(ratios)} of {self.movers} | {np.sqrt(np.mean(np.square(self.errors))):.2g} | "
            f"{np.sqrt(np.mean(ratios**2)):.2f} | {ratios.max():.1f} | {self.still} | "
            f"{self.false} ({self.unflagged}) | {np.median(self.seconds):.1f} |",
            flush=True,
        )


def simulated(settings, trials):
    """Four movers of 25 to 45 dB, each with a reflector of 45 dB in its rows. They stay where they are imaged."""
    tally = Tally()
    for seed in range(trials):
        draw = np.random.default_rng(seed).uniform
        ranges = np.array([-27, -9, 9, 27]) + draw(-3, 3, 4)
        movers = [
            {
                "range_offset": each,
                "along_track_offset": draw(-20, -5),
                "along_track_velocity": draw(0.5, 6) * np.sign(draw(-1, 1)),
                "amplitude": 10 ** draw(-1, 0),
            }
            for each in ranges
        ]
        parked = [{"range_offset": each, "along_track_offset": draw(8, 25)} for each in ranges]
        scene = {"scene.movers": movers, "scene.still_points": parked, "scene.seed": seed}
        done = in_memory("refocus-image", settings | scene, "echo")
        truth = done["scene"].isel(target=slice(len(movers)))
        tally.add(
            done["echo"],
            np.c_[truth["x_position"], truth["y_position"]],
            truth["along_track_velocity"].values,
        )
    return tally


def car_park(data, trials, folder):
    """Four movers, 6 to 20 dB under the brightest reflector, through a SICD file."""
    tally = Tally()
    for seed in range(trials):
        draw = np.random.default_rng(seed).uniform
        places = np.c_[np.array([-33, -11, 11, 33]) + draw(-8, 8, 4), draw(-25, 25, 4)]
        speeds = draw(0.5, 10, 4) * np.sign(draw(-1, 1, 4))
        echo = gotcha_with_movers(data, np.c_[places, speeds, GOTCHA_REFLECTOR * 10 ** draw(-1, -0.3, 4)])
        window = ("taylor", "none")[seed % 2]
        ground = sarflow.apply(
            "backproject", sarflow.apply("compress", echo), size=400, spacing=0.25, window=window
        )
        path = sarflow.export(ground, folder / "gotcha.nitf", overwrite=True)
        tally.add(xr.load_dataset(path, engine="sarflow"), places, speeds)
    return tally


def main(trials):
    warnings.simplefilter("ignore")
    print(
        "| Scene | Movers found | RMSE (m/s) | Error / `_std`, rms | Worst | "
        "Still rows | False movers (unflagged) | CPU s |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for name, settings in RADARS.items():
        simulated(settings, trials).print(name)
    if not (data := os.environ.get("SARFLOW_DATA")):
        return
    data = Path(data)
    with tempfile.TemporaryDirectory() as folder:
        car_park(data, trials, Path(folder)).print("Gotcha's car park")
        for name, speed in (("cropped_sicd_110", 20), ("cropped_sicd_110", -8), ("sicd_50x50", 25)):
            path = mover_in_sicd(data / f"sicd/{name}.nitf", Path(folder, "orbit.nitf"), speed)
            row = refocus(xr.load_dataset(path, engine="sarflow"), NO_TOLERANCE).estimates.isel(target=0)
            found, error = (float(row[f"along_track_velocity{each}"]) for each in ("", "_std"))
            print(f"{speed} m/s in the geometry of {name}: {found:.3f} +- {error:.3f} m/s")
    chip = xr.load_dataset(data / "mstar/T72_HB03787.015", engine="sarflow")
    for name, pixels in (("sharp", chip["image"].values), ("blurred", blurred(chip["image"].values, 40, 15))):
        after = refocus(chip.assign(image=chip["image"].copy(data=pixels))).image["image"].values
        print(f"Entropy of the T-72, {name}: {entropy(pixels):.4f}, and refocused {entropy(after):.4f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
