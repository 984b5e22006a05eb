"""Echoes of 2 GiB, with an error in the track, through autofocus to their images in bounded memory."""

import tempfile
from pathlib import Path

import numpy as np
from harness import Ratio
from memory import run_measured
from scenes import in_memory

from sarflow.stages.image.squint import Azimuth
from sarflow.stages.kernels.autofocus import detrended
from sarflow.stages.kernels.quality import point_response
from sarflow.stages.kernels.signal import row_blocks, upsample
from sarflow.stages.simulate.echoes import simulate

SIZE = {"radar.pulses": 16_384, "radar.samples": 16_384}
PLACE = (150, 300)  # m from the scene centre, so that autofocus has to find the targets
SPOTLIGHT = SIZE | {
    "radar.slant_range": 20e3,
    "radar.height": 8e3,
    "radar.speed": 200,
    "radar.prf": 3000,
    "scene.extent": 60,
    "scene.snr_db": 60,
}
SQUINT = SIZE | {
    "radar.slant_range": 100e3,
    "radar.height": 10e3,
    "radar.speed": 250,
    "radar.acceleration": [0.44, 0.22, -0.36],
    "radar.prf": 2000,
    "scene.content": "grid",
}
FINE = 16


def focus_at(image, place, reach=24):
    """The peak near a place: its distance (m), its amplitude, and its highest sidelobe along rows (dB)."""
    axes = [image[dim].values for dim in image.dims]
    middles = [int(np.abs(axis - each).argmin()) for axis, each in zip(axes, place, strict=True)]
    chip = image[tuple(slice(each - reach, each + reach) for each in middles)].values
    for _ in axes:
        carrier = np.angle(np.vdot(chip[:, :-1], chip[:, 1:]))
        chip = upsample(chip * np.exp(-1j * carrier * np.arange(2 * reach)), FINE * 2 * reach).T
    peak = np.unravel_index(np.abs(chip).argmax(), chip.shape)
    found = [
        axis[middle - reach] + (axis[1] - axis[0]) * index / FINE
        for axis, middle, index in zip(axes, middles, peak, strict=True)
    ]
    return np.hypot(*np.subtract(found, place)), abs(chip[peak]), point_response(chip[peak[0]]).pslr


def judged(recipe, image, places, amplitudes, resolution):
    distances, peaks, sidelobes = np.transpose([focus_at(image, place) for place in places])
    work = f"`{recipe}`, the worst of {len(places)} targets"
    share = distances.max() / resolution
    yield Ratio(f"{work}: error in place", "a range cell", share, 1, f"{distances.max():.3f} m", at_most=True)
    yield Ratio(f"{work}: peak", "its amplitude", (peaks / amplitudes).min(), 0.85)
    level = 10 ** (sidelobes.max() / 20)
    yield Ratio(f"{work}: sidelobe", "its peak", level, 0.3, f"{sidelobes.max():.1f} dB", at_most=True)


def write_swaying_echo(path):
    """The spotlight scene at PLACE, from a track that sways by centimetres. Returns the scene."""
    radar, scene = (in_memory("spotlight", SPOTLIGHT, "scene")[name] for name in ("radar", "scene"))
    scene["position"] = scene["position"] + np.array([*PLACE, 0])
    time = np.linspace(-1, 1, radar.sizes["pulse"])
    sway = np.array([0 * time, 0.04 * time**2 + 0.005 * np.sin(9 * time), 0.02 * time**3])
    scene["track_error"] = (("xyz", "pulse"), detrended(sway, np.ones(len(time))))
    for pulses in row_blocks(len(time), 512):
        block = simulate(radar.isel(pulse=pulses), scene.isel(pulse=pulses))
        where = {"append_dim": "pulse"} if pulses.start else {"encoding": {"echo": {"chunks": (128, 4096)}}}
        block.to_zarr(path, zarr_format=2, **where)
    return scene


def large_spotlight():
    with tempfile.TemporaryDirectory() as folder:
        echo = Path(folder, "echo.zarr")
        scene = write_swaying_echo(echo)
        reflectors = scene["position"].values[:4]
        settings = {
            "autofocus.method": "refined",
            "image.centre": reflectors.mean(axis=0).tolist(),
            "image.size": 512,
            "image.spacing": 0.15,
            "image.window": "none",
        }
        usage = run_measured("spotlight", Path(folder, "store"), echo=echo, settings=settings)
        yield usage.ratio("`spotlight` with autofocus on a 2 GiB echo")
        amplitudes = np.abs(scene["amplitude"].values[:4])
        yield from judged(
            "spotlight", usage.results["image"]["image"], reflectors[:, 1::-1], amplitudes, 0.25
        )


def large_fast_image():
    """A scene that fills a grid of 4096^2."""
    settings = {"radar.pulses": 4096, "radar.samples": 4096, "radar.prf": 1300, "scene.extent": 700}
    settings |= {"image.method": "fast", "image.size": 4096, "image.spacing": 0.2, "image.window": "none"}
    with tempfile.TemporaryDirectory() as store:
        usage = run_measured("spotlight", store, settings=settings, until="image")
        yield usage.ratio("`spotlight` with image.method=fast, 4096^2")
        scene = usage.results["scene"].isel(scatterer=slice(4))
        places = scene["position"].values[:, 1::-1]
        yield from judged(
            "spotlight", usage.results["image"]["image"], places, np.abs(scene["amplitude"].values), 0.25
        )


def large_squint():
    with tempfile.TemporaryDirectory() as store:
        usage = run_measured("squint-autofocus", store, settings=SQUINT)
        yield usage.ratio("`squint-autofocus` on a 2 GiB echo")
        results = usage.results
        image = results["image"]["image"]
        design = Azimuth.of(results["filters"], results["flight"])
        flight = design.flight
        ranges, dopplers = flight.range_and_doppler(results["scene"]["position"].values).T
        ranges -= flight.range_and_doppler(flight.centre)[0]
        dopplers -= flight.line_doppler(ranges)
        frequencies = np.polynomial.polynomial.polyval(
            dopplers, design.filters(ranges).placement.T, tensor=False
        )
        places = np.column_stack([ranges, np.interp(frequencies, design.frequencies, image["cross_range"])])
        yield from judged("squint-autofocus", image, places, 1.0, 0.5)


BENCHMARKS = [large_spotlight, large_fast_image, large_squint]
