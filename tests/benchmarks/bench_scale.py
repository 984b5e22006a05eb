"""Echoes larger than a worker's memory, and recipes at ten times their usual size."""

import tempfile
import threading
import time
import tracemalloc

import dask.array as da
import numpy as np
import psutil
import xarray as xr
from harness import Ratio, seconds
from scenes import in_memory

import sarflow
from sarflow.pipeline.cluster import start_local

# What is made ten times as large, and what that should cost in time: its algorithm's growth.
TENFOLD = {
    "accelerating-mover": ({"radar.slant_range": 8000, "radar.swath": 500}, {"radar.swath": 11_800}),
    "multi-mover": (
        {"scene.movers": [], "scene.random_movers": 5, "radar.slant_range": 8000},
        {"scene.random_movers": 50, "radar.swath": 11_800},
    ),
    "bistatic-ship": ({}, {"radar.samples": 1920}),
    "distributed-sar": ({"radar.domain": "frequency", "radar.samples": 64}, {"radar.samples": 640}),
    "rotating-isar": ({}, {"radar.pulses": 1000, "radar.prf": 1000}),
    "squint-autofocus": ({"radar.swath": 105}, {"radar.swath": 1050}),
    "spotlight": ({"image.size": 512}, {"radar.pulses": 5120, "radar.prf": 2000}),
    "stripmap": ({"scene.clutter_points": 50}, {"radar.pulses": 15_360}),
}


def tenfold():
    """From the echo to the estimates or, where there are none, to the image."""
    for name, (usual, larger) in TENFOLD.items():
        costs = []
        for settings in (usual, usual | larger):
            given = in_memory(name, settings, "echo")
            wanted = "image" if name in ("squint-autofocus", "spotlight") else "estimate"

            def work(arguments=(name, settings, wanted), given=given):
                return in_memory(*arguments, given=given)

            tracemalloc.start()
            work()
            memory = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            costs.append((seconds(work), memory))
        (short, small), (long, large) = costs
        detail = f"{long:.3g} s, {short:.3g} s; memory {large / small:.1f} times, {large / 1e6:.0f} MB"
        # FFTs add a logarithm to linear growth.
        yield Ratio(f"`{name}`, ten times the samples", "its usual size", long / short, 14, detail, True)


def larger_than_memory():
    pulses, samples, prf, rate = 32_768, 16_384, 1300.0, 36e6

    def noise(block_id=None):
        return (
            np.random.default_rng(block_id[0])
            .standard_normal((256, 2 * samples), np.float32)
            .view(np.complex64)
        )

    slow_time = np.arange(pulses) / prf
    echo = xr.Dataset(
        {
            "echo": (
                ("pulse", "fast_time"),
                da.map_blocks(
                    noise,
                    chunks=((256,) * (pulses // 256), (samples,)),
                    dtype=np.complex64,
                    meta=np.empty((0, 0), np.complex64),
                ),
            ),
            "tx_position": (("pulse", "xyz"), np.outer(slow_time, [7000, 0, 0])),
        },
        {"slow_time": ("pulse", slow_time), "fast_time": 6e-3 + np.arange(samples) / rate},
        {
            "carrier_frequency": 5.3e9,
            "chirp_rate": 1.5e12,
            "pulse_duration": 2e-5,
            "scene_centre": [0, 9e5, 0],
        },
    )
    with tempfile.TemporaryDirectory() as store, start_local(2, 700_000_000) as client:
        before, peaks, stop = client.run(lambda: psutil.Process().pid), [0], threading.Event()

        def watch():
            while not stop.wait(0.05):
                peaks.extend(
                    psutil.Process(pid).memory_info().rss for pid in before.values() if psutil.pid_exists(pid)
                )

        threading.Thread(target=watch, daemon=True).start()
        started = time.perf_counter()
        sarflow.run("stripmap", echo, store=store, client=client, until="image", report=False)
        stop.set()
        restarted = len(set(before.values()) - set(client.run(lambda: psutil.Process().pid).values()))
    detail = (
        f"{max(peaks) / 1e6:.0f} MB; {restarted} workers restarted; {time.perf_counter() - started:.0f} s"
    )
    yield Ratio(
        "A worker's peak memory, focusing a 4 GiB echo",
        "its limit of 700 MB",
        max(peaks) / 7e8 + restarted,
        0.95,
        detail,
        True,
    )


BENCHMARKS = [tenfold, larger_than_memory]
