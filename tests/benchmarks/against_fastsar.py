"""against_fastsar.py THREADS exact|fast [SCENE]...

Prints a line of JSON for each scene: our seconds and fastsar's, the least CPU time of each, and our error (dB).
Both sides start from the frequency samples. Ours includes all its planning; fastsar's former is built, and called
once, beforehand.
"""

import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import fastsar
import numpy as np
from harness import alternate

import sarflow
from sarflow.pipeline.readers.gotcha import read_gotcha
from sarflow.stages.contract import Tasks
from sarflow.stages.image.backproject import backproject, form_image
from sarflow.stages.image.factorised import FastParameters, fast_backproject
from sarflow.stages.image.grid import ground_grid
from sarflow.stages.prepare.compress import compress

GOTCHA_SIDE = 102.4  # m
LEAST_LIKENESS = 0.999  # the correlation of the two images' magnitudes
CHECKED_SIDE = 32  # pixels, of each patch that is formed exactly


class Threads(Tasks):
    def map(self, function, items, *shared):
        with ThreadPoolExecutor(int(sys.argv[1])) as pool:
            return list(pool.map(lambda item: function(item, *shared), items))


def scene(name):
    """The echo and the grid of `gotcha-SIZE`, or of `filled-SIZE`.

    The second is speckle, in SIZE pulses of SIZE samples. Its cells of 0.29 by 0.25 m get pixels of 0.2 m.
    """
    kind, size = name.split("-")
    size = int(size)
    if kind == "gotcha":
        echo = read_gotcha(sorted(Path(os.environ["SARFLOW_DATA"], "gotcha").glob("*.mat")))
        return echo, FastParameters(size=size, spacing=GOTCHA_SIDE / size, window="none")
    samples = np.random.default_rng(0).standard_normal((size, 2 * size), np.float32).view(np.complex64)
    track = np.outer(np.linspace(-156, 156, size), [1, 0, 0]) + np.array([0, -4330, 2500])
    band = {"start_frequency": 9.3e9, "frequency_step": 6e8 / size}
    reference = np.linalg.norm(track, axis=1)
    echo = sarflow.echo(samples, "pulse,frequency", tx_position=track, reference_range=reference, **band)
    return echo, FastParameters(size=size, spacing=0.2, window="none")


def decibels(found, expected):
    return float(20 * np.log10(np.linalg.norm(found - expected) / np.linalg.norm(expected)))


def error_by_direct_sum(image, echo, _):
    """On 200 random pixels, after fitting one complex gain."""
    rows, columns = np.random.default_rng(0).integers(len(image), size=(2, 200))
    points = np.column_stack([image["x"].values[columns], image["y"].values[rows], 0 * rows])
    ranges = (
        np.linalg.norm(points[:, None] - echo["tx_position"].values, axis=-1) - echo["reference_range"].values
    )
    wavenumbers = 4 * np.pi * echo["frequency"].values / 299_792_458
    exact = np.array(
        [(echo["echo"].values * np.exp(1j * np.outer(each, wavenumbers))).sum() for each in ranges]
    )
    ours = image.values[rows, columns]
    return decibels(ours * np.vdot(ours, exact) / np.vdot(ours, ours), exact)


def error_by_exact_former(image, echo, parameters):
    """The worst of three bands of rows: the first, the middle and the last. No gain is fitted."""
    profiles = compress(echo)
    plane = ground_grid(profiles, parameters).plane
    bands = [
        slice(top, top + CHECKED_SIDE) for top in np.linspace(0, len(image) - CHECKED_SIDE, 3, dtype=int)
    ]
    return max(
        decibels(image.values[rows], form_image(plane.part(rows), profiles, parameters)) for rows in bands
    )


def measure(method, name):
    echo, parameters = scene(name)
    frequency, samples = echo["frequency"].values, np.ascontiguousarray(echo["echo"].values)
    band = frequency[0], frequency[1] - frequency[0], len(frequency)
    grid = echo["tx_position"].values, *band, *parameters.size, *parameters.spacing
    if method == "exact":
        peer = fastsar.ExactFormer(*grid, backend="cpu", window=False, interp="linear")
        former, error = backproject, error_by_direct_sum
    else:
        peer = fastsar.ImageFormer(*grid, backend="cpu", window=False)
        former, error = fast_backproject, error_by_exact_former
    theirs = np.abs(peer(samples)).T

    cpu_seconds = {"ours": [], "theirs": []}

    def clocked(side, work):
        started = time.process_time()
        result = work()
        cpu_seconds[side].append(time.process_time() - started)
        return result

    ours = partial(clocked, "ours", lambda: former(compress(echo), parameters, Threads())["image"])
    again = partial(clocked, "theirs", lambda: peer(samples))
    our_time, their_time = alternate(ours, again, rounds=7 if parameters.size[0] < 2000 else 2)
    image = ours()
    likeness = np.corrcoef(theirs.ravel(), np.abs(image.values).ravel())[0, 1]
    assert likeness > LEAST_LIKENESS, f"fastsar's image is not ours: they correlate by {likeness:.2f}"
    error_db = error(image, echo, parameters)
    figures = {"ours": our_time, "theirs": their_time, "error_db": error_db, "likeness": likeness}
    return figures | {f"{side}_cpu": min(times) for side, times in cpu_seconds.items()}


if __name__ == "__main__":
    for name in sys.argv[3:]:
        print(json.dumps({"scene": name} | measure(sys.argv[2], name)), flush=True)
