"""Testing the model of a turning target: whether its points, and the parts of its record and of its band, agree.

The fit takes up the quadratic phase that varies in a plane over the image, so an error of that kind cannot be seen.
What is left on each bright point says how large it is likely to be.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, optimize

from sarflow.stages.estimate.isar.focus import Extent
from sarflow.stages.estimate.isar.points import Points, gain_of_parts
from sarflow.stages.estimate.misfit import LARGE, NOTICED
from sarflow.stages.estimates import BLURRED
from sarflow.stages.kernels.polar import ANGLE_SQUARED, RANGE_CURVATURE, RATE_SLOPE, Sharpness
from sarflow.stages.kernels.signal import power
from sarflow.stages.model.turning import Turning

DISCORDANT = (
    "misfit: its points disagree on the turn, as with a moving axis, moving parts or echoes that come late"
)
UNEVEN = "misfit: its angular acceleration changes over the record (jerk)"
SHAKEN = "misfit: its points share a cubic phase, as translation or rocking gives"
HALF_BANDS = "misfit: the halves of its band disagree on its width, as with a wrong carrier or bandwidth"
NOT_POINTS = "misfit: its peaks are not steady points"

_PLANE_TERMS = 3
_CLIP = 16.0  # of one point's squared departure, so that no single one makes a misfit
_LEAST_ERROR = 0.005  # rad rms: interpolation and far sidelobes leave this much
_CURVATURE_ERROR = 0.05  # of the range curvature, by which the points of a real target depart anyway
_UNSTEADY_MARGIN = 3.0  # a point's own unsteadiness is a rough guide, so it counts this much more
# On a long, thin target, most of what the model omits lies in the plane: this many times what is left beside it.
_HIDDEN = 4.0
_UNSEEN = 0.4  # of a point's error: a scatter below this passes the test
_ROUGH_ERRORS = 1.0  # standard deviations that are forgiven, as the focus's own errors are rough
_TWO_TESTS = 0.5  # the same, for the two chances that a sum of two tests has
_LEAST_SIZE = 0.5  # cells rms
_REWEIGHTINGS = 4
_STEADIEST = 0.25  # the share of the points by which a target counts as one of points
_QUARTERS_GAIN = 4.0  # dB: more than the points of a crowded target gain by merging
_NO_POINTS = 0.2  # rms: if even the steadiest peaks vary this much, the curvature may be their flicker
_STEADY = 0.1  # rms: peaks that vary less are no pieces of a blur
_POINT_LOSS = 1.2  # dB
_STILL_SHARE = 1 / 3
_STILL_CELLS = 4  # in range: more than the axis of a turntable fills


@dataclass(frozen=True, kw_only=True)
class Check:
    """Errors of the focus are given as modes (term, mode) with independent unit weights."""

    misfit: float  # standard deviations
    causes: tuple[str, ...]  # what was seen
    suspect: str  # what widens the errors most
    loss_db: float  # of the brightest peaks, to blur
    widening: NDArray
    plane: NDArray  # the modes that go with 1 rad rms of scatter: over range, over cross-range, and shared
    unseen: float  # rad rms: the scatter among the points that would pass


class _Trend(NamedTuple):
    """A plane through the points' phases: its rms over range, over cross-range, and its mean."""

    terms: NDArray
    errors: NDArray
    excess: float  # of the scatter about it, in standard deviations
    scatter: float  # rad rms, beyond the points' errors


def check_focus(echo: Turning, peak: Sharpness, covariance: NDArray) -> Check:
    """Judge a focus whose terms have this covariance if the model holds."""
    points = Points.of(peak)
    extent = Extent.of(peak)
    size = np.maximum(extent.size, _LEAST_SIZE)
    plane = _plane_modes(peak, extent.centre, size) / points.scale[0]
    curvature = abs(peak.focus[ANGLE_SQUARED] / plane[ANGLE_SQUARED, 0])
    blurred = is_blurred(peak, points)
    check = Check(
        misfit=0.0,
        causes=(BLURRED,) if blurred else (),
        suspect=NOT_POINTS,
        loss_db=max(points.loss_db, _POINT_LOSS) if blurred else points.loss_db,
        widening=np.zeros((4, 1)),
        plane=plane * [_elongation(peak, size), 1, 1],
        unseen=np.inf,
    )
    if not len(points.noise):
        return check

    # Peaks that vary are harmless while the curvature is far larger, since their errors then average out.
    excess = np.maximum(points.unsteady - 2 * points.noise, 0)
    unsteady = np.sqrt(np.quantile(excess, _STEADIEST))
    harm = unsteady if unsteady >= curvature else unsteady**2 / curvature
    check = replace(check, widening=plane * harm, unseen=_UNSEEN * np.sqrt(np.median(points.noise)))
    if unsteady > _NO_POINTS and curvature and not blurred:
        check = replace(check, causes=(NOT_POINTS,))
    if len(points.noise) <= _PLANE_TERMS:
        return check

    variances = np.maximum(points.noise, points.unsteady) + _UNSTEADY_MARGIN * excess
    variances += _LEAST_ERROR**2 + (_CURVATURE_ERROR * curvature) ** 2
    places = np.column_stack([(points.place - extent.centre) / size, np.ones(len(variances))])
    quadratic, cubic = (_trend(places, phase, variances) for phase in points.phase.T)
    misfit, evidence = _evidence(quadratic, cubic, plane, covariance)
    modes = [check.widening]
    if misfit > NOTICED:
        scatter = max(quadratic.scatter, _UNSEEN * np.sqrt(np.median(variances)))
        modes.append(plane * np.hypot(_HIDDEN * scatter, quadratic.terms))
        modes.append(_jerk_mode(echo, peak, cubic.terms[1] / size[1] / points.scale[1]))
    band_mode, evidence[HALF_BANDS] = _band_test(peak, points, places, size[1])
    if evidence[HALF_BANDS] > NOTICED:
        modes.append(band_mode)
    misfit = max(misfit, evidence[HALF_BANDS])
    if misfit <= NOTICED:
        return replace(check, misfit=misfit)

    suspect = max(evidence, key=evidence.__getitem__)
    seen = [cause for cause in evidence if evidence[cause] > LARGE or (cause == suspect and misfit > LARGE)]
    causes = (*check.causes, *seen)
    return replace(check, misfit=misfit, causes=causes, suspect=suspect, widening=np.column_stack(modes))


def _band_test(peak: Sharpness, points: Points, places: NDArray, width: float) -> tuple[NDArray, float]:
    """The error of the focus that unequal widths in the half bands imply, and their gap in standard deviations.

    Doppler rises in proportion to frequency. If the stated bandwidth over the carrier is off by some share, it seems
    to rise that much faster or slower, and the squared angle is off by the same share.
    """
    mode = np.zeros(4)
    if not peak.aperture.migrates:
        return mode, 0.0
    drift = _trend(places, points.band_drift, points.band_variance)
    share = drift.terms[1] / width * 2 * peak.aperture.carrier / peak.aperture.band
    curvatures = [ANGLE_SQUARED, RANGE_CURVATURE]
    mode[curvatures] = share * peak.focus[curvatures]
    return mode, float(abs(drift.terms[1]) / drift.errors[1] - _ROUGH_ERRORS)


def _evidence(
    quadratic: _Trend, cubic: _Trend, plane: NDArray, covariance: NDArray
) -> tuple[float, dict[str, float]]:
    """The misfit, and each test's share, in standard deviations."""
    # The sharpness heeds the brightest points, and the plane through their phases all of them: both must agree.
    terms = [ANGLE_SQUARED, RATE_SLOPE]
    fitted = np.sqrt(covariance.diagonal()[terms])
    own = np.where(fitted > 0, fitted / plane[terms, [0, 1]], np.inf)
    apart = np.abs(quadratic.terms[:2]) / np.hypot(quadratic.errors[:2], own)
    evidence = {
        DISCORDANT: max(quadratic.excess, apart.max() - _ROUGH_ERRORS),
        UNEVEN: abs(cubic.terms[1]) / cubic.errors[1],
        SHAKEN: abs(cubic.terms[2]) / cubic.errors[2],
    }
    # A target that rocks both moves its axis and jerks, so the two signs add up.
    both = np.hypot(max(evidence[DISCORDANT], 0), evidence[UNEVEN]) - _TWO_TESTS
    return float(max(both, *evidence.values())), evidence


def _plane_modes(peak: Sharpness, centre: NDArray, size: NDArray) -> NDArray:
    """The changes of the focus (term, 3) that give the phase t^2: rms over range, over cross-range, and to all."""
    cell = 2 * np.pi / peak.aperture.band
    bend = 2 / peak.aperture.carrier
    modes = np.zeros((4, _PLANE_TERMS))
    modes[ANGLE_SQUARED, 0] = bend / (size[0] * cell)
    modes[RANGE_CURVATURE, 0] = modes[ANGLE_SQUARED, 0] * centre[0] * cell
    modes[RATE_SLOPE, 1] = 1 / (np.pi * size[1])
    modes[RANGE_CURVATURE, 2] = bend
    return modes


def _elongation(peak: Sharpness, size: NDArray) -> float:
    """How many times deeper than wide the target seems, from 1 to `_HIDDEN`."""
    depth = size[0] / peak.aperture.band
    angle = np.sqrt(abs(peak.focus[ANGLE_SQUARED]))
    return float(np.clip(depth * peak.aperture.carrier * angle / size[1], 1, _HIDDEN))


def _jerk_mode(echo: Turning, peak: Sharpness, phase: float) -> NDArray:
    """How far the focus is off at slow time 0, if each cell of cross-range adds this phase times t^3."""
    jerk = 6 * phase / (2 * np.pi)
    start = -echo.mid_time / echo.duration
    mode = np.zeros(4)
    mode[RATE_SLOPE] = jerk * start
    mode[ANGLE_SQUARED] = peak.focus[ANGLE_SQUARED] * jerk * start**2
    return mode


def _trend(places: NDArray, phase: NDArray, variances: NDArray) -> _Trend:
    """By least squares in which a point far off the plane counts less."""
    weights = 1 / variances
    for _ in range(_REWEIGHTINGS):
        inverse = np.linalg.pinv((places.T * weights) @ places, rtol=1e-9)
        terms = inverse @ (places.T * weights) @ phase
        squares = (phase - places @ terms) ** 2
        weights = 1 / np.maximum(variances, squares / _CLIP)
    freedom = len(phase) - _PLANE_TERMS

    def beyond(scatter: float) -> float:
        return float(np.minimum(squares / (variances + scatter**2), _CLIP).sum() / freedom - 1)

    scatter = optimize.brentq(beyond, 0, np.sqrt(squares.sum()), xtol=1e-4) if beyond(0) > 0 else 0.0
    errors = np.sqrt(inverse.diagonal() * max(1, beyond(0) + 1)) + 1e-12
    return _Trend(terms, errors, beyond(0) * np.sqrt(freedom / 2), scatter)


def is_blurred(peak: Sharpness, points: Points) -> bool:
    """Whether the brightest points gain by a focus of their own, or by a quarter of the record."""
    if points.loss_db > _POINT_LOSS:
        return True
    steady = len(points.unsteady) and np.median(points.unsteady) < _STEADY**2
    return not steady and gain_of_parts(peak, 4) > _QUARTERS_GAIN


def still_share(echo: Turning) -> float:
    """The share of the power that is the same on every pulse, if it is large and spread in range; else 0."""
    samples = echo.aperture().samples[echo.live]
    levels = power(fft.ifft(samples.mean(axis=0), norm="ortho")).astype(float)
    share = levels.sum() * len(samples)
    spread = levels.sum() ** 2 > _STILL_CELLS * (levels @ levels)
    return float(share) if share > _STILL_SHARE and spread else 0.0
