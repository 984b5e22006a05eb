"""Trying the conventions that a file does not state, on a small part, to see which focuses best."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from sarflow.pipeline.readers.assemble import assemble
from sarflow.pipeline.readers.binary import FLAT
from sarflow.pipeline.readers.keys import Keys
from sarflow.pipeline.readers.samples import Samples, find_samples
from sarflow.pipeline.readers.screening import Screening
from sarflow.stages.errors import InputError
from sarflow.stages.measure.focus import Focus, measure_focus
from sarflow.stages.prepare.compress import compress

Settings = dict[str, Any]

_MOST_PULSES = 256
_LEAST_PULSES = 8
_MOST_SAMPLES = 2**20
_LEAST_MARGIN = 1.0  # dB; the grid and the scene alone can make a smaller one
_SIGMAS = 4


@dataclass(frozen=True)
class Trial:
    settings: Settings
    focus: Focus


@dataclass(frozen=True)
class Verdict:
    """The trials, best first."""

    trials: list[Trial]
    pulses: int

    def loss(self, trial: Trial) -> float:
        """How much worse than the best a trial focuses (dB)."""
        return self.trials[0].focus.level - trial.focus.level

    @property
    def tied(self) -> list[Trial]:
        """The best, and those that the data cannot tell from it."""
        if not self.trials[0].focus.has_points:  # they then differ only in how much falls on the ground
            return self.trials
        scatter = self.trials[0].focus.scatter
        return [
            trial
            for trial in self.trials
            if self.loss(trial) < max(_LEAST_MARGIN, _SIGMAS * np.hypot(scatter, trial.focus.scatter))
        ]

    def choices(self, trials: list[Trial]) -> dict[str, list[Any]]:
        """The values that each key has in these trials."""
        keys = dict.fromkeys(key for trial in trials for key in trial.settings)
        return {
            key: list(dict.fromkeys(each.settings[key] for each in trials if key in each.settings))
            for key in keys
        }

    @property
    def decided(self) -> dict[str, tuple[Any, float]]:
        """Each key on which the best trials agree: its value, and its lead (dB) over any other."""
        leads = {}
        for key, [value, *others] in self.choices(self.tied).items():
            rivals = [each for each in self.trials if each.settings.get(key, value) != value]
            if rivals and not others:
                leads[key] = value, self.loss(rivals[0])
        return leads

    @property
    def undecided(self) -> dict[str, list[Any]]:
        return {key: values for key, values in self.choices(self.tied).items() if len(values) > 1}


def try_conventions(keys: Keys) -> Verdict | None:
    """None if there is nothing to compare. If no convention makes an echo, the first refusal is raised."""
    trials = []
    refusals = []
    pulses = 0
    for settings in _conventions(keys, find_samples(keys)):
        no_q = {"interleaved": False, "iq_order": None} if settings.get("real_beat") else {}
        options = keys.options.model_copy(update=settings | no_q)
        try:
            part = _small_part(assemble(keys.anew(options)))
        except InputError as error:
            refusals.append(error)
            continue
        pulses = part.sizes["pulse"]
        if pulses >= _LEAST_PULSES and np.isfinite((focus := measure_focus(compress(part))).level):
            trials.append(Trial(settings, focus))
    if not pulses:
        raise refusals[0]
    return Verdict(sorted(trials, key=lambda each: -each.focus.level), pulses) if len(trials) > 1 else None


def _small_part(echo: xr.Dataset) -> xr.Dataset:
    count = echo.sizes["pulse"]
    wanted = int(np.clip(_MOST_SAMPLES // echo["echo"].shape[-1], _LEAST_PULSES, _MOST_PULSES))
    first = max(0, (count - wanted) // 2)
    part = echo.isel(pulse=slice(first, first + wanted), channel=slice(1), missing_dims="ignore").compute()
    Screening(part.sizes["pulse"]).take(part["echo"].values, slice(None))
    return part


def _conventions(keys: Keys, samples: Samples) -> list[Settings]:
    dims = samples.dims or keys.options.dims or ()
    chirps: list[Settings] = [{"chirp": "up"}, {"chirp": "down"}] if "fast_time" in dims else [{}]
    references = _references(keys, dims)
    return [
        reading | chirp | reference
        for reading, chirp, reference in product(_readings(keys, samples, dims), chirps, references)
    ]


def _readings(keys: Keys, samples: Samples, dims: tuple[str, ...]) -> list[Settings]:
    """The ways from stored numbers to complex samples. The order qi is the other phase sign, and no way of its own."""
    options = keys.options
    stored = keys.contents.arrays.get(samples.name)
    is_flat = keys.contents.format == FLAT
    has_real_rows = stored is not None and stored.is_real and not samples.imaginary and "iq" not in dims
    signs: list[Settings] = [{"conjugate": False}, {"conjugate": True}]
    is_stream = (
        is_flat or options.samples is not None
    )  # which would fall into other pulses with a Q than without
    if is_stream and has_real_rows and keys.contents.format == "WAV" and not options.interleaved:
        return [{"real_beat": True}]
    if is_stream and options.real_beat:
        return [{}]
    if not (has_real_rows or (is_flat and not str(options.dtype).startswith("complex"))):
        return signs
    orders = ("qi" if options.iq_order == "qi" else "iq", "iiqq")
    with_q = [{"iq_order": order} | sign for order in orders for sign in signs]
    if is_stream or "frequency" not in dims:
        return with_q
    return [{"real_beat": True}, *({"real_beat": False} | each for each in with_q)]


def _references(keys: Keys, dims: tuple[str, ...]) -> list[Settings]:
    """The likely values of `reference_range`, where it matters and the file does not settle it."""
    given = keys.options.reference_range
    has_track = keys.given("speed", "rail_step") or keys.has("tx_position")
    settled = given is None and (keys.has("start_range") or (keys.labelled and keys.has("reference_range")))
    if "fast_time" in dims or not has_track or settled:
        return [{}]
    own = [given] if given is not None else keys.candidates("reference_range")[:2]
    return [{"reference_range": value} for value in dict.fromkeys([*own, 0.0, "scene_centre"])]
