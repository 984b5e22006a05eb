"""Imaging and the cost of the stages themselves."""

import json
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from estimators import STUDIES
from harness import Ratio, alternate, speed_up
from scenes import in_memory, mover_echo
from scipy import fft

from sarflow.algorithms import entropy
from sarflow.catalogs.sweep import Sweep
from sarflow.pipeline.sweeps.trials import Batch
from sarflow.stages.contract import IN_PLACE
from sarflow.stages.detect.strips import UNCUT
from sarflow.stages.detect.track_search import Search
from sarflow.stages.estimate.gmti.calibration import calibrated
from sarflow.stages.estimate.gmti.clean import clean
from sarflow.stages.estimate.gmti.describe import describe_points
from sarflow.stages.estimate.gmti.movers import MoverParameters
from sarflow.stages.kernels import compression, simulation
from sarflow.stages.measure.bound import root_bound
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.model.motion import QUANTITIES, Movers
from sarflow.stages.model.profiles import Profiles
from sarflow.stages.prepare.compress import compress


def against_fastsar(method, scenes):
    """fastsar fixes its thread count when it loads, so each count gets a process of its own."""
    for threads in (1, 2):
        environment = os.environ | {"OMP_NUM_THREADS": str(threads), "JAX_PLATFORMS": "cpu"}
        command = [
            sys.executable,
            Path(__file__).with_name("against_fastsar.py"),
            str(threads),
            method,
            *scenes,
        ]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert "AssertionError" not in done.stderr, done.stderr
        if done.returncode:
            print(
                f"Backprojection needs SARFLOW_DATA and the extra `benchmark`: {done.stderr[-200:]}",
                file=sys.stderr,
            )
            return
        for line in done.stdout.splitlines():
            yield SimpleNamespace(threads=threads, **json.loads(line))


def over_fastsar(method, peer, run, target, most_error_db):
    """An image that is not accurate enough counts as 0."""
    return Ratio(
        f"Backprojection, `{method}`, {run.scene}, {run.threads} thread(s)",
        f"fastsar, {peer}",
        run.theirs / run.ours if run.error_db < most_error_db else 0,
        target,
        f"{run.ours:.3g} s, {run.theirs:.3g} s; error {run.error_db:.1f} dB",
    )


def backprojection():
    for run in against_fastsar("exact", ["gotcha-512", "gotcha-2048"]):
        yield over_fastsar("exact", "exact linear", run, 1.2, -49)


def fast_backprojection():
    small, large = 1536, 4096
    seconds = {}
    for run in against_fastsar("fast", ["gotcha-512", "gotcha-2048", f"filled-{small}", f"filled-{large}"]):
        seconds[run.scene, run.threads] = run.ours
        yield over_fastsar("fast", "ImageFormer", run, 1.5, -45)
    if seconds:
        growth = seconds[f"filled-{large}", 1] / seconds[f"filled-{small}", 1]
        expected = (large / small) ** 2 * np.log(large) / np.log(small)
        detail = f"{growth:.1f} times; n^2 log n gives {expected:.1f}, and n^3 {(large / small) ** 3:.1f}"
        yield Ratio(
            f"Its time from {small}^2 to {large}^2", "n^2 log n", growth / expected, 1.2, detail, True
        )


def range_compression():
    echo = mover_echo({"pulses": 3000, "samples": 4096}, snr_db=70, still_points=[])[0]
    samples = echo["echo"].values
    middle = abs(compress(echo)["echo"][1500])
    assert abs(middle.idxmax() - 1000) < 5 and 0.7 < middle.max() < 1.2
    np.testing.assert_allclose(fft.ifft(fft.fft(samples)), samples, atol=1e-4)
    yield speed_up(
        "Range compression, 3000 x 4096",
        "scipy's FFT and inverse",
        0.7,
        lambda: compress(echo),
        lambda: fft.ifft(fft.fft(samples)),
        rounds=7,
    )


def trial():
    """The direct side skips every dataset, and reuses the geometry that a trial builds for each stage."""
    planned = Sweep.load("accelerating-mover", {"methods": "refined", "snr_db": 40})
    trials, limits = 20, MoverParameters(max_targets=8)
    batch = Batch(0, planned.cells[0], planned.draws, 0, tuple((index, (0,)) for index in range(trials)))
    echo, scene = mover_echo(snr_db=40, still_points=[])
    profiles, delays = compress(echo), echo["fast_time"].values
    geometry, template, step = Geometry.of(profiles), Profiles.of(profiles), delays[1] - delays[0]
    chirp = echo.attrs["chirp_rate"], echo.attrs["pulse_duration"]

    truth = np.array([0, 15.0, 10, 3.1])

    def direct():
        found = []
        for seed in range(trials):
            model, samples = (
                Movers(geometry, template.wavenumber, 50.0),
                np.zeros(echo["echo"].shape, np.complex64),
            )
            ranges = model.ranges(model.states(truth[None])[0])[0]
            simulation.add_chirps(
                samples, ranges, np.ones(ranges.shape, complex), delays[0], step, 2e9, *chirp
            )
            simulation.add_noise(samples[None], np.arange(len(samples)), scene.attrs["noise_variance"], seed)
            data = Profiles(
                compression.apply_filter(
                    samples, compression.matched_filter(len(delays), 1 / step, *chirp)[0]
                ),
                *list(vars(template).values())[1:11],
            )
            points, residual, _ = clean(
                profiles, data, Search.plan(data, model, limits), UNCUT, limits, IN_PLACE
            )
            [(target, _)] = describe_points(points, model, residual, residual.noise_power)
            scene_fit = calibrated(lambda _, one=target: [one], geometry, limits.tolerance, fewest=1)
            [row] = scene_fit.point_rows()
            bounds = root_bound(
                data,
                scene,
                model,
                truth,
                np.ones(1),
                lambda batch, model=model: model.quantities(model.states(batch)),
            )
            found.append((row, bounds))
        return found

    model = Movers(geometry, template.wavenumber, 50.0)
    expected = model.quantities(model.states(truth[None]))[0, 0]
    for row, bounds in direct():
        errors = np.array([row[name] for name in QUANTITIES]) - expected
        assert not (np.abs(errors) > 5 * bounds.ravel() + 1e-6).any(), errors
    STUDIES[0].check("refined", batch().records[0])
    yield speed_up(
        "20 trials through the stages", "the same kernels called directly", 0.85, batch, direct, rounds=21
    )


def squint():
    done = in_memory("squint-autofocus", {}, "echo")
    samples = done["echo"]["echo"].values
    images = {}
    for method, most in (("none", 30), ("refined", 120)):

        def image(method=method):
            steps = in_memory("squint-autofocus", {"autofocus.method": method}, "image", given=done)
            images[method] = steps["image"]["image"].values

        ours, unit = alternate(image, lambda: [fft.ifft2(fft.fft2(samples)) for _ in range(5)], rounds=1)
        work = f"Squint chain at full size, autofocus `{method}`"
        yield Ratio(
            work,
            "one 2-D FFT and inverse of its echo",
            5 * ours / unit,
            most,
            f"{ours:.3g} s, {unit / 5:.3g} s",
            True,
        )
    assert entropy(images.pop("refined")) < entropy(images.pop("none")) - 0.3
    tracemalloc.start()
    image()
    yield Ratio(
        "Its peak of allocated memory",
        "1 GB",
        (tracemalloc.get_traced_memory()[1] + samples.nbytes) / 1e9,
        2,
        "",
        True,
    )
    tracemalloc.stop()


BENCHMARKS = [backprojection, fast_backprojection, range_compression, trial, squint]
