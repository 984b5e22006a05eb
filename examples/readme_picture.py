"""The README's picture: python examples/readme_picture.py docs/before-and-after.png"""

import sys

import numpy as np
from matplotlib.figure import Figure

import sarflow

HULL = [(x, y) for x in (-36, -24, -12, 0, 12) for y in (-8, 8)] + [
    (24, -6),
    (24, 6),
    (34, -3),
    (34, 3),
    (44, 0),
]
POINTS = np.array([*HULL, (-42, 0), (-20, 0), (-4, 0)], float)
SETTINGS = {
    "radar": {"bandwidth": "100 MHz", "samples": "auto", "swath": 120, "pulses": 1200},
    "scene": {"points": (POINTS - POINTS.mean(axis=0)).tolist(), "cross_track_velocity": 0.2, "snr_db": 42},
}
GRID = {"size": [120, 520], "spacing": 0.4}


def main(file: str) -> None:
    tree = sarflow.run("bistatic-ship", set=SETTINGS | {"image": GRID, "still_image": GRID}, report=False)
    ship = tree["estimates"].to_dataset().isel(target=0)
    speeds = [
        f"{ship[name].item():.{digits}f} ± {ship[name + '_std'].item():.{digits}f} m/s"
        for name, digits in (("along_track_velocity", 3), ("cross_track_velocity", 5))
    ]
    titles = {
        "still_image": "A ship at 15 m/s along track and 0.2 m/s across, imaged as if it stood still",
        "image": "Refocused with the estimate: {} along, {} across".format(*speeds),
    }
    figure, peak = Figure((8, 4.3), layout="constrained"), abs(tree["image"]["image"]).max()
    panels = figure.subplots(2, sharex=True)
    for axes, (step, title) in zip(panels, titles.items(), strict=True):
        level = 20 * np.log10(abs(tree[step]["image"]) / peak)
        shown = axes.pcolormesh(
            level["x"], level["y"] - level["y"].mean(), level, vmin=-30, vmax=0, cmap="magma"
        )
        axes.set(ylabel="across (m)", aspect="equal")
        axes.set_title(title, fontsize=10)
    panels[1].set(xlabel="along track (m)")
    figure.colorbar(shown, ax=panels, label="dB")
    figure.savefig(file, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
