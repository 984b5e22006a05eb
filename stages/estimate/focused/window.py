"""The phase error of one target of a focused image, from its window."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.estimate.focused.chip import Refocusable
from sarflow.stages.estimate.focused.misfit import (
    LARGE_MISFIT,
    METHOD_PHASE,
    Focus,
    judge_focus,
    shows_focus,
    speed_error,
)
from sarflow.stages.kernels.chip_autofocus import MOST_PIXELS, chip_phase, fitted_terms, frequencies
from sarflow.stages.kernels.detection import explained_at_rest
from sarflow.stages.kernels.signal import phasor, power, upsample
from sarflow.stages.model.cutouts import Cutout
from sarflow.stages.model.defocus import Defocus, View
from sarflow.stages.model.focused_image import FocusedImage

_SEARCHED_PHASE = 8.0  # rad at the edge of the band, either way from the best trial
_SURE_GAIN = 2.0  # in sharpness: a target that gains more was blurred, however wide its error
_LEAST_ROWS = 16  # on each side of the peak, that are fitted in a very large box
_TAPER = 4  # pixels over which a window's edge fades, so that no neighbour is cut sharply
_DEPTH_OF_FOCUS = np.pi / 4 * np.sqrt(4 / 45)  # rad rms, for pi / 4 at the edge of the band
_WALKING_PACE = 0.5  # m/s
_SHAPE_PHASE = (0.05, 0.5)  # rad rms: what the shape of a still object commonly gives, and what it may give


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
    gain: float  # by which it multiplies the sum of |chip|^4
    leeway: float  # rad rms of defocus that is put down to the shape of a still object
    focus: Focus
    across: NDArray  # cycles per pixel, of each of the focus's weights
    higher: NDArray  # what else is taken out, over the window's rising frequencies
    higher_rms: float  # of that, beyond its own quadratic part
    sharp: NDArray  # the window with all of it taken out

    @property
    def is_in_focus(self) -> bool:
        """Whether a point at rest would do as well, within the error and the leeway."""
        if self.gain > _SURE_GAIN or self.higher_rms > _DEPTH_OF_FOCUS:
            return False
        snr = 1 / (2 * (self.error * self.focus.phase_per_speed) ** 2)
        loss = (self.quadratic_phase / self.error) ** 2 / 2
        return explained_at_rest(loss, snr, self.leeway**2)


def fit_phase(window: NDArray, cutout: Cutout, image: FocusedImage) -> PhaseFit | None:
    """The quadratic phase of the greatest sum |chip|^4; and for a box or a large misfit, the phase of least entropy.

    None if the window is empty, or its band is too narrow to show a focus.
    """
    if not window.any():
        return None
    defocus = image.defocus(cutout.box.middle)
    band = _band(window, cutout, image, defocus)
    drift = band.sharpest_drift(_SEARCHED_PHASE / defocus.bands[1] ** 2)
    if not shows_focus(band.focused_spectrum(drift)):
        return None
    focus, error = _judged(band, drift)
    fit = PhaseFit(
        quadratic_phase=cutout.quadratic_phase + drift,
        error=error,
        gain=band.blur(drift) / band.blur(-cutout.quadratic_phase),
        leeway=_leeway(image.view(cutout.box.middle), focus),
        focus=focus,
        across=band.across,
        higher=np.zeros(window.shape[1]),
        higher_rms=0.0,
        sharp=fft.ifft2(fft.fft2(window) * defocus.filter(window.shape, drift)),
    )
    if cutout.boxed or (focus.misfit > LARGE_MISFIT and not fit.is_in_focus):
        return _autofocused(fit, cutout, image, defocus)
    return fit


def _leeway(view: View | None, focus: Focus) -> float:
    """Wide where it hides no speed that matters. From orbit, a fast vehicle has little defocus."""
    if view is None:
        return _DEPTH_OF_FOCUS
    walking = abs(view.quadratic_phase(view.excess_at(_WALKING_PACE))) * focus.phase_per_speed
    return float(np.clip(walking, *_SHAPE_PHASE))


def _autofocused(fit: PhaseFit, cutout: Cutout, image: FocusedImage, defocus: Defocus) -> PhaseFit:
    rows = fft.fftshift(fft.fft(fit.sharp), axes=1)
    phase = chip_phase(rows)
    sharp = fft.ifft(fft.ifftshift(rows * phasor(-phase), axes=1))
    band = _band(sharp, cutout, image, defocus)
    if not phase.any() or not shows_focus(band.spectrum):
        return fit
    focus, error = _judged(band, 0.0)
    # Other orders have pulled the sharpest quadratic phase, so it is read from the whole error.
    weights = power(rows.astype(complex)).sum(axis=0)
    places = frequencies(len(phase))
    quadratic = fitted_terms(phase, weights, 3)[2]
    beyond = phase - polynomial.polyval(places, fitted_terms(phase, weights, 2))
    higher_rms = float(np.sqrt(np.average(beyond**2, weights=weights)))
    return replace(
        fit,
        quadratic_phase=fit.quadratic_phase + quadratic,
        error=float(np.hypot(error, higher_rms / focus.phase_per_speed)),
        focus=replace(focus, misfit=max(focus.misfit, fit.focus.misfit)),
        higher=phase - quadratic * places**2,
        higher_rms=higher_rms,
        sharp=sharp,
    )


def _band(window: NDArray, cutout: Cutout, image: FocusedImage, defocus: Defocus) -> _Band:
    brightest = np.abs(window).max(axis=1)
    half = max(_LEAST_ROWS, MOST_PIXELS // window.shape[1])
    pixels = window[max(0, brightest.argmax() - half) : brightest.argmax() + half].astype(complex)
    pixels /= brightest.max()  # its fourth power must not overflow
    if not cutout.boxed:
        pixels *= np.outer(*map(_faded_ends, pixels.shape))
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
    unmodelled = np.hypot(focus.excess_phase, METHOD_PHASE) / focus.phase_per_speed
    return focus, float(np.hypot(by_chance, unmodelled))
