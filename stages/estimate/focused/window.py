"""The phase error of one target of a focused image, from its window."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.estimate.focused.chip import Refocusable
from sarflow.stages.estimate.focused.misfit import LARGE_MISFIT, METHOD_PHASE, Focus, judge_focus, speed_error
from sarflow.stages.kernels.chip_autofocus import chip_phase, cubic_terms, frequencies
from sarflow.stages.kernels.detection import explained_at_rest
from sarflow.stages.kernels.signal import phasor, power, upsample
from sarflow.stages.model.cutouts import Cutout
from sarflow.stages.model.defocus import Defocus
from sarflow.stages.model.focused_image import FocusedImage

_SEARCHED_PHASE = 8.0  # rad at the edge of the band, either way from the best trial
_TAPER = 4  # pixels over which a window's edge fades, so that no neighbour is cut sharply
# rad rms. pi / 4 at the edge of the band is the depth of focus, and the shape of a still object may cause as much.
_DEPTH_OF_FOCUS = np.pi / 4 * np.sqrt(4 / 45)


@dataclass(frozen=True)
class _Band(Refocusable):
    """A window's stated band, unweighted. Its drift is the quadratic phase (rad) beyond the trial's."""

    across: NDArray  # cycles per pixel, of each bin
    shape: NDArray  # of that phase, for each bin

    def phase(self, drift: float) -> NDArray:
        return -drift * self.shape


@dataclass(frozen=True, kw_only=True)
class PhaseFit:
    """What a window shows. Phases are those that its spectrum holds, in rad."""

    quadratic_phase: float  # at the edge of the sampled band
    error: float  # its standard error
    focus: Focus
    across: NDArray  # cycles per pixel, of each of the focus's weights
    higher: NDArray  # what else is taken out, over the window's rising frequencies
    higher_rms: float  # of that, beyond its own quadratic part
    sharp: NDArray  # the window with all of it taken out

    @property
    def is_in_focus(self) -> bool:
        """Whether a point at rest would do as well, within the error and the depth of focus."""
        snr = 1 / (2 * (self.error * self.focus.phase_per_speed) ** 2)
        loss = (self.quadratic_phase / self.error) ** 2 / 2
        return self.higher_rms < _DEPTH_OF_FOCUS and explained_at_rest(loss, snr, _DEPTH_OF_FOCUS**2)


def fit_phase(window: NDArray, cutout: Cutout, image: FocusedImage) -> PhaseFit:
    """The quadratic phase of the greatest sum |chip|^4; and for a box or a large misfit, the phase of least entropy."""
    defocus = image.defocus(cutout.box.middle)
    fit = _quadratic_fit(window, cutout, image, defocus)
    if not cutout.boxed and (fit.is_in_focus or fit.focus.misfit <= LARGE_MISFIT):
        return fit
    rows = fft.fftshift(fft.fft(fit.sharp), axes=1)
    phase = chip_phase(rows)
    if not phase.any():
        return fit
    # Other orders have pulled the sharpest quadratic phase, so it is read from the whole error.
    weights = power(rows).sum(axis=0, dtype=float)
    quadratic = cubic_terms(phase, weights)[2]
    higher = phase - quadratic * frequencies(len(phase)) ** 2
    parabola = polynomial.Polynomial.fit(frequencies(len(phase)), higher, 2, w=np.sqrt(weights))
    higher_rms = np.sqrt(np.average((higher - parabola(frequencies(len(phase)))) ** 2, weights=weights))
    sharp = fft.ifft(fft.ifftshift(rows * phasor(-phase), axes=1))
    focus, error = _judged(_band(sharp, cutout, image, defocus), 0.0)
    return PhaseFit(
        quadratic_phase=fit.quadratic_phase + quadratic,
        error=float(np.hypot(error, higher_rms / focus.phase_per_speed)),
        focus=replace(focus, misfit=max(focus.misfit, fit.focus.misfit)),
        across=fit.across,
        higher=higher,
        higher_rms=float(higher_rms),
        sharp=sharp,
    )


def _quadratic_fit(window: NDArray, cutout: Cutout, image: FocusedImage, defocus: Defocus) -> PhaseFit:
    band = _band(window, cutout, image, defocus)
    drift = band.sharpest_drift(_SEARCHED_PHASE / defocus.bands[1] ** 2)
    focus, error = _judged(band, drift)
    return PhaseFit(
        quadratic_phase=cutout.quadratic_phase + drift,
        error=error,
        focus=focus,
        across=band.across,
        higher=np.zeros(window.shape[1]),
        higher_rms=0.0,
        sharp=fft.ifft2(fft.fft2(window) * defocus.filter(window.shape, drift)),
    )


def _band(window: NDArray, cutout: Cutout, image: FocusedImage, defocus: Defocus) -> _Band:
    pixels = window.astype(complex) / np.abs(window).max()  # its fourth power must not overflow
    if not cutout.boxed:
        pixels *= np.outer(*map(_faded_ends, window.shape))
    spectrum, (_, across) = image.unweighted(fft.fft2(pixels))
    rows = fft.ifft(fft.ifftshift(spectrum, axes=0), axis=0)
    return _Band(upsample(rows.T, 2 * len(rows)).T, across, defocus.shape(np.zeros(1), across)[0])


def _faded_ends(count: int) -> NDArray:
    from_edge = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_edge / _TAPER, 1)) ** 2


def _judged(band: _Band, drift: float) -> tuple[Focus, float]:
    """The focus, and the standard error of the drift."""
    spectrum = band.focused_spectrum(drift)
    slope = band.phase_slope(drift)
    focus = judge_focus(spectrum, slope, np.ones((len(spectrum) // 2, len(slope)), bool))
    by_chance = max(speed_error(spectrum, slope), focus.clutter_phase / focus.phase_per_speed)
    return focus, float(
        np.hypot(by_chance, np.hypot(focus.excess_phase, METHOD_PHASE) / focus.phase_per_speed)
    )
