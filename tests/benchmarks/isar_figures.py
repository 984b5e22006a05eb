"""Print the figures of the ISAR pages: python tests/benchmarks/isar_figures.py [flyby] [ship] [noise] [--seeds N]"""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))
from isar_scenes import AIRCRAFT, FLYBY, JITTER, as_a_turntable, brightest_db, errors, ship_frames, turned
from scenes import in_memory

SEAS = {
    "as simulated": {},
    "aspect 10 deg": {"scene.aspect": "10 deg"},
    "aspect 75 deg": {"scene.aspect": "75 deg"},
    "half the rocking": {"scene.rocking": ["1.5 deg", "0.5 deg", "0.35 deg"]},
    "twice the rocking": {"scene.rocking": ["6 deg", "2 deg", "1.4 deg"]},
    "6 m/s, and a surge of 0.5 m": {"scene.radial_velocity": 6, "scene.surge": 0.5},
}
ALIGNMENTS = {
    "auto": {},
    "correlation and entropy": {"align.method": "correlation", "adjust.method": "entropy"},
}


def flyby(seeds):
    print("| Flyby | SNR (dB) | Worst loss (dB) | Worst error (whole uncertainties) | Flagged |")
    for snr_db in (10, 0, -10):
        scenes = [AIRCRAFT | {"scene.snr_db": snr_db, "scene.seed": seed} for seed in range(seeds)]
        twins = [
            brightest_db(turned(each | {"align.method": "none"}, "image")["image"]["image"])
            for each in scenes
        ]
        for name, faults in {"smooth": FLYBY, "jitter and random phase": FLYBY | JITTER}.items():
            if name == "smooth" or snr_db >= 0:
                runs = [turned(each | faults, "image") for each in scenes]
                loss = max(
                    twin - brightest_db(run["image"]["image"]) for twin, run in zip(twins, runs, strict=True)
                )
                worst = np.nanmax([np.abs(errors(run["estimate"], run["scene"])) for run in runs])
                flagged = sum(bool(run["estimate"]["flag"].item()) for run in runs)
                print(f"| {name} | {snr_db} | {loss:.2f} | {worst:.1f} | {flagged} of {seeds} |", flush=True)


def ship(seeds):
    print(
        "| Ship | Best frame's loss (dB) | Its Doppler cells | Frames | Scaled | Confidently wrong |",
        f"Of {4 * seeds} windows, confidently wrong in rotating-isar |",
    )
    for number, (name, sea) in enumerate(SEAS.items()):
        best = []
        counts = np.zeros(4, int)
        for seed in range(number * seeds, (number + 1) * seeds):
            done = in_memory("ship-isar", sea | {"scene.seed": seed}, "frames")
            losses, spans, wrong = zip(*ship_frames(done), strict=True)
            best.append((losses[0], spans[0]))
            scaled = done["frames"]["cross_range_scale"].values > 0
            trusted = scaled | (done["frames"]["flag"].values == "")
            counts[:3] += len(spans), scaled.sum(), (trusted & (np.abs(wrong) > 5).any(axis=1)).sum()
            for window in zip(
                done["windows"]["start_time"].values, done["windows"]["duration"].values, strict=True
            ):
                found, off = as_a_turntable(done, *window)
                counts[3] += not found["flag"].item() and (np.abs(off) > 5).any()
        (least_loss, least_span), (most_loss, most_span) = np.min(best, axis=0), np.max(best, axis=0)
        print(
            f"| {name} | {least_loss:.2f} to {most_loss:.2f} | {least_span:.0f} to {most_span:.0f} |",
            *(f"{count} |" for count in counts),
            flush=True,
        )


def noise(_):
    for name, alignment in ALIGNMENTS.items():
        runs = (turned(alignment | {"scene.scatterers": 0, "scene.seed": seed}) for seed in range(100))
        print(f"Noise, {name}: {sum(run['estimate'].sizes['target'] for run in runs)} targets in 100 records")


if __name__ == "__main__":
    figures = {each.__name__: each for each in (flyby, ship, noise)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(figures))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    for wanted in arguments.names or figures:
        figures[wanted](arguments.seeds)
