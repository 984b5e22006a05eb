"""The `refined` estimate of a target's rotation: the focus that makes its polar-format image sharpest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.contract import Parameters, stage
from sarflow.stages.estimate.isar.angles import given_rates, known_focus
from sarflow.stages.estimate.isar.checks import Check, check_focus, is_blurred, still_share
from sarflow.stages.estimate.isar.focus import (
    RotationLimits,
    bright_points,
    climb_focus,
    image_entropy,
    is_worth_more_terms,
    rate_slope_only,
    sharpest_focus,
    snr_db,
)
from sarflow.stages.estimate.isar.points import ORDERS, Points
from sarflow.stages.estimate.misfit import NOTICED
from sarflow.stages.estimates import BLURRED, estimates_dataset
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.polar import (
    ANGLE_SQUARED,
    RANGE_CURVATURE,
    RATE_SLOPE,
    Sharpness,
)
from sarflow.stages.labels import note
from sarflow.stages.model.likelihood import differentiate
from sarflow.stages.model.turning import SMALL_TARGET, Turning, stands_out
from sarflow.stages.quantities import Angle

NAMES = ("angular_velocity", "angular_acceleration", "acceleration_ratio", "rotation_centre")
_SUFFIXES = ("", "_std", "_systematic")
_VARIABLES = (*(name + suffix for name in NAMES for suffix in _SUFFIXES), "misfit")
UNSCALED = "the echo holds too little range curvature to give the rate of turn, so cross-range has no scale in metres"
CORRECTED = (
    "The echo's range does not migrate as its Doppler says, so it is imaged as already corrected for that."
)

STILL_BACKGROUND = "a still background outweighs the target"
KNOWN = "The angles are given, so the rotation is not estimated."

_SIGNIFICANT = 2.5  # standard errors by which the square of the angle must exceed 0
_BEYOND_DOUBT = 12.0  # the same, for a focus that needs no second opinion
_LEAST_CURVATURE = 0.3  # rad over the target: below it, what the model leaves out can pass for curvature
_MANY_POINTS = 10


class RotationTolerances(Parameters):
    phase: Angle = Field(0.01, ge=0, le=100)
    """Rms phase (rad) by which the points may depart from one rigid turn, unseen. 0 removes its share."""


class RotationSearch(RotationLimits):
    tolerance: RotationTolerances = RotationTolerances()
    """A table of `phase`: what the echo cannot show."""


@dataclass(frozen=True, kw_only=True)
class Rotation:
    """A focus of `kernels.polar` for a whole echo, and what is known of it."""

    echo: Turning
    focus: NDArray
    covariance: NDArray
    migrates: bool
    snr_db: float
    depth: float  # m: the target's rms extent in range
    check: Check | None = None
    tolerance: float = 0.0  # rad

    def quantities(self, focus: NDArray) -> NDArray:
        """(n, 4) to the values (n, 4) that NAMES lists, at slow time 0."""
        rate_slope = focus[:, RATE_SLOPE]
        angle_squared = focus[:, ANGLE_SQUARED]
        range_curvature = focus[:, RANGE_CURVATURE]
        angle_squared = angle_squared * np.sign(angle_squared.real) + 1e-30
        at_start = 1 - rate_slope * self.echo.mid_time / self.echo.duration
        rate = np.sqrt(angle_squared) / self.echo.duration * at_start
        ratio = rate_slope / self.echo.duration / at_start
        return np.stack(
            [rate, rate * ratio, ratio, self.echo.middle + range_curvature / angle_squared], axis=-1
        )

    @property
    def significance(self) -> float:
        return float(
            self.focus[ANGLE_SQUARED] / max(np.sqrt(self.covariance[ANGLE_SQUARED, ANGLE_SQUARED]), 1e-300)
        )

    @property
    def curved(self) -> bool:
        """Whether the range curvature gives a rate, if the model holds."""
        curvature = self.echo.wavenumbers.mean() * 2 * self.depth * self.focus[ANGLE_SQUARED] / 8
        return bool(self.significance > _SIGNIFICANT and curvature > _LEAST_CURVATURE)

    @property
    def scaled(self) -> bool:
        widening = np.linalg.norm(self.check.widening[ANGLE_SQUARED]) if self.check else 0.0
        # The sharpest focus of a blurred image may lie anywhere, however narrow its peak.
        return self.curved and not self.blurred and bool(self.focus[ANGLE_SQUARED] > widening)

    @property
    def blurred(self) -> bool:
        return self.check is not None and BLURRED in self.check.causes

    @property
    def fits(self) -> bool:
        """Whether it gives a rate, and its test has nothing against that."""
        return bool(self.scaled and self.check and not self.check.causes and self.check.misfit <= NOTICED)

    def checked(self, peak: Sharpness, limits: RotationLimits) -> "Rotation":
        # A caller may give limits alone.
        tolerance = getattr(limits, "tolerance", RotationTolerances()).phase
        return replace(self, check=check_focus(self.echo, peak, self.covariance), tolerance=tolerance)

    def flags(self) -> list[str]:
        """What was seen, if anything is withheld or in doubt."""
        if self.check is None:
            return [] if self.scaled else [UNSCALED]
        causes = list(self.check.causes)
        if (causes or not self.scaled) and still_share(self.echo):
            return [STILL_BACKGROUND]
        if causes or self.scaled:
            return causes
        return [self.check.suspect if self.curved or self.check.misfit > NOTICED else UNSCALED]

    def row(self) -> dict[str, Any]:
        values, slopes = differentiate(self.quantities, self.focus)
        columns = {"": values, "_std": np.sqrt(np.abs(((slopes @ self.covariance) * slopes).sum(axis=-1)))}
        row: dict[str, Any] = {"snr_db": self.snr_db, "flag": "; ".join(self.flags())}
        if self.check:
            columns["_std"] = np.hypot(columns["_std"], np.linalg.norm(slopes @ self.check.widening, axis=-1))
            unseen = min(self.tolerance, self.check.unseen)
            columns["_systematic"] = unseen * np.linalg.norm(slopes @ self.check.plane, axis=-1)
            row["misfit"] = self.check.misfit
        for index, name in enumerate(NAMES):
            if self.scaled or (name == "acceleration_ratio" and not self.blurred):
                row |= {name + suffix: column[index] for suffix, column in columns.items()}
        return row


def rotation_dataset(
    profiles: xr.Dataset,
    found: Rotation | None,
    extra: Mapping[str, tuple] | None = None,
    *,
    errors: bool = True,
    **labels: tuple[str, str],
) -> xr.Dataset:
    """The estimates of one turning target, or of none, with the `focus` that imaging applies."""
    estimates = _dataset(
        profiles,
        [found.row() | {"focus": found.focus, "migrates": found.migrates}] if found else [],
        _VARIABLES if errors else NAMES,
        extra,
        **labels,
    )
    if found and errors and not found.migrates and not still_share(found.echo):
        note(estimates, CORRECTED)
    return note(estimates, *_notes(found.echo)) if found else estimates


def known_rotation(profiles: xr.Dataset) -> xr.Dataset:
    """The estimates of a target whose angles are given."""
    echo = Turning.of(profiles)
    if echo.live.sum() < ORDERS:
        return rotation_dataset(profiles, None)
    peak, moved = known_focus(echo)
    if not stands_out(peak.power, echo):
        return note(rotation_dataset(profiles, None), KNOWN)
    centre = echo.middle + peak.focus[RANGE_CURVATURE] / peak.focus[ANGLE_SQUARED]
    rates = given_rates(profiles)
    row: dict[str, Any] = rates | {name + suffix: 0.0 for name in rates for suffix in _SUFFIXES[1:]}
    row |= {"rotation_centre": centre, "snr_db": snr_db(peak), "focus": peak.focus, "migrates": True}
    flag = BLURRED if is_blurred(peak, Points.of(peak)) else ""
    estimates = note(_dataset(profiles, [row | {"flag": flag}], _VARIABLES), KNOWN, *_notes(echo))
    if moved:
        note(
            estimates,
            f"The image is clearly sharper about a centre of rotation at {centre:.6g} m, so that is used.",
        )
    if not rates:
        note(estimates, "The pulses have no times, so there is no rate. For one, set input.prf.")
    return estimates


def _dataset(
    profiles: xr.Dataset,
    rows: list[dict[str, Any]],
    names: Sequence[str],
    extra: Mapping[str, tuple] | None = None,
    **labels: tuple[str, str],
) -> xr.Dataset:
    """With the translation that was taken out of the profiles, if any was."""
    translation = {
        name + suffix: profiles[name + suffix].item()
        for name in ("radial_velocity", "radial_acceleration")
        for suffix in _SUFFIXES
        if name + suffix in profiles
    }
    variables = {
        "focus": (("target", "term"), np.reshape([row["focus"] for row in rows], (-1, 4))),
        "migrates": ("target", np.array([row["migrates"] for row in rows], bool)),
    }
    return estimates_dataset(
        profiles,
        [row | translation for row in rows],
        [*names, *translation],
        variables | dict(extra or {}),
        focus=("1", "rate slope, squared angle, range curvature and walk of the polar format"),
        migrates=("1", "range migration is corrected in imaging"),
        **labels,
    )


def _notes(echo: Turning) -> list[str]:
    notes = list(echo.notes)
    if share := still_share(echo):
        notes.append(
            f"{share:.0%} of the echo's power is the same on every pulse. If that is a still background, "
            "set background.method=mean."
        )
    return notes


@stage(needs_whole=SMALL_TARGET)
def fit_rotation(profiles: xr.Dataset, parameters: RotationSearch) -> xr.Dataset:
    """Estimate the rotation that maximises sum |image|^4 of the polar-format image.

    A point at cross-range x and range y from the centre of rotation is at x sin(angle) + y cos(angle), with
    angle = angular_velocity t + angular_acceleration t^2 / 2 for any size of angle. The centre's range is
    unknown, and each frequency of a stepped burst has its own time. The rate's sign cannot be seen.
    With `aspect_angle`, nothing is estimated. It needs the target's echo whole.

    Returns `estimates` on `target` at slow time 0 (rad/s, rad/s^2, 1/s, m), each with its standard and its
    systematic error; `misfit`; and the translation that `remove_translation` took out.
    """
    if "aspect_angle" in profiles:
        return known_rotation(profiles)
    return rotation_dataset(profiles, find_rotation(Turning.of(profiles), parameters))


def find_rotation(echo: Turning, limits: RotationLimits) -> Rotation | None:
    """The sharpest focus, with the test of its model; None if no target stands out."""
    if echo.live.sum() < ORDERS:
        return None
    peak = sharpest_focus(echo, limits)
    if not stands_out(peak.power, echo):
        return None
    found = rotation_at(echo, peak)
    if found.curved and (bright_points(peak) > _MANY_POINTS or found.significance > _BEYOND_DOUBT):
        return found.checked(peak, limits)
    # A few bright points can be sharpened at the cost of all others. Entropy, which heeds the faint ones too,
    # judges between this focus, one with the rate's slope alone, and one grown from that.
    simple = rate_slope_only(echo, limits, peak.grid)
    grown = climb_focus(simple.aperture, simple.focus, limits.max_rate_slope, peak.grid)
    best = min([peak, grown], key=image_entropy)
    if is_worth_more_terms(best, simple):
        return rotation_at(echo, best).checked(best, limits)
    # Gaps in the record give each point lobes that a blur may merge. That misleads entropy, but not the points' test.
    if echo.live.sum() < peak.aperture.pulses and (found := found.checked(peak, limits)).fits:
        return found
    return rotation_at(echo, simple, np.arange(4) == RATE_SLOPE).checked(simple, limits)


def rotation_at(echo: Turning, peak: Sharpness, free: NDArray | slice = slice(None)) -> Rotation:
    floor = noise_floor(peak.power[::2, ::2])
    ranges = peak.grid.axes()[0][:, 0] * 2 * np.pi / peak.aperture.band
    weights = (peak.power**2).sum(axis=1)
    depth = np.sqrt(np.cov(ranges, aweights=weights, ddof=0))
    # With few points the bands of range cannot disagree, and the noise alone must tell.
    points = bright_points(peak)
    covariance = peak.covariance(free, floor / peak.power.max() / points if points < _MANY_POINTS else 0.0)
    return Rotation(
        echo=echo,
        focus=peak.focus,
        covariance=covariance,
        migrates=peak.aperture.migrates,
        snr_db=snr_db(peak),
        depth=float(depth),
    )
