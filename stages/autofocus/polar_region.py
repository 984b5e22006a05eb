"""An error that a sub-region shares, of phase or of range, through its polar-format image."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.polynomial import Legendre
from numpy.typing import NDArray

from sarflow.stages.autofocus.invariant import Invariant, common_phase, unit_scaled
from sarflow.stages.image.polar import PolarFormat
from sarflow.stages.kernels import autofocus
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.operators import centred_fourier
from sarflow.stages.kernels.quality import entropy
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.model.track_error import PULSES_A_TERM

_ROUNDS = 3
_LEAST_ROWS = 32  # of the image, for the phase gradient
_BRIGHTEST_SHARE = 0.25
_SHIFTS = 24
_ROUGH_ITERATIONS = 30
_FINAL_ITERATIONS = 40
_MIGRATION_ROUNDS = 5
_SETTLED_CELLS = 0.1  # peak to peak: an envelope that strays by less loses under 0.05 dB


@dataclass(frozen=True)
class Region:
    """A sub-region's samples (frequency, pulse), and their imager."""

    data: NDArray
    polar: PolarFormat
    wavenumbers: NDArray  # (frequency,): 4 pi over the wavelength

    @classmethod
    def of(cls, history: xr.Dataset, carrier: float) -> "Region":
        wavenumbers = 4 * np.pi / SPEED_OF_LIGHT * history["frequency"].values
        return cls(unit_scaled(history["echo"].values.T), PolarFormat.of(history, carrier), wavenumbers)

    def without(self, range_error: NDArray) -> "Region":
        """With this extra range (m) on each pulse taken out of envelope and phase alike."""
        return replace(self, data=self.data * phasor(np.outer(self.wavenumbers, range_error)))

    def image(self, phase: NDArray) -> NDArray:
        return self.polar.imager.forward(self.data * phasor(-phase))

    def sharpest(self, phases: Iterable[NDArray]) -> NDArray:
        return min(phases, key=lambda phase: entropy(self.image(phase)))

    def least_entropy(self, start: NDArray, *, order: int | None = None, iterations: int) -> NDArray:
        return autofocus.least_entropy(self.data, self.polar.imager, order, start, iterations)

    def smooth_phase(self, parameters: Invariant) -> NDArray:
        """Phase gradient methods need one row for each range, so they work on the image turned back in azimuth."""
        columns = self.polar.columns
        phase = np.zeros(len(columns))
        if parameters.algorithm == "entropy":
            # From 0 it can settle on the paired echoes of a fast error.
            start = self.sharpest([phase, self.smooth_phase(Invariant(algorithm="pga"))])
            return self.least_entropy(start, order=parameters.order, iterations=_ROUGH_ITERATIONS)
        for _ in range(_ROUNDS):
            image = self.image(phase)
            height, width = image.shape
            places = (np.arange(width) - width // 2) * 2 * np.pi / width
            lit = (places >= columns.min()) & (places <= columns.max())
            rows = np.argsort(-power(image).max(axis=1))[: max(_LEAST_ROWS, int(_BRIGHTEST_SHARE * height))]
            signal = centred_fourier(width, width).forward(image[rows])[:, lit]
            del image
            imager = centred_fourier(lit.sum(), 2 * width, inverse=True)
            phase += np.interp(columns, places[lit], common_phase(signal, imager, parameters))
        return phase

    def free_phase(self) -> NDArray:
        weights = autofocus.pulse_weights(self.data)
        count = len(weights)
        smooth = self.sharpest([np.zeros(count), self.smooth_phase(Invariant(algorithm="wpga"))])
        live, steps = self._steps()
        jumps = np.zeros(count)
        jumps[live[1:]] = np.cumsum(steps)
        if self.sharpest([smooth, jumps]) is smooth:
            phase = self.least_entropy(smooth, iterations=_FINAL_ITERATIONS)
            return autofocus.detrended(autofocus.unwrapped(np.exp(1j * phase), weights), weights)
        jumps = self.least_entropy(jumps, iterations=_ROUGH_ITERATIONS)
        for width in (np.pi, 2 * np.pi / _SHIFTS):
            slopes = np.linspace(-width, width, _SHIFTS + 1)
            jumps = self.sharpest([jumps + slope * np.arange(count) for slope in slopes])
        return np.angle(np.exp(1j * self.least_entropy(jumps, iterations=_FINAL_ITERATIONS)))

    def _steps(self) -> tuple[NDArray, NDArray]:
        """The pulses that were recorded, and the step in phase from each to the next."""
        live = np.flatnonzero(autofocus.pulse_weights(self.data) > autofocus.LIVE_WEIGHT)
        return live, np.angle(np.einsum("fp,fp->p", self.data[:, live[1:]], self.data[:, live[:-1]].conj()))

    def range_error(self, order: int) -> NDArray:
        """A smooth error of range (m), which may cross many cells: a Legendre series to `order`.

        The phase tells it far more finely than the envelope can, once unwrapped. Its step from pulse to pulse may
        be many cycles, but changes slowly, and so is unwrapped first. Each round then finds the phase that is
        left, and moves the envelope to match.
        """
        weights = autofocus.pulse_weights(self.data)
        pulses = np.arange(len(weights))
        error = np.zeros(len(pulses))
        live, steps = self._steps()
        order = min(order, len(live) // PULSES_A_TERM)
        if order < 2:
            return error

        def as_range(phase: NDArray) -> NDArray:
            smooth = Legendre.fit(pulses, phase, order, w=np.sqrt(weights))(pulses)
            return -autofocus.detrended(smooth, weights) / self.wavenumbers.mean()

        def left_by(start: NDArray) -> tuple[float, NDArray]:
            region = self.without(start)
            phase = region.sharpest([0 * start, region.smooth_phase(Invariant(algorithm="wpga"))])
            return entropy(region.image(phase)), phase

        adjacent = np.diff(live) == 1
        if adjacent.any():
            rates = np.interp(pulses, live[1:][adjacent], np.unwrap(steps[adjacent]))
            starts = [error, as_range(np.cumsum(rates))]
        else:
            starts = [error]
        (_, phase), error = min(((left_by(each), each) for each in starts), key=lambda tried: tried[0][0])
        cell = 2 * np.pi / np.ptp(self.wavenumbers)
        for _ in range(_MIGRATION_ROUNDS):
            change = as_range(phase)
            error = error + change
            if np.ptp(change) < _SETTLED_CELLS * cell:
                break
            phase = left_by(error)[1]
        return error

    def migrates(self, range_error: NDArray) -> bool:
        """Whether an error is large enough for its envelope to matter."""
        return np.ptp(range_error) * np.ptp(self.wavenumbers) > 2 * np.pi * _SETTLED_CELLS
