"""A target's translation, as it is taken out of its range profiles, and the first guesses at it."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.polynomial import Legendre
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft

from sarflow.stages.contract import Parameters
from sarflow.stages.kernels import translation
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.labels import label
from sarflow.stages.model.turning import Turning, band_offsets, with_fitted_noise
from sarflow.stages.quantities import Acceleration, Speed

_SMOOTH_CELLS = 32  # the brightest in range, that a smooth phase is read from
_FREE_CELLS = 128  # and a phase for each pulse
_FREE_PASSES = 12
_MIDDLE = 0.25  # of a record
_LEAST_PULSES = 32
_SAME_SPEED = 2.0  # cells of walk, within which the envelope's speed and the Doppler's are one


class TranslationLimits(Parameters):
    max_speed: Speed = Field(400.0, ge=0, le=2e4)
    """Fastest radial speed searched (m/s)."""
    max_acceleration: Acceleration = Field(30.0, ge=0, le=1e3)
    """Largest radial acceleration searched (m/s^2)."""


@dataclass(frozen=True, kw_only=True)
class Correction:
    """A point at `path(time)` + `shift` (m, away from the radar), with the phase of the path less `phase`."""

    echo: Turning  # before the correction
    path: Legendre  # of each sample's own time
    shift: NDArray  # (pulse,): of the envelope alone
    phase: NDArray  # (pulse,)
    by_pulse: bool = False  # the shifts and phases were fitted freely

    @classmethod
    def none(cls, echo: Turning) -> "Correction":
        zeros = np.zeros(len(echo.time))
        return cls(echo=echo, path=Legendre([0.0], echo.time[[0, -1]]), shift=zeros, phase=zeros)

    @classmethod
    def of_envelopes(cls, echo: Turning, limits: TranslationLimits) -> "Correction":
        """The parabola that the envelopes follow."""
        start = cls.none(echo)
        half = np.ptp(echo.time) / 2
        terms = translation.envelope_path(
            translation.envelope_harmonics(start.on_even_grid(echo.samples)),
            limits.max_speed * half / start.window,
            limits.max_acceleration * half**2 / 2 / start.window,
        )
        return start.with_envelope(terms)

    @classmethod
    def of_middle(cls, echo: Turning, limits: TranslationLimits) -> "Correction":
        """The parabola that focuses the middle of the record."""
        middle = cls.of_envelopes(echo.central(max(_MIDDLE, _LEAST_PULSES / len(echo.time))), limits)
        start = cls.none(echo)
        path = middle.with_smooth_phase(limits).path.truncate(3).convert(domain=start.path.domain)
        return start.plus(path.coef).centred()

    @property
    def window(self) -> float:
        """The span of range (m) in which the samples repeat."""
        return float(2 * np.pi / (self.echo.wavenumbers[1] - self.echo.wavenumbers[0]))

    @property
    def carrier(self) -> float:
        return float(self.echo.wavenumbers.mean())

    @property
    def slots(self) -> NDArray:
        """Each pulse's nearest place on an even grid of time."""
        time = self.echo.time - self.echo.time[0]
        return np.rint(time / time[-1] * round(time[-1] / self.echo.interval)).astype(int)

    def on_even_grid(self, values: NDArray) -> NDArray:
        slots = self.slots
        even = np.zeros((slots[-1] + 1, values.shape[1]), values.dtype)
        even[slots] = values
        return even

    def _factors(self, wavenumbers: NDArray, step_times: NDArray) -> NDArray:
        return phasor(
            wavenumbers * self.path(self.echo.time[:, None] + step_times)
            + np.outer(self.shift, wavenumbers - self.carrier)
            + self.phase[:, None]
        )

    def spectra(self) -> NDArray:
        """The corrected samples (pulse, frequency)."""
        return self.echo.samples * self._factors(self.echo.wavenumbers, self.echo.step_times)

    def cells(self, count: int) -> NDArray:
        """The brightest corrected range cells, by evenly spaced pulses, at an arbitrary scale."""
        profiles = fft.ifft(self.on_even_grid(self.spectra()))
        return translation.brightest_cells(profiles / np.abs(profiles).max(initial=1e-30), count)

    def plus(self, terms: NDArray) -> "Correction":
        """With a Legendre series (m) added to the path. The target stays where it is at slow time 0."""
        path = self.path + Legendre(terms, self.path.domain)
        return replace(self, path=path - path(0))

    def with_envelope(self, terms: NDArray) -> "Correction":
        """With a history of the envelope (windows) added. A stepped burst shows the range of a later time."""
        seen = Legendre(terms * self.window, self.path.domain)
        steps = self.echo.step_times
        lag = self.carrier * (steps[-1] - steps[0]) / np.ptp(self.echo.wavenumbers)
        return self.plus((seen - lag * seen.deriv()).coef)

    def with_smooth_phase(self, limits: TranslationLimits) -> "Correction":
        """With the acceleration and the jerk that focus the target, and the speed that then aligns it."""
        most = self.carrier * 2 * limits.max_acceleration * np.ptp(self.echo.time) ** 2 / 8
        focused = self.plus(-translation.smooth_phase(self.cells(_SMOOTH_CELLS), most) / self.carrier)
        harmonics = translation.envelope_harmonics(focused.on_even_grid(focused.spectra()))
        walk = translation.refined_path(harmonics, np.linspace(-1, 1, len(harmonics)), np.zeros(2))
        return focused.with_envelope(walk).centred()

    def with_free_shifts(self) -> "Correction":
        spectra = self.spectra()
        shift = translation.envelope_shifts(spectra) * self.window / spectra.shape[1]
        shift = (shift - np.median(shift) + self.window / 2) % self.window - self.window / 2
        return replace(self, shift=self.shift + shift, by_pulse=True)

    def with_free_phase(self) -> "Correction":
        phase = translation.free_phase(self.cells(_FREE_CELLS), _FREE_PASSES)[self.slots]
        return replace(self, phase=self.phase - phase, by_pulse=True).centred()

    def centred(self) -> "Correction":
        """With the target in the middle of the Doppler band: by its speed, if the envelopes allow that."""
        step = translation.doppler_step(self.cells(_FREE_CELLS))
        walk = -step * self.slots[-1] / self.carrier
        if not self.by_pulse and abs(walk) < _SAME_SPEED * self.window / len(self.echo.wavenumbers):
            return self.plus(np.array([0, walk / 2]))
        return replace(
            self, phase=self.phase - step * (self.echo.time - self.echo.time[0]) / self.echo.interval
        )

    def applied_to(self, profiles: xr.Dataset) -> xr.Dataset:
        """The profiles of which `echo` was made, corrected on every channel."""
        offsets = fft.ifftshift(band_offsets(profiles)[0])
        wavenumbers = 4 * np.pi * (profiles.attrs["carrier_frequency"] + offsets) / SPEED_OF_LIGHT
        steps = self.echo.step_times
        if len(steps) > 1:
            steps = np.interp(wavenumbers, self.echo.wavenumbers, steps)
        samples = fft.ifft(fft.fft(profiles["echo"].values) * self._factors(wavenumbers, steps))
        corrected = profiles.assign(
            echo=profiles["echo"].copy(data=samples),
            range_correction=("pulse", self.path(self.echo.time) + self.shift),
        )
        if self.by_pulse:
            corrected["phase_correction"] = ("pulse", np.angle(phasor(-self.phase)))
        return label(
            with_fitted_noise(corrected, phases=self.by_pulse, shifts=self.by_pulse),
            range_correction=("m", "range shift that was taken out"),
            phase_correction=("rad", "phase that was taken out"),
        )
