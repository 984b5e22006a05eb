"""A focused image of 1 GiB through `refocus-image`, in bounded memory."""

import tempfile
from pathlib import Path

import numpy as np
from harness import Ratio
from image_scenes import points
from memory import run_measured

SHAPE = (8192, 16_384)
PATCH = 512  # pixels a side
MOVERS = {(1000, 3000): 12, (4090, 8200): -9, (7000, 15_000): 6}  # each place, and its quadratic phase


def large_focused_image():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "image.npy")
        pixels = np.lib.format.open_memmap(path, "w+", np.complex64, SHAPE)
        clutter = np.tile(points((PATCH, PATCH), [], snr_db=40), SHAPE[1] // PATCH)
        for top in range(0, SHAPE[0], PATCH):
            pixels[top : top + PATCH] = clutter
        half = PATCH // 2
        for (row, column), phase in MOVERS.items():
            mover = points((PATCH, PATCH), [(half, half, 1, phase)])
            pixels[row - half : row + half, column - half : column + half] += mover
        del pixels
        settings = {"input.dims": "range,azimuth", "detect.max_smear": 16}
        usage = run_measured(
            "refocus-image", Path(folder, "store"), echo=path, settings=settings, report=True
        )
        yield usage.ratio("refocusing an image of 1 GiB")
        least = min(abs(usage.results["image"]["image"][place].item()) for place in MOVERS)
        yield Ratio("The weakest refocused peak in it", "a still point's", least, 0.95)


BENCHMARKS = [large_focused_image]
