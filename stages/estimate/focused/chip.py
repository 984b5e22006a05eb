"""A target's chip of an image, and the search for the motion that focuses it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft, optimize

from sarflow.stages.kernels.sharpness import refocused, sharpness, trial_speeds
from sarflow.stages.kernels.signal import phasor, power, upsample
from sarflow.stages.model.strip import Pass

_MOST_STEPS = 500  # of speed, on each side of 0
_LEAST_ROWS = 16  # that the search looks at
_SPEED_STEP = 1e-3  # of drift, in a finite difference


@dataclass(frozen=True)
class Refocusable(ABC):
    """A spectrum on (range, rising Doppler), with range upsampled twice, that one number refocuses: its drift."""

    spectrum: NDArray

    @abstractmethod
    def phase(self, drift: float) -> NDArray:
        """What refocuses each Doppler bin (rad)."""

    def phase_slope(self, drift: float) -> NDArray:
        """The derivative of `phase` by the drift."""
        return (self.phase(drift + _SPEED_STEP) - self.phase(drift - _SPEED_STEP)) / (2 * _SPEED_STEP)

    def focused_spectrum(self, drift: float) -> NDArray:
        return self.spectrum * phasor(self.phase(drift))

    def image(self, drift: float) -> NDArray:
        """Refocused, and upsampled twice in both directions."""
        return refocused(self.spectrum, self.phase(drift))

    def sharpest_drift(self, fastest: float) -> float:
        """The drift, within `fastest` either way, of the greatest sum |image|^4 over the strongest rows."""
        drifts = trial_speeds(fastest, self.phase(fastest), _MOST_STEPS)
        best = drifts[np.argmin([self.blur(drift) for drift in drifts])]
        return self.polished(best, reach=drifts[1] - drifts[0])

    def polished(self, drift: float, reach: float) -> float:
        """The sharpest drift within `reach` of this one."""
        bounds = (drift - reach, drift + reach)
        return float(optimize.minimize_scalar(self.blur, bounds=bounds, options={"xatol": 1e-4 * reach}).x)

    def blur(self, drift: float) -> float:
        return -sharpness(power(refocused(self._strongest_rows, self.phase(drift))))

    @cached_property
    def _strongest_rows(self) -> NDArray:
        by_energy = np.argsort(-power(self.spectrum).sum(axis=1))
        return self.spectrum[by_energy[: max(_LEAST_ROWS, len(by_energy) // 4)]]


@dataclass(frozen=True)
class Chip(Refocusable):
    """A chip of a stripmap image.

    A `drift` is the speed along track (m/s), relative to the scene as it was focused, of a target that has no
    other motion: it passes the platform at `passing_speed(drift)`.
    """

    strip: Pass
    slant_range: float  # m, of the target
    range_step: float  # m, between rows
    focused: float  # m/s: the velocity of the scene, for which the image was focused
    ambiguity: int = 0  # PRFs by which the target's Doppler band lies above the scene's

    @classmethod
    def of(
        cls, pixels: NDArray, strip: Pass, *, slant_range: float, range_step: float, focused: float
    ) -> "Chip":
        rows = upsample(pixels.T.astype(complex), 2 * len(pixels)).T
        order = np.argsort(strip.dopplers(pixels.shape[1]))
        return cls(fft.fft(rows)[:, order], strip, slant_range, range_step / 2, focused)

    @cached_property
    def dopplers(self) -> NDArray:
        """Of each column, as the image took them (Hz)."""
        return np.sort(self.strip.dopplers(self.spectrum.shape[1]))

    @property
    def pixel_size(self) -> NDArray:
        """Of `image`, in range and along track (m)."""
        return np.array([self.range_step, self.strip.speed / (2 * self.strip.prf)])

    @property
    def doppler_shift(self) -> float:
        return self.ambiguity * self.strip.prf

    def passing_speed(self, drift: float) -> float:
        """The size of the target's velocity relative to the platform (m/s).

        It grows with the ambiguity, so that one drift stands for one Doppler rate.
        """
        centroid = self.strip.doppler_centroid
        seen, true = 2 * np.pi * np.array([centroid, centroid + self.doppler_shift]) / self.strip.wavenumber
        return float(np.sqrt((self.strip.speed - self.focused - drift) ** 2 + true**2 - seen**2))

    def own_pass(self, drift: float) -> Pass:
        """The pass in which the target would be a still point."""
        centroid = self.strip.doppler_centroid + self.doppler_shift
        return replace(self.strip, speed=self.passing_speed(drift), doppler_centroid=centroid)

    def phase(self, drift: float) -> NDArray:
        wanted = self.own_pass(drift).azimuth_phase(self.dopplers + self.doppler_shift)
        had = self.strip.azimuth_phase(self.dopplers, self.strip.speed - self.focused)
        return self.slant_range * (wanted - had)

    def migration(self, drift: float) -> NDArray:
        """How far each Doppler bin of the target lies beyond its range (m)."""
        stretch = self.own_pass(drift).stretch(self.dopplers + self.doppler_shift)
        return self.slant_range * (stretch - self.strip.stretch(self.dopplers))

    def smear(self, drift: float, band: NDArray) -> NDArray:
        """How far from its place (m, in range and along track) the image had the Doppler bins in `band`."""
        delay = np.gradient(self.phase(drift), self.dopplers) / (2 * np.pi)
        return np.abs([self.migration(drift)[band], self.strip.speed * delay[band]]).max(axis=1)

    def migrated(self, drift: float) -> "Chip":
        """After the range cell migration correction (RCMC) that the target needs beyond the scene's."""
        # Azimuth compression has moved each Doppler bin's range spectrum by its phase per metre.
        wavenumbers = 2 * np.pi * fft.fftfreq(len(self.spectrum), self.range_step)[:, None]
        wavenumbers = wavenumbers - self.strip.azimuth_phase(self.dopplers)
        shifted = fft.fft(self.spectrum, axis=0) * phasor(wavenumbers * self.migration(drift))
        return replace(self, spectrum=fft.ifft(shifted, axis=0))
