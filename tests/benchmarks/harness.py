"""Measuring two things side by side."""

import time
from typing import NamedTuple

import numpy as np


class Ratio(NamedTuple):
    work: str
    against: str
    value: float
    target: float | None  # the least that is wanted, or with `at_most` the most
    detail: str = ""
    at_most: bool = False

    @property
    def holds(self):
        return self.target is None or (
            self.value <= self.target if self.at_most else self.value >= self.target
        )


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def alternate(ours, theirs, rounds=3, repeats=1):
    """The median wall times of both, after one call of ours to compile. Ours runs `repeats` times a round."""
    ours()
    times = [(seconds(theirs), np.median([seconds(ours) for _ in range(repeats)])) for _ in range(rounds)]
    their_time, our_time = np.median(times, axis=0)
    return our_time, their_time


def speed_up(work, against, target, ours, theirs, **options):
    our_time, their_time = alternate(ours, theirs, **options)
    return Ratio(
        work, against, their_time / our_time, target, f"{1e3 * our_time:.4g} ms, {1e3 * their_time:.4g} ms"
    )
