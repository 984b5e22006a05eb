"""CLEAN on one worker and on two."""

import tempfile

from harness import speed_up

import sarflow
from sarflow.pipeline.cluster import start_local

FIFTY_MOVERS = {
    "scene.movers": [],
    "scene.random_movers": 50,
    "radar.slant_range": 2000,
    "radar.swath": 2000,
}
X_BAND = {"radar.carrier_frequency": 9.6e9, "radar.prf": 1200, "radar.pulses": 1440}


def clean_on_two_workers():
    with tempfile.TemporaryDirectory() as store, start_local(1, None) as one, start_local(2, None) as two:
        for band, changes in (("2 GHz", {}), ("9.6 GHz", X_BAND)):

            def on(client, settings=FIFTY_MOVERS | changes):
                options = {"rerun_from": "estimate", "until": "estimate", "report": False}
                return lambda: sarflow.run("multi-mover", set=settings, store=store, client=client, **options)

            on(one)()
            yield speed_up(
                f"CLEAN of 50 movers at {band} on two workers", "one worker", 1.5, on(two), on(one), rounds=2
            )


BENCHMARKS = [clean_on_two_workers]
