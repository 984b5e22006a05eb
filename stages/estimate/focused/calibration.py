"""The platform's speed and the beam's direction as a strip's still points show them, and the test for rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from sarflow.stages.echo import axis_step
from sarflow.stages.estimate.focused.history import History
from sarflow.stages.estimate.focused.misfit import METHOD_PHASE
from sarflow.stages.kernels.detection import explained_at_rest
from sarflow.stages.model.strip import Pass

_LEAST_STILL = 12  # targets that must agree on a drift: more than a convoy is likely to hold
_SIGNIFICANT = 5.0  # standard errors
_MEDIAN_LOSS = np.sqrt(np.pi / 2)  # a median's standard error over a mean's
_POINTING = 0.1  # of the rms width of a Doppler spectrum: how far the centroid may vary over the scene
_LEAST_WITNESSES = 3  # targets that confirm the scene's drift or centroid by sharing it
_PULLING_SHARE = 0.2  # of the scene's Doppler centroid, above which the targets may have pulled it
_WHOLE_SHARE = 0.9  # above which the image is little else than the targets and their sidelobes
_FASTEST_RADIAL = 40.0  # m/s: movers cannot pull the centroid by more


@dataclass(frozen=True, kw_only=True)
class Platform:
    """The pass, as the scene's still points show it."""

    speed: float  # m/s, with their drift taken out
    speed_error: float  # m/s, of that drift; 0 if the track is taken as recorded
    calibrated: bool
    centroid: float  # Hz: a still point's Doppler frequency in the middle of the beam
    height: float  # m
    range_cell: float  # m


def is_still(history: History, platform: Platform) -> bool:
    """Whether a point at rest would have this Doppler rate and this Doppler centroid."""
    error = np.hypot(history.speed_error, platform.speed_error)
    loss = ((history.hyperbola.own_pass.speed - platform.speed) / error) ** 2 / 2
    snr = 1 / (2 * (error * history.focus.phase_per_speed) ** 2)
    return explained_at_rest(loss + _pointing_loss(history, platform.centroid), snr, METHOD_PHASE**2)


def _pointing_loss(history: History, centroid: float) -> float:
    return history.beam.loss(centroid + history.beam_offset, _POINTING * history.beam.spread)


def calibrate(
    image: xr.Dataset, doppler: xr.Dataset, histories: Sequence[History], centroid_share: float
) -> tuple[Platform, list[str]]:
    """The platform that the scene shows, and notes on where it is not the recorded one.

    `centroid_share` is the part of the scene's Doppler centroid that comes from the targets.
    """
    strip = Pass.of(doppler)
    notes = []
    platform = Platform(
        speed=strip.speed,
        speed_error=0.0,
        calibrated=False,
        centroid=strip.doppler_centroid,
        height=float(doppler.get("height", 0.0)),
        range_cell=axis_step(image["range"].values),
    )
    if not histories:
        return platform, []

    nominal = float(doppler.get("nominal_centroid", strip.doppler_centroid))
    pull = 2 * np.pi * abs(strip.doppler_centroid - nominal) / strip.wavenumber
    if centroid_share > _PULLING_SHARE and 0 < pull < _FASTEST_RADIAL:
        for_the_nominal = _witnesses(histories, nominal)
        if _witnesses(histories, strip.doppler_centroid) < max(_LEAST_WITNESSES, for_the_nominal + 1):
            platform = replace(platform, centroid=nominal)
            if for_the_nominal < len(histories):
                notes.append(
                    "Bright targets may have pulled the Doppler centroid, so their motion is judged for a beam "
                    "that points at the scene centre. If it does not, set 'doppler.doppler_centroid'."
                )

    drift = image.attrs.get("scene_velocity", 0.0)
    drift_error = image.attrs.get("scene_velocity_std")
    if drift:
        drift -= np.median([history.bias for history in histories])  # the scene's tiles had it too
        tiled = replace(platform, speed=strip.speed - drift, speed_error=drift_error or 0.0, calibrated=True)
        if centroid_share < _WHOLE_SHARE or _count_still(histories, tiled) >= _LEAST_WITNESSES:
            platform = tiled
        else:
            notes.append(
                "The scene's drift may come from the sidelobes of a few bright targets, so it is not taken out."
            )
    platform = _calibrated_on_targets(histories, platform, leeway=drift_error or np.inf)
    if platform.calibrated:
        notes.append(
            f"The scene's still points drift at {strip.speed - platform.speed:.3g} +- {platform.speed_error:.2g} "
            "m/s along track. That is taken out of 'along_track_velocity'."
        )
    return platform, notes


def _witnesses(histories: Sequence[History], centroid: float) -> int:
    return sum(explained_at_rest(_pointing_loss(history, centroid)) for history in histories)


def _count_still(histories: Sequence[History], platform: Platform) -> int:
    return sum(is_still(history, platform) for history in histories)


def _calibrated_on_targets(histories: Sequence[History], platform: Platform, leeway: float) -> Platform:
    """The platform at the speed that puts most targets at rest, if they are many and clearly ask for it.

    `leeway` (m/s) is the standard error with which the scene's tiles have already fixed that speed.
    """
    speeds = np.array([history.hyperbola.own_pass.speed for history in histories])
    errors = np.array([history.speed_error for history in histories])
    common = float(np.quantile(speeds, 0.5, weights=1 / errors, method="inverted_cdf"))
    error = float(_MEDIAN_LOSS / np.sqrt((errors**-2).sum()))
    if not _SIGNIFICANT * error < abs(common - platform.speed) < _SIGNIFICANT * leeway:
        return platform
    trial = replace(platform, speed=common, speed_error=error, calibrated=True)
    return trial if _count_still(histories, trial) >= max(_LEAST_STILL, len(histories) / 2) else platform
