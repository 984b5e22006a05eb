"""Whether a turning target also translates, and taking that out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial import Legendre, legendre
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.estimate.isar.focus import Extent, RotationLimits, climb_focus, sharpest_focus, snr_db
from sarflow.stages.estimate.isar.points import gain_of_parts
from sarflow.stages.kernels.peaks import parabolic_offset
from sarflow.stages.kernels.polar import ANGLE_SQUARED, RANGE_CURVATURE, RATE_SLOPE, WALK, Sharpness
from sarflow.stages.kernels.sharpness import sharpness
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.labels import label, note, without_notes
from sarflow.stages.migrate.correction import Correction, TranslationLimits
from sarflow.stages.model.profiles import first_channel
from sarflow.stages.model.turning import CLEARLY_SHARPER, SMALL_TARGET, Turning, readings, stands_out

SMOOTH = "The target translates. A smooth fit of its speed, acceleration and jerk is taken out."
BY_PULSE = "The target's range or phase jumps from pulse to pulse, so each pulse is aligned on its own."
TRANSLATION = ("radial_velocity", "radial_acceleration")

_WORTH_A_FIT = 1.1  # in sharpness
_WORTH_FREEDOM = 1.25  # the same, for a fit of each pulse, which favours the bright points
_BLATANT = 2.0
_IN_FOCUS = 0.5  # dB that the halves of the record gain, at most
_ALIASED = 1.2 * np.pi  # rad from one pulse to the next
_CLEAR = 100.0  # mean powers: a lower peak is lost in the noise of half the record
_FAR_OFF = 3.0  # rms sizes of a target: a centre of rotation beyond this is taken for translation
_POLISH_PASSES = 4
_BRIGHT = 4.0  # mean powers: the pixels above it are the model that each pulse is matched to
_FINE = 4  # samples a cell
_ORDER = 3
_LEAST_PHASE_ERROR = 0.05  # rad rms in each term of a history: points that interfere leave this much


class TranslationSearch(TranslationLimits, RotationLimits):
    """The limits of both motions: the translation is judged with the rotation in focus."""


@dataclass(frozen=True)
class _Trial:
    """Profiles with a correction applied, or none, and how sharp that leaves them."""

    given: xr.Dataset
    correction: Correction
    limits: RotationLimits
    idle: bool = False

    @cached_property
    def profiles(self) -> xr.Dataset:
        return self.given if self.idle else self.correction.applied_to(self.given)

    @cached_property
    def echo(self) -> Turning:
        return self.correction.echo if self.idle else Turning.of(self.profiles)

    @cached_property
    def plain(self) -> NDArray:
        """The powers of the range-Doppler image."""
        samples = self.correction.on_even_grid(self.correction.spectra())
        samples /= np.abs(samples).max() or 1
        return power(fft.fft2(samples, [fft.next_fast_len(2 * size) for size in samples.shape]))

    @cached_property
    def peak(self) -> Sharpness:
        return sharpest_focus(self.echo, self.limits)


class _Fit(NamedTuple):
    trial: _Trial  # it leaves the target turning about its own middle
    echo: Turning  # as it was last focused
    peak: Sharpness


@stage(needs_whole=SMALL_TARGET)
def remove_translation(profiles: xr.Dataset, parameters: TranslationSearch) -> xr.Dataset:
    """Find out whether a turning target translates, and take that out in envelope and phase.

    A range history r(t) is taken out as exp(+j 4 pi frequency r / c). It is a cubic, or is free on every pulse if
    that is clearly sharper. The target stays where it is at slow time 0. One that a rotation alone focuses as well,
    and one whose angles are known, is handed on as it is. It needs the target's echo whole.

    Returns the range profiles. If they were corrected, they have `range_correction` (m, positive away from the
    radar) on `pulse`, and the `radial_velocity` and `radial_acceleration` of the middle of the target's echo at
    slow time 0 (toward the radar), with their errors.
    """
    profiles = without_notes(profiles)
    if "aspect_angle" in profiles or not _has_enough_pulses(profiles):
        return profiles
    pairs = [_first_trials(each, parameters) for each in readings(profiles)]
    still, moving = pairs[0]
    for pair in pairs[1:]:
        if _gain(pair[1].plain, moving.plain) > CLEARLY_SHARPER:
            still, moving = pair
    if (fit := _if_needed(still, moving, parameters)) is None:
        return profiles
    result = fit.trial.profiles.assign(_motion(fit.trial, fit.peak))
    return note(label(result), BY_PULSE if moving.correction.by_pulse else SMOOTH)


def _if_needed(still: _Trial, moving: _Trial, search: TranslationSearch) -> _Fit | None:
    """The polished translation, unless a rotation alone explains the echo. The cheap tests come first."""
    by_pulse = moving.correction.by_pulse
    promising = _gain(moving.plain, still.plain) > _WORTH_A_FIT or _wraps(moving.correction)
    if not (promising and stands_out(moving.plain, moving.echo)):
        return None
    blatant = _is_blatant(still, moving)
    if not (blatant or by_pulse) and _is_focused(still.peak) and not _is_off_centre(still.peak):
        return None
    fit = _polished(moving)
    if not (by_pulse or _is_focused(fit.peak)):
        # Over a wide turn the plain image misleads the search, but for the middle of the record.
        again = _polished(replace(moving, correction=Correction.of_middle(still.echo, search)))
        if _gain(again.peak.power, fit.peak.power) > 1:
            fit = again
    return fit if blatant or _beats(fit.peak, still.peak, by_pulse) else None


def focus_with_translation(
    profiles: xr.Dataset, search: TranslationSearch
) -> tuple[Turning, Sharpness] | None:
    """The echo less whatever translation sharpens it, and its sharpest focus; None if no target stands out."""
    if not _has_enough_pulses(profiles):
        return None
    moving = _first_trials(profiles, search)[1]
    if not stands_out(moving.plain, moving.echo):
        return None
    fit = _polished(moving)
    return fit.echo, fit.peak


def _has_enough_pulses(profiles: xr.Dataset) -> bool:
    return bool(first_channel(profiles).any(axis=1).sum() >= 2 * (_ORDER + 1))


def _first_trials(profiles: xr.Dataset, parameters: TranslationSearch) -> tuple[_Trial, _Trial]:
    """No correction, and the one that gives the best range-Doppler image."""
    echo = Turning.of(profiles)
    envelopes = Correction.of_envelopes(echo, parameters)
    best = _Trial(profiles, envelopes.with_smooth_phase(parameters), parameters)
    for start in (envelopes, envelopes.with_free_shifts()):
        free = _Trial(profiles, start.with_free_phase(), parameters)
        if _is_clearly_better(free.plain, best.plain) and stands_out(free.plain, free.echo):
            best = free
    return _Trial(profiles, Correction.none(echo), parameters, idle=True), best


def _gain(levels: NDArray, others: NDArray) -> float:
    """The ratio of two images' sharpness, whatever their grids."""
    ours, theirs = (sharpness(each / (each.mean() or 1)) / each.size for each in (levels, others))
    return ours / (theirs or 1)


def _is_clearly_better(levels: NDArray, others: NDArray) -> bool:
    """Sharper, and not by smearing the faint parts, which weigh more in the mean logarithm."""
    if _gain(levels, others) <= _WORTH_FREEDOM:
        return False
    ours, theirs = (np.log1p(each / each.mean()).mean() for each in (levels, others))
    return bool(ours < theirs)


def _wraps(correction: Correction) -> bool:
    """Whether the correction moves the target by over an eighth of the PRF in Doppler."""
    steps = np.diff(correction.carrier * correction.path(correction.echo.time) + correction.phase)
    return bool(abs(np.median(steps)) > np.pi / 4)


def _is_blatant(still: _Trial, moving: _Trial) -> bool:
    """Whether the target moves faster than any point can that turns about a fixed centre, unaliased."""
    correction = moving.correction
    speed = np.abs(correction.path.deriv()(correction.echo.time)).max()
    aliased = correction.carrier * speed * correction.echo.interval > _ALIASED
    return bool(aliased and _gain(moving.plain, still.plain) > _BLATANT)


def _beats(moving: Sharpness, still: Sharpness, by_pulse: bool) -> bool:
    """Whether translation explains the echo better than a rotation about a fixed centre."""
    if by_pulse:
        return _is_clearly_better(moving.power, still.power)
    gain = _gain(moving.power, still.power)
    return _is_off_centre(still) if 1 / _WORTH_A_FIT < gain < _WORTH_A_FIT else gain > 1


def _is_focused(peak: Sharpness) -> bool:
    """Whether the target stands out, and its peaks are as high as in each half of the record."""
    return bool(peak.power.max() > _CLEAR * peak.power.mean() and gain_of_parts(peak, 2) < _IN_FOCUS)


def _is_off_centre(still: Sharpness) -> bool:
    """Whether the centre of rotation lies so far outside the target that it only stands for a translation."""
    extent = Extent.of(still)
    cell = 2 * np.pi / still.aperture.band
    reach = _FAR_OFF * np.maximum(extent.size, 1)
    beside = abs(extent.centre[1]) > reach[1]
    # The range of the centre of rotation is known only as well as the curvature, which may be a radian off.
    lever = still.focus[RANGE_CURVATURE] - still.focus[ANGLE_SQUARED] * extent.centre[0] * cell
    behind = abs(lever) > abs(still.focus[ANGLE_SQUARED]) * reach[0] * cell + 8 / still.aperture.carrier
    return bool(beside or behind)


def _polished(trial: _Trial) -> _Fit:
    """Refit the translation with the rotation in focus."""
    peak = trial.peak
    correction = trial.correction
    for number in range(_POLISH_PASSES):
        correction = _matched(correction, peak)
        corrected = replace(trial.echo, samples=_recentred(correction, trial.echo))
        aperture = corrected.aperture()
        if number % 2:
            peak = climb_focus(aperture, peak.focus, trial.limits.max_rate_slope, peak.grid)
        else:
            peak = Sharpness(aperture, peak.grid, aperture.weights(peak.focus), peak.focus)
    echo = correction.echo
    time = (echo.time - echo.mid_time) / echo.duration
    middle = Extent.of(peak).centre[0] * 2 * np.pi / peak.aperture.band
    lever = peak.focus[RANGE_CURVATURE] - peak.focus[ANGLE_SQUARED] * middle
    left = lever * (time + peak.focus[RATE_SLOPE] * time**2 / 2) ** 2 / 2
    correction = correction.plus(Legendre.fit(echo.time, left, _ORDER).coef)
    correction = replace(correction, shift=correction.shift + peak.focus[WALK] * time)
    return _Fit(replace(trial, correction=correction), corrected, peak)


def _recentred(correction: Correction, like: Turning) -> NDArray:
    """The corrected samples, with their ranges counted from the middle of another echo."""
    wavenumbers = like.wavenumbers - like.wavenumbers[len(like.wavenumbers) // 2]
    return correction.spectra() * phasor(wavenumbers * (like.middle - correction.echo.middle))


def _matched(correction: Correction, peak: Sharpness) -> Correction:
    """One step toward the echo of the image's bright pixels."""
    weights = np.sqrt(np.maximum(peak.power / peak.power.mean() - _BRIGHT, 0))
    peak.grid.adjoint.setpts(*peak.nodes)
    model = peak.grid.adjoint.execute(peak.image * weights)
    products = (peak.samples * model.conj()).reshape(peak.aperture.samples.shape)
    echo = correction.echo
    if not correction.by_pulse:
        sums = products.sum(axis=1)
        phase = Legendre.fit(echo.time, np.angle(sums), _ORDER, w=np.sqrt(np.abs(sums)))
        return correction.plus(-phase.coef * [0, 0, 1, 1] / correction.carrier)
    length = _FINE * products.shape[1]
    match = np.abs(fft.ifft(products, length))
    best = match.argmax(axis=1)
    around = np.take_along_axis(match, (best[:, None] + [-1, 0, 1]) % length, axis=1)
    shift = (
        (best + parabolic_offset(*around.T)) / length + 0.5
    ) % 1 * correction.window - correction.window / 2
    sums = (products * phasor(np.outer(shift, echo.wavenumbers - correction.carrier))).sum(axis=1)
    return replace(correction, shift=correction.shift + shift, phase=correction.phase - np.angle(sums))


def _motion(trial: _Trial, peak: Sharpness) -> dict[str, float]:
    """The speed and the acceleration toward the radar at slow time 0.

    Their systematic errors are the rms by which the target's own points differ from its middle.
    """
    correction = trial.correction
    echo = correction.echo
    ranges = (correction.path(echo.time) + correction.shift)[echo.live]
    history = Legendre.fit(echo.time[echo.live], ranges, _ORDER, domain=correction.path.domain)
    phase_error = np.hypot(_LEAST_PHASE_ERROR, 10 ** (-snr_db(peak) / 20))
    scatter = np.std(ranges - history(echo.time[echo.live])) / np.sqrt(len(ranges))
    of_envelope = np.hypot(phase_error * np.sqrt(12) / peak.aperture.band, scatter)
    errors = np.full(_ORDER + 1, of_envelope if correction.by_pulse else phase_error / correction.carrier)
    errors[1] = of_envelope
    terms = np.diag(errors * np.sqrt(2 * np.arange(_ORDER + 1) + 1))

    size = Extent.of(peak).size * 2 * np.pi / np.array([peak.aperture.band, correction.carrier])
    bend = np.hypot(size[0] * peak.focus[ANGLE_SQUARED], size[1] * peak.focus[RATE_SLOPE]) / echo.duration**2
    spreads = np.hypot(size[1] / echo.duration, bend * echo.mid_time), bend
    offset, scale = history.mapparms()
    values = {}
    for order, name in enumerate(TRANSLATION, start=1):
        values[name] = -history.deriv(order)(0.0)
        values[f"{name}_std"] = np.linalg.norm(legendre.legval(offset, legendre.legder(terms, order, scale)))
        values[f"{name}_systematic"] = spreads[order - 1]
    return values
