"""A ground target's row of the estimates: its values, its flags, and whether it stands still."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.estimates import STOPPED, estimates_dataset, strongest_first
from sarflow.stages.kernels.detection import explained_at_rest
from sarflow.stages.labels import note
from sarflow.stages.model.clutter_spectrum import ClutterSpectrum, clutter_note, clutter_remedy, middle_window
from sarflow.stages.model.motion import QUANTITIES, GroundModel

_SUFFIXES = ("", "_std", "_systematic")
VARIABLES = (*(name + suffix for name in QUANTITIES for suffix in _SUFFIXES), "misfit")
STEADY_VARIABLES = tuple(name for name in VARIABLES if not name.startswith("radial_acceleration"))
FROM_CURVATURE = ("along_track_velocity", "radial_acceleration")  # only the cubic phase parts them

STILL = "still: its echo is that of a point at rest"
OUTSIDE_BEAM = "a still point outside the Doppler band of the PRF would give the same echo"
INSEPARABLE = "along-track velocity and radial acceleration cannot be separated"
UNDETERMINED = "the along-track velocity is not determined"
AMBIGUOUS = "the Doppler ambiguity is not resolved: the range walk is too small"
UNRESOLVED = "a neighbour has nearly the same echo, so the two may be one, or cancel each other"
MAY_BE_GROUND = "it lies among bright clutter of the same Doppler, and may be part of it"
UNCANCELLED = "it lies in clutter that this method does not cancel, so its errors may be too small"
MIRRORED = "an along-track velocity faster than the platform's fits as well"

Row = dict[str, Any]


def clean_estimates(
    profiles: xr.Dataset, rows: list[Row], energies: Sequence[NDArray], max_targets: int, names: Sequence[str]
) -> xr.Dataset:
    """The estimates, with the energy left after each pass of CLEAN, and a note if it stopped early.

    `rows` are strongest first, and `energies` holds each strip's.
    """
    passes = max(map(len, energies))
    energy = np.sum([np.pad(each, (0, passes - len(each)), "edge") for each in energies], axis=0)
    energy += np.finfo(float).tiny
    rows = rows[:max_targets]
    extra: dict[str, tuple] = {"residual_energy": ("clean_pass", 10 * np.log10(energy / energy[0]))}
    if any(len(row.get("scatterer_x", ())) > 1 for row in rows):
        extra |= scatterer_variables(profiles, rows)
    estimates = estimates_dataset(
        profiles, rows, names, extra, residual_energy=("dB", "energy left after each pass")
    )
    return note(estimates, *stopped_by_count(len(rows), max_targets, "points"))


def stopped_by_count(count: int, max_targets: int, kind: str) -> list[str]:
    """The note for a full list. Whoever asks for one target wants the strongest, and needs none."""
    if count >= max_targets > 1:
        return [f"{STOPPED} at {max_targets} {kind}. Raise 'max_targets' to look for more."]
    return []


def stopped_by_clutter(profiles: xr.Dataset, key: str) -> str:
    return (
        f"{STOPPED} at the brightest ground: the scene is clutter-limited, and weaker movers are not sought. "
        f"Raise '{key}' to go on. {clutter_remedy(profiles)}"
    )


def marked_if_cluttered(estimates: xr.Dataset, profiles: xr.Dataset) -> xr.Dataset:
    """For an estimator that assumes white noise: a note, and a flag on every row, if dense ground fills the echo."""
    notes = clutter_note(profiles, ClutterSpectrum.of(middle_window(profiles)).ratio)
    if notes:
        flags = estimates["flag"].values
        flags[:] = ["; ".join(filter(None, [each, UNCANCELLED])) for each in flags]
    return note(estimates, *notes)


def scatterer_variables(profiles: xr.Dataset, rows: list[Row]) -> dict[str, tuple]:
    """The points of all these rows, on the dimension `scatterer`."""
    if not rows:
        return {}
    ordered, pulses = strongest_first(rows), profiles.variables["echo"]
    variables: dict[str, tuple] = {
        name: ("scatterer", np.concatenate([row[name] for row in ordered]))
        for name in ("scatterer_x", "scatterer_y", "scatterer_amplitude")
    }
    counts = [len(row["scatterer_x"]) for row in ordered]
    histories = np.concatenate([row["scatterer_history"] for row in ordered]).reshape(-1, *pulses.shape[:-1])
    variables["scatterer_target"] = ("scatterer", np.repeat(np.arange(len(rows)), counts))
    variables["scatterer_history"] = (("scatterer", *pulses.dims[:-1]), histories)
    return variables


def add_flag(row: Row, reason: str) -> None:
    row["flag"] = "; ".join(filter(None, [row.get("flag"), reason]))


def withhold(row: Row, *names: str, reason: str = "") -> None:
    """Make these values and their errors NaN, and flag the reason."""
    row.update({name + suffix: np.nan for name in names for suffix in _SUFFIXES})
    add_flag(row, reason)


def is_at_rest(row: Row) -> bool:
    """Whether the velocity of a target whose place is known is zero, within its errors."""
    names = ("along_track_velocity", "radial_velocity")
    return explained_at_rest(sum((row[name] / row[f"{name}_std"]) ** 2 for name in names) / 2)


def mark_doubts(
    row: Row, model: GroundModel, *, accelerating: bool, ambiguous: bool, rivalled: bool = False
) -> None:
    """Withhold what the data do not determine."""
    speed = row["along_track_velocity"]
    # The curvature of range gives the square of the relative speed, whose error must not reach to zero.
    precise = row["along_track_velocity_std"] < min(model.max_speed, model.mirror_speed - speed) / 2
    if rivalled or abs(speed) >= 2 * model.max_speed or not precise:
        withhold(row, *FROM_CURVATURE, reason=INSEPARABLE if accelerating else UNDETERMINED)
    elif 2 * model.mirror_speed - speed < model.max_speed:
        add_flag(row, MIRRORED)
    if ambiguous:
        withhold(row, "radial_velocity", "cross_track_velocity", "range_rate", reason=AMBIGUOUS)
        if accelerating:
            withhold(row, *FROM_CURVATURE)
