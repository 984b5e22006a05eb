"""Following a target through a record that is far too long to focus as one."""

from dataclasses import replace

import numpy as np
import xarray as xr
from pydantic import Field
from scipy import fft, ndimage

from sarflow.stages.contract import stage
from sarflow.stages.kernels.sharpness import sharpness
from sarflow.stages.kernels.signal import power
from sarflow.stages.labels import note, without_notes
from sarflow.stages.migrate.correction import Correction, TranslationLimits
from sarflow.stages.model.turning import SMALL_TARGET, Turning, with_band_centred
from sarflow.stages.quantities import Seconds

_CELLS = 96  # the brightest in range
_LEAST_PULSES = 16
_SMOOTHINGS = (0.5, 0.12, 0.0)  # of `duration`: the widths over which the Doppler centroid is averaged
_WORTH_FREEDOM = 1.15  # in sharpness
_CLEAR = 3.0  # mean squares of an image's powers, over their squared mean; speckle has 2


class Following(TranslationLimits):
    duration: Seconds = Field(0.5, gt=0)
    """Length of the short images by whose sharpness a correction is judged (s)."""


@stage(needs_whole=SMALL_TARGET)
def follow_target(profiles: xr.Dataset, parameters: Following) -> xr.Dataset:
    """Hold a target still in range and in Doppler, as far as that sharpens its short images.

    The envelopes follow a parabola r(t), taken out as exp(+j 4 pi frequency r / c), or are shifted pulse by pulse.
    The phase follows the Doppler centroid. A freer correction is taken only if it is clearly sharper, so a target
    that only rocks is handed on as it is. It needs the target's echo whole.

    Returns the range profiles; if they were corrected, with `range_correction` (m, positive away from the radar).
    """
    profiles = with_band_centred(without_notes(profiles).drop_vars("aspect_angle", errors="ignore"))
    echo = Turning.of(profiles)
    if not echo.live.any():
        return profiles
    idle = Correction.none(echo)
    pulses = min(max(round(parameters.duration / echo.interval), _LEAST_PULSES), idle.slots[-1] + 1)
    steady = Correction.of_envelopes(echo, parameters).centred()
    trials = [steady]
    for start in (steady, steady.with_free_shifts()):
        trials += [_on_centroid(start, share * pulses) for share in _SMOOTHINGS]
    best = idle
    highest = _short_sharpness(idle, pulses)
    for trial in trials:
        if (score := _short_sharpness(trial, pulses)) > max(_WORTH_FREEDOM * highest, _CLEAR):
            best = trial
            highest = score
    if best is idle:
        return profiles
    return note(
        best.applied_to(profiles), "The target is followed in range and in Doppler, which sharpens it."
    )


def _on_centroid(correction: Correction, width: float) -> Correction:
    """With the phase steps between pulses taken out, as averaged over a Gaussian of this many pulses."""
    cells = correction.cells(_CELLS)
    live = np.flatnonzero(cells.any(axis=0))
    steps = np.zeros(cells.shape[1], complex)
    if width:
        steps[1:] = ndimage.gaussian_filter1d((cells[:, 1:] * cells[:, :-1].conj()).sum(axis=0), width)
    else:
        steps[live[1:]] = (cells[:, live[1:]] * cells[:, live[:-1]].conj()).sum(axis=0)
    phase = correction.phase - np.cumsum(np.angle(steps))[correction.slots]
    return replace(correction, phase=phase, by_pulse=correction.by_pulse or not width)


def _short_sharpness(correction: Correction, pulses: int) -> float:
    profiles = fft.ifft(correction.on_even_grid(correction.spectra()), 2 * len(correction.echo.wavenumbers))
    parts = profiles[: len(profiles) // pulses * pulses].reshape(-1, pulses, profiles.shape[1])
    levels = power(fft.fft(parts / np.abs(parts).max(initial=1e-30), fft.next_fast_len(2 * pulses), axis=1))
    return sharpness(levels / (levels.mean() or 1)) / levels.size
