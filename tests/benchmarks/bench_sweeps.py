"""Sweeps on a local cluster."""

import tempfile
import threading

import xarray as xr
from harness import Ratio, seconds

import sarflow
from sarflow.catalogs.sweep import Sweep
from sarflow.pipeline.cluster import start_local
from sarflow.pipeline.sweeps.trials import Batch

CHEAP = """
recipe = "cheap.toml"
axes.snr_db = [0]
"""
CHEAP_RECIPE = f"""
scene.stage = '{__file__}:cheap_scene'
score = {{ stage = '{__file__}:cheap_score', inputs = ["scene"] }}
"""


class Cheap(sarflow.Parameters):
    seed: int = 0
    snr_db: float = 0


def cheap_scene(parameters: Cheap):
    return xr.Dataset(attrs={"seed": parameters.seed})


@sarflow.stage(reads_truth=True)
def cheap_score(scene):
    return xr.Dataset({"value_error": scene.attrs["seed"] / 2**53})


def sweep_throughput():
    """The sweep pays for its cluster's start and for its store; the loop for neither."""
    settings, trials, looped = {"methods": "refined,paper", "snr_db": 30}, 2500, 300
    planned = Sweep.load("accelerating-mover", settings)

    def loop(count):
        return seconds(
            Batch(0, planned.cells[0], planned.draws, 0, tuple((trial, (0, 1)) for trial in range(count)))
        )

    loop(2)
    before = loop(looped)
    with tempfile.TemporaryDirectory() as store:
        spread = seconds(
            lambda: sarflow.sweep("accelerating-mover", trials, set=settings, store=store, report=False)
        )
    alone = 2 * looped / (before + loop(looped))
    detail = f"{trials / spread:.1f} and {alone:.1f} trials/s; {spread:.0f} s"
    yield Ratio("A sweep on two workers", "a plain loop on one core", trials / spread / alone, 1.6, detail)


def sweep_growth():
    with tempfile.TemporaryDirectory() as folder, start_local(2, None) as client:
        for name, text in (("sweep", CHEAP), ("cheap", CHEAP_RECIPE)):
            with open(f"{folder}/{name}.toml", "w") as file:  # noqa: PTH123
                file.write(text)

        def run(trials, **options):
            return seconds(
                lambda: sarflow.sweep(
                    f"{folder}/sweep.toml",
                    trials,
                    seed=trials,
                    store=folder,
                    client=client,
                    report=False,
                    **options,
                )
            )

        held, stop = [0], threading.Event()

        def watch():
            while not stop.wait(0.05):
                held.append(len(client.cluster.scheduler.tasks))

        run(100)
        threading.Thread(target=watch).start()
        small, large = run(10_000), run(100_000)
        stop.set()
        one_each = run(1000, batch_size=1)
    yield Ratio(
        "100,000 cheap trials",
        "10,000",
        large / small,
        11,
        f"{large:.1f} s, {small:.1f} s; at most {max(held)} tasks held",
        True,
    )
    yield Ratio(
        "A batch of one cheap trial",
        "a trial in a large batch",
        one_each / 1000 / (large / 1e5),
        None,
        f"{one_each:.1f} ms a task",
    )


BENCHMARKS = [sweep_throughput, sweep_growth]
