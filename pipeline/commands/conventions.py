"""What `sarflow inspect` says of the conventions that it tried."""

import shlex
from typing import Any

from sarflow.pipeline.readers.keys import Keys
from sarflow.pipeline.readers.trials import Verdict, try_conventions
from sarflow.pipeline.tables import Table
from sarflow.pipeline.terminal import Screen

_OTHER_SIGNS = {
    "conjugate": "The wrong one turns the image by 180 degrees, and reverses velocities: check against a known "
    "target. iq_order=qi has the same effect.",
    "chirp": "Each direction focuses with one phase sign, as the table shows.",
    "reference_range": "It is 0 if ranges count from the antenna.",
    "iq_order": "TI's capture cards write iiqq.",
    "real_beat": "It is true if the radar has one mixer.",
}


def show_conventions(screen: Screen, keys: Keys) -> dict[str, Any] | None:
    """Print which conventions focus best, and return the same as plain data."""
    if (verdict := try_conventions(keys)) is None:
        return None
    screen.line()
    screen.table(_table(verdict))
    for key, (value, lead) in verdict.decided.items():
        screen.line(f"{key}={_written(value)} focuses best, by {lead:.1f} dB.")
    for key, values in verdict.undecided.items():
        screen.line(f"The data cannot tell {key}={' from '.join(map(_written, values))}. {_OTHER_SIGNS[key]}")
    best = {key: value for key, (value, _) in verdict.decided.items()}
    agreed = {key: values[0] for key, values in verdict.choices(verdict.tied).items() if len(values) == 1}
    if changes := {key: value for key, value in agreed.items() if value != _present(keys, key)}:
        settings = (shlex.quote(f"input.{key}={_written(value)}") for key, value in changes.items())
        screen.line(f"Run it with: --set {' --set '.join(settings)}")
    return {
        "best": best,
        "undecided": verdict.undecided,
        "trials": [
            {"keys": each.settings, "loss_db": round(verdict.loss(each), 2)} for each in verdict.trials
        ],
    }


def _present(keys: Keys, key: str) -> Any:
    if key == "chirp" and not keys.given("chirp") and keys.has("chirp_rate"):
        return "up" if keys.value("chirp_rate") > 0 else "down"
    return getattr(keys.options, key)


def _table(verdict: Verdict) -> Table:
    keys = list(verdict.choices(verdict.trials))
    rows = [
        [
            *(_written(trial.settings.get(key, "")) for key in keys),
            f"{verdict.loss(trial):.1f}",
            "as good as any" if trial in verdict.tied else "",
        ]
        for trial in verdict.trials
    ]
    return Table(f"Focus of the middle {verdict.pulses} pulses", [*keys, "loss (dB)", ""], rows)


def _written(value: Any) -> str:
    """As it would be typed."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)
