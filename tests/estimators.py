"""Seeded trials of each estimator, in this process, and what its errors must be beside the Cramer-Rao bound."""

from typing import NamedTuple

import numpy as np

from sarflow.catalogs.sweep import Sweep
from sarflow.pipeline.sweeps.trials import Batch

_STANDARD_ERRORS = 3  # of an RMSE over so few trials
_WRONG = 5  # whole uncertainties
_ROUNDING = 1e-6


class Study(NamedTuple):
    sweep: str
    settings: dict
    trials: int
    # For each method, the outputs whose RMSE is known to be so many times the root bound. All others are on it.
    factors: dict

    def planned(self, methods=None, **settings):
        return Sweep.load(self.sweep, self.settings | settings | {"methods": list(methods or self.factors)})

    def check(self, method, records):
        """Every trial finds its targets and no others, and every output is as near the truth as it should be."""
        assert {each["status"] for each in records} == {"ok"}, (method, [each["message"] for each in records])
        values = {name: np.array([each["values"][name] for each in records]) for name in records[0]["values"]}
        assert not values["false_targets"].any(), method
        errors = {
            name.removesuffix("_error"): each
            for name, each in values.items()
            if name.endswith("_error") and not np.isnan(each).all()
        }
        assert len(errors) >= 3 and errors.keys() >= self.factors[method].keys(), (method, list(errors))
        for name, error in errors.items():
            bound = values.get(f"{name}_bound", np.zeros(1))
            if (bound > 0).all():
                ratio = np.sqrt(np.mean((error / bound) ** 2))
                allowance = _STANDARD_ERRORS / np.sqrt(2 * error.size)
                most = self.factors[method].get(name, 1) * (1 + allowance)
                assert 1 - allowance < ratio < most, (method, name, ratio)
            else:  # the model holds it fixed
                whole = np.hypot(*np.nan_to_num([values[f"{name}_std"], values[f"{name}_systematic"]]))
                assert (np.abs(error) <= _WRONG * whole + _ROUNDING).all(), (method, name)


# The papers' radial velocity comes from a range walk, and not from the phase.
_BY_WALK = {"radial_velocity": 20, "cross_track_velocity": 20}
_ONE_CHANNEL = _BY_WALK | dict.fromkeys(("along_track_velocity", "doppler_rate"), 1.75)
_ROTATION = ("acceleration_ratio", "angular_velocity", "angular_acceleration")
STUDIES = [
    Study(
        "accelerating-mover",
        {"snr_db": 50},
        24,
        {
            "refined": {},
            "paper": {"radial_velocity": 130, "along_track_velocity": 1.75, "radial_acceleration": 1.75},
            "frft": {"radial_velocity": 130, "along_track_velocity": 58},
        },
    ),
    Study(
        "multi-mover",
        {"snr_db": 60},
        4,
        {
            "refined": {},
            "paper": {
                "slant_range": 8.5,
                "radial_velocity": 1000,
                "along_track_velocity": 1.9,
                "radial_acceleration": 1.9,
            },
        },
    ),
    Study("bistatic-ship", {"snr_db": 30}, 24, {"refined": {}, "paper": {}}),
    Study(
        "distributed-sar",
        {"snr_db": 15, "scene.along_track_velocity": 30},
        16,
        {
            "refined": {},
            "paper": _BY_WALK | dict.fromkeys(("along_track_velocity", "doppler_rate"), 62),
            "matched-filter": _ONE_CHANNEL,
            "frft": _ONE_CHANNEL,
        },
    ),
    Study(
        "rotating-isar",
        {"snr_db": 0},
        10,
        {
            "refined": dict.fromkeys(_ROTATION, 1.4),
            "scatterers": {},
            "paper": dict(zip(_ROTATION, (12, 2.9, 4.1), strict=True)),
        },
    ),
]


def run_trials(planned, count):
    """Each method's records, on the same echoes."""
    methods = tuple(range(len(planned.methods)))
    [cell] = planned.cells
    outcome = Batch(0, cell, planned.draws, 0, tuple((trial, methods) for trial in range(count)))()
    return {name: outcome.records[index] for index, name in enumerate(planned.methods)}
