"""Focusing each chosen window of a long record on its own."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft, special

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.estimate.isar.checks import DISCORDANT
from sarflow.stages.estimate.isar.rotation import Rotation, RotationSearch, rotation_at
from sarflow.stages.estimate.isar.translation import TranslationSearch, focus_with_translation
from sarflow.stages.estimate.isar.windows import Merit
from sarflow.stages.estimate.misfit import NOTICED
from sarflow.stages.estimate.rows import withhold
from sarflow.stages.estimates import BLURRED, NO_TARGET
from sarflow.stages.image.gaps import FILLED, Filling, filled, with_every_pulse
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.polar import ANGLE_SQUARED, RATE_SLOPE
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.labels import label, note
from sarflow.stages.model.polar_raster import Raster
from sarflow.stages.model.turning import SMALL_TARGET, Turning
from sarflow.stages.quantities import Decibels

_RATES = tuple(
    name + suffix
    for name in ("angular_velocity", "acceleration_ratio")
    for suffix in ("", "_std", "_systematic")
)
_ROOM = 1.5  # lengths of a window: an uneven turn stretches its keystoned time
_TRIALS = 4  # lengths of one window, at most
_CHANGE = (0.75, 1.6)  # of its length, from one trial to the next
_WORTH_A_TRIAL = 1.08
_LOSS_POWER = 5  # the loss grows as this power of the length: 4 for a quadratic phase, and 6 for a cubic
_LEAST_PULSES = 16
_USUAL_SPAN = 40.0  # Doppler cells
_LOSS_SHARES = (0.5, 1.5)  # of `max_loss`, for the widest and the narrowest frames
_AIM = 0.8  # of the loss that is allowed
_PENALTY = 0.8  # tenfolds of merit, for each dB of loss beyond that
_MOST_OVERLAP = 0.5  # of a frame, with a better one
_PRECISE = 5.0  # standard errors by which a frame's squared angle must exceed 0 to give a scale
_WIDTH_ERROR = 0.1  # of the square of a frame's width, as its points interfere
_AGREEMENT = 0.01  # the chance that frames about a steady axis fail to agree

UNSTEADY = "the frames do not show a steady axis of rotation, and a moving one passes for a rate"


class FrameSearch(RotationSearch):
    max_loss: Decibels = Field(0.4, gt=0)
    """What the ten brightest peaks of a frame 40 Doppler cells wide may lose to blur (dB). A wider one gets less."""
    resize: bool = True
    """Lengthen or shorten each window to that loss."""

    def allowed_loss(self, span: float) -> float:
        return self.max_loss * float(np.clip(np.sqrt(_USUAL_SPAN / max(span, 1)), *_LOSS_SHARES))


@dataclass(frozen=True, kw_only=True)
class _Frame:
    start: float  # s
    echo: Turning  # with its middle at slow time 0
    found: Rotation | None
    size: Merit
    merit: float

    @property
    def raster(self) -> Raster:
        if self.found is None:
            return Raster.plain(self.echo)
        focused = partial(Raster.of, focus=self.found.focus, migrates=True, scaled=False)
        return focused(filled(self.echo, focused(self.echo), Filling()))

    def overlaps(self, other: "_Frame") -> bool:
        end = min(each.start + each.echo.duration for each in (self, other))
        return end - max(self.start, other.start) > _MOST_OVERLAP * self.echo.duration

    def keystoned(self, middle: float, pulses: int) -> dict[str, NDArray]:
        """On so many pulses, and on ranges about `middle`, which all frames share."""
        raster = self.raster
        offset = (middle - self.echo.middle) / raster.frame.cell[0]
        moved = raster.weighted() * phasor(offset * raster.nodes[0])
        pixels = raster.frame.image(moved, raster.nodes, (len(self.echo.wavenumbers), pulses))["image"].values
        samples = fft.fftshift(fft.fft(fft.ifftshift(pixels, axes=1), norm="forward"), axes=1)
        count = raster.aperture.pulses
        places = (np.arange(pulses) - pulses // 2) / count - raster.focus[RATE_SLOPE] / 8
        return {"echo": samples.T * count, "turn_place": places}

    def row(self, steady: bool) -> dict[str, Any]:
        row: dict[str, Any] = {
            "start_time": self.start,
            "duration": self.echo.duration,
            "merit": self.merit,
            "doppler_cells": self.size.span,
        }
        found = self.found
        if found is None or found.check is None:
            return row | {"flag": NO_TARGET}
        row["loss_db"] = found.check.loss_db
        if not steady:
            row |= found.row()
            withhold(row, "angular_velocity", reason=UNSTEADY)
            return row
        if {BLURRED, DISCORDANT} & set(found.check.causes):
            return row | found.row()
        # The errors were widened for fear of a moving axis, which the other frames rule out.
        found = replace(found, check=replace(found.check, widening=np.zeros((4, 1))))
        row |= found.row()
        if found.scaled and found.significance > _PRECISE:
            row["cross_range_scale"] = 2 * np.pi / (found.echo.wavenumbers.mean() * row["angular_velocity"])
        return row


@stage(needs_whole=SMALL_TARGET)
def focus_windows(
    profiles: xr.Dataset, windows: xr.Dataset, parameters: FrameSearch, tasks: Tasks = IN_PLACE
) -> xr.Dataset:
    """Take the translation and the turn of each window out of its profiles: range cell migration correction (RCMC).

    Each window is a task. It fits the motion as `remove_translation` and `fit_rotation` do, and lengthens or shortens
    the window to the loss that is allowed. The frames are ranked by the Doppler cells that the target spans, less a
    penalty for more loss. One that lies mostly within a better one is dropped. Missing pulses are predicted as in
    `fill_pulses`. It needs the target's echo whole.

    Returns `echo` on (frame, pulse, range), best first, whose FFT over the pulses is the focused image. On `frame`
    are `start_time`, `duration` (s), `doppler_cells`, `loss_db`, and the rate of turn and its ratio at the window's
    middle, with their errors, `misfit` and `flag`. The rate and `cross_range_scale` (m/Hz) are NaN unless the frames
    show a steady axis.
    """
    profiles = profiles.drop_vars("aspect_angle", errors="ignore").isel(channel=0, missing_dims="ignore")
    profiles = with_every_pulse(profiles)
    whole = Turning.of(profiles)
    spans = zip(windows["start_time"].values, windows["duration"].values, strict=True)
    candidates = tasks.map(_focus_window, spans, tasks.share(profiles), parameters)
    frames: list[_Frame] = []
    for frame in sorted(candidates, key=lambda each: -each.merit):
        if not any(frame.overlaps(better) for better in frames):
            frames.append(frame)
    steady = _is_steady(frames, whole.duration)
    longest = max(frame.echo.duration for frame in frames)
    pulses = 2 * fft.next_fast_len(int(_ROOM / 2 * longest / whole.interval) + 8)
    rows = [frame.row(steady) | frame.keystoned(whole.middle, pulses) for frame in frames]

    def column(name: str, kind: type = float) -> NDArray:
        return np.array([row.get(name, np.nan) for row in rows], kind)

    aperture = whole.aperture()
    count = len(whole.wavenumbers)
    names = (
        "start_time",
        "duration",
        "merit",
        "doppler_cells",
        "loss_db",
        "cross_range_scale",
        *_RATES,
        "misfit",
        "snr_db",
    )
    focused = xr.Dataset(
        {
            "echo": (("frame", "pulse", "range"), column("echo", np.complex64)),
            "turn_place": (("frame", "pulse"), column("turn_place")),
            **{name: ("frame", column(name)) for name in names},
            "flag": ("frame", column("flag", object)),
        },
        {
            "frame": np.arange(len(rows)),
            "slow_time": ("pulse", (np.arange(pulses) - pulses // 2) * whole.interval),
            "range": whole.middle + (np.arange(count) - count // 2) * 2 * np.pi / aperture.band,
        },
        {"carrier_frequency": aperture.carrier * SPEED_OF_LIGHT / (4 * np.pi)},
    )
    label(
        focused,
        slow_time=("s", "keystoned time from the window's middle"),
        merit=("1", "Doppler cells spanned, less a penalty for blur"),
        loss_db=("dB", "what the ten brightest peaks lose to blur"),
        turn_place=("1", "place in the turn, from -1/2 to 1/2"),
    )
    if set(focused["flag"].values) == {NO_TARGET}:
        return note(focused, NO_TARGET)
    if not whole.live.all():
        note(focused, f"{np.count_nonzero(~whole.live)} of {len(whole.live)} pulses are missing. {FILLED}")
    return focused


def _focus_window(span: tuple[float, float], profiles: xr.Dataset, search: FrameSearch) -> _Frame:
    """The best of a few lengths about one middle."""
    start, duration = span
    time = profiles["slow_time"].values
    interval = np.median(np.diff(time))
    record = np.ptp(time) + interval
    middle = start + duration / 2
    frames = []
    for _ in range(_TRIALS):
        start = np.clip(middle - duration / 2, time[0], time[0] + max(record - duration, 0))
        late = time + interval / 2 - start
        frames.append(_focused(profiles.isel(pulse=(late >= 0) & (late < duration)), search))
        check = frames[-1].found and frames[-1].found.check
        if not (search.resize and check) or max(frames, key=lambda each: each.merit) is not frames[-1]:
            break
        allowed = search.allowed_loss(frames[-1].size.span)
        change = np.clip((_AIM * allowed / max(check.loss_db, 1e-6)) ** (1 / _LOSS_POWER), *_CHANGE)
        change = np.clip(change, min(1, _LEAST_PULSES / len(frames[-1].echo.time)), record / duration)
        if change < _WORTH_A_TRIAL and (check.loss_db <= allowed or change >= 1):
            break
        duration *= change
    return max(frames, key=lambda each: each.merit)


def _focused(profiles: xr.Dataset, search: FrameSearch) -> _Frame:
    time = profiles["slow_time"].values
    centred = profiles.assign_coords(slow_time=("pulse", time - (time[0] + time[-1]) / 2))
    echo = Turning.of(centred)
    limits = TranslationSearch(max_rate_change=search.max_rate_change)
    if (fitted := focus_with_translation(centred, limits)) is None:
        return _Frame(start=time[0], echo=echo, found=None, size=Merit(0.0, 0.0, 0.0), merit=0.0)
    echo, peak = fitted
    found = rotation_at(echo, peak).checked(peak, search)
    assert found.check is not None
    size = Merit.of(peak.power / peak.power.max(), peak.aperture.pulses, missing=1 - echo.live.mean())
    excess = max(found.check.loss_db - search.allowed_loss(size.span), 0)
    return _Frame(
        start=time[0], echo=echo, found=found, size=size, merit=size.span * 10 ** (-_PENALTY * excess)
    )


def _is_steady(frames: list[_Frame], record: float) -> bool:
    """Whether the frames agree on the target's width in metres, as they must about a steady axis.

    A frame's width in cells is then in proportion to its angle. One frame alone must fill most of the record, and fit.
    """
    fitted = [(frame.found, frame.size.width) for frame in frames if frame.found and frame.size.width]
    precise = [found for found, _ in fitted if found.curved and found.significance > _PRECISE]
    if len(precise) < 2:
        return any(
            found.echo.duration > record / 2 and found.check and found.check.misfit < NOTICED
            for found in precise
        )
    ratios = np.array([found.focus[ANGLE_SQUARED] / width**2 for found, width in fitted])
    errors = np.array(
        [np.sqrt(found.covariance[ANGLE_SQUARED, ANGLE_SQUARED]) / width**2 for found, width in fitted]
    )
    # A frame that was focused without any curvature says nothing of it.
    known = errors > 0
    weights = 1 / (errors[known] ** 2 + (_WIDTH_ERROR * np.median(ratios[known])) ** 2)
    scatter = weights @ (ratios[known] - np.average(ratios[known], weights=weights)) ** 2
    discordant = sum(found.check is not None and DISCORDANT in found.check.causes for found, _ in fitted)
    return bool(scatter < special.chdtri(known.sum() - 1, _AGREEMENT) and 2 * discordant < len(fitted))
