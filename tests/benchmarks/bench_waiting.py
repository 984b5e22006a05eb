"""What a user waits for at the command line, against the release: a first run, a cached one and a changed window."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import Ratio

from sarflow.pipeline.cluster import WORKER_ENVIRONMENT

RELEASE = "10c9ca1"
ROOT = Path(__file__).parents[2]
ROUNDS = int(os.environ.get("SARFLOW_ROUNDS", "3"))
# Each has the options that follow `sarflow run accelerating-mover`, and the most of the release's time that is wanted.
WAITS = {
    "The first run, with nothing compiled": ([], 0.5),
    "The same again, all cached": ([], 0.4),
    "The same with another window": (["--set", "image.window=none"], 0.35),
}


def released(folder):
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def timed(checkout, folder, options):
    """The wall time and the CPU time of one command, in a user's own environment."""
    environment = {key: value for key, value in os.environ.items() if key not in WORKER_ENVIRONMENT}
    environment |= {"PYTHONPATH": str(checkout / "deploy/src"), "NUMBA_CACHE_DIR": str(folder / "kernels")}
    command = [sys.executable, "-m", "sarflow", "run", "accelerating-mover", "--store", "store", *options]
    before = os.times()
    started = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=True)
    wall = time.perf_counter() - started
    after = os.times()
    if "--dry-run" not in options:
        [report] = [line.split()[1] for line in done.stdout.splitlines() if line.startswith("report:")]
        assert "radial_velocity" in done.stdout and Path(report).read_text().count("<img") >= 10
    return wall, after.children_user + after.children_system - before.children_user - before.children_system


def waiting():
    with tempfile.TemporaryDirectory() as name:
        checkouts = ROOT, released(Path(name, "release"))
        for checkout in checkouts:  # an installation has its bytecode
            folders = [checkout / each for each in ("stages", "catalogs", "pipeline", "deploy/src")]
            subprocess.run([sys.executable, "-m", "compileall", "-q", *folders], check=True)
            timed(checkout, Path(name), ["--dry-run"])
        times = np.empty((ROUNDS, len(WAITS), len(checkouts), 2))
        for turn in range(ROUNDS):
            folders = [Path(tempfile.mkdtemp(dir=name)) for _ in checkouts]
            for index, (options, _) in enumerate(WAITS.values()):
                times[turn, index] = [timed(*each, options) for each in zip(checkouts, folders, strict=True)]
    for (work, (_, most)), (ours, theirs) in zip(WAITS.items(), np.median(times, axis=0), strict=True):
        detail = f"{ours[0]:.2f} s, {theirs[0]:.2f} s; of CPU, {ours[1]:.2f} s, {theirs[1]:.2f} s"
        yield Ratio(work, f"the release's time ({RELEASE})", ours[0] / theirs[0], most, detail, at_most=True)


BENCHMARKS = [waiting]
