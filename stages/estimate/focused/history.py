"""A bright target's range history, from its chip. Nothing here assumes how the target moves."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from sarflow.stages.estimate.focused.beam import Beam
from sarflow.stages.estimate.focused.chip import Chip
from sarflow.stages.estimate.focused.misfit import METHOD_PHASE, Focus, speed_error
from sarflow.stages.estimate.focused.search import WIDEST_GAP, Cut, Focused, polishing_reach
from sarflow.stages.image.windows import Window
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.model.strip import Pass

_BANDS = 16  # in which the beam is fitted
_LEAST_BINS = 8  # of Doppler, that a fit of the beam needs
_BAND_REACH = 2.5  # rms widths of the target's Doppler spectrum, either way
_ROW_REACH = 2  # upsampled rows, either way, that hold the brightest scatterer


@dataclass(frozen=True, kw_only=True)
class Hyperbola:
    """The range to a point that passes at a steady velocity."""

    own_pass: Pass  # its speed is the relative one, and its centroid the Doppler frequency at `time`
    slant_range: float  # m, at `time`
    time: float  # s

    def ranges(self, time: ArrayLike) -> NDArray:
        ahead = self._ahead - self.own_pass.speed * (np.asarray(time) - self.time)
        return np.hypot(ahead, self._closest)

    def rate(self, time: ArrayLike) -> NDArray:
        ahead = self._ahead - self.own_pass.speed * (np.asarray(time) - self.time)
        return -self.own_pass.speed * ahead / self.ranges(time)

    def acceleration(self, time: ArrayLike) -> NDArray:
        return (self.own_pass.speed**2 - self.rate(time) ** 2) / self.ranges(time)

    def dopplers(self, time: ArrayLike) -> NDArray:
        return -self.own_pass.wavenumber * self.rate(time) / (2 * np.pi)

    def times(self, dopplers: ArrayLike) -> NDArray:
        """When it has these Doppler frequencies."""
        ahead = self._closest * np.tan(np.arcsin(self.own_pass.sine(dopplers)))
        return self.time + (self._ahead - ahead) / self.own_pass.speed

    @property
    def _ahead(self) -> float:
        return self.slant_range * float(self.own_pass.sine(self.own_pass.doppler_centroid))

    @property
    def _closest(self) -> float:
        return float(np.sqrt(self.slant_range**2 - self._ahead**2))


@dataclass(frozen=True, kw_only=True)
class History:
    """What one target's echo shows."""

    hyperbola: Hyperbola  # of its brightest scatterer
    speed_error: float  # m/s, of the hyperbola's relative speed
    bias: float  # m/s: the drift that a perfect point would show here, which has been taken out
    focus: Focus
    times: NDArray  # s, of each of the focus's weights
    beam: Beam
    extent: float  # s rms, by which its other scatterers lead or lag
    settled: bool  # whether the range walk shows the Doppler ambiguity
    beam_offset: float  # Hz: the Doppler centroid at its range, less the pass's

    @property
    def middle_time(self) -> float:
        return float(self.focus.weights @ self.times)

    def is_ghost_of(self, other: "History") -> bool:
        """Whether it is a part of the other's echo that the PRF has aliased, and so imaged elsewhere."""
        own, others = self.hyperbola, other.hyperbola
        if abs(own.own_pass.doppler_centroid - others.own_pass.doppler_centroid) < own.own_pass.prf / 2:
            return False
        time = self.middle_time
        lag = (own.rate(time) - others.rate(time)) / others.acceleration(time)
        apart = np.hypot(own.ranges(time) - others.ranges(time), lag * others.own_pass.speed)
        return bool(apart < WIDEST_GAP)


def measure_history(focused: Focused, cut: Cut, window: Window) -> History:
    """The hyperbola that the focused chip stands for, with its errors and the beam."""
    chip, drift, focus = focused.chip, focused.drift, focused.focus
    strip = chip.strip
    places, levels = focused.body
    delays = places[:, 1] / strip.speed
    hyperbola = Hyperbola(
        own_pass=chip.own_pass(drift),
        slant_range=chip.slant_range,
        time=cut.position / strip.speed + delays[0],
    )
    # The image is periodic: a target whose place lies beyond one end may show at the other.
    dopplers = chip.dopplers + chip.doppler_shift
    period = strip.padded_pulses / strip.prf
    early = strip.start_time + strip.pulses / (2 * strip.prf) - focus.weights @ hyperbola.times(dopplers)
    hyperbola = replace(hyperbola, time=hyperbola.time + period * round(early / period))

    spectrum = chip.focused_spectrum(drift)
    beam = _beam(chip, spectrum, places[0] / chip.pixel_size, hyperbola, focus, window)
    bias = _bias_of_a_point(hyperbola, beam, window, polishing_reach(focus, strip))
    white = speed_error(spectrum, chip.phase_slope(drift)) / np.sqrt(focused.kept)
    return History(
        hyperbola=replace(hyperbola, own_pass=chip.own_pass(drift - bias)),
        speed_error=float(np.hypot(white, focus.excess_phase / focus.phase_per_speed)),
        bias=bias,
        focus=focus,
        times=hyperbola.times(dopplers),
        beam=beam,
        extent=float(np.sqrt(np.average((delays - delays[0]) ** 2, weights=levels))),
        settled=focused.settled,
        beam_offset=cut.beam_offset,
    )


def _beam(
    chip: Chip, spectrum: NDArray, offset: NDArray, hyperbola: Hyperbola, focus: Focus, window: Window
) -> Beam:
    """The amplitude over Doppler of the scatterer at `offset`, where the pass has recorded it."""
    strip, bins = chip.strip, spectrum.shape[1]
    dopplers = chip.dopplers + chip.doppler_shift
    middle = focus.weights @ dopplers
    spread = np.sqrt(focus.weights @ (dopplers - middle) ** 2)
    usable = np.abs(dopplers - middle) <= _BAND_REACH * spread
    # Within a Fresnel zone of either end of the pass, the amplitude ripples.
    fresnel = np.sqrt(2 * np.pi / (strip.wavenumber * hyperbola.acceleration(hyperbola.time)))
    since_start = hyperbola.times(dopplers) - strip.start_time
    seen = usable & (since_start > fresnel) & (since_start < strip.pulses / strip.prf - fresnel)
    if seen.sum() > _LEAST_BINS:
        usable = seen

    row = round(offset[0]) + len(spectrum) // 2
    rows = spectrum[max(0, row - _ROW_REACH) : row + _ROW_REACH + 1]
    centred = rows * phasor(np.pi * np.arange(bins) * (offset[1] + bins) / bins)
    taper = window.taper((chip.dopplers - strip.doppler_centroid) / strip.prf)
    bands = np.array_split(np.flatnonzero(usable), min(_BANDS, usable.sum()))
    amplitudes = np.array(
        [np.linalg.norm(centred[:, band].sum(axis=1)) / taper[band].sum() for band in bands]
    )
    return Beam(
        dopplers=np.array([np.average(dopplers[band], weights=taper[band]) for band in bands]),
        amplitudes=amplitudes / np.linalg.norm(amplitudes),
        noise=float(np.hypot(focus.phase_error, METHOD_PHASE)),
    )


def _bias_of_a_point(hyperbola: Hyperbola, beam: Beam, window: Window, reach: float) -> float:
    """The sharpest drift (m/s) of a perfect point with this history, which ought to be 0.

    The azimuth filter rests on stationary phase, which errs for an aperture that is short or cut off.
    """
    strip = hyperbola.own_pass
    time = strip.start_time + np.arange(strip.pulses) / strip.prf
    time = time[np.abs(hyperbola.dopplers(time) - strip.doppler_centroid) < strip.prf]
    if not len(time):
        return 0.0
    echo = beam.pattern(hyperbola.dopplers(time)) * phasor(-strip.wavenumber * hyperbola.ranges(time))
    count = fft.next_fast_len(2 * len(time))
    dopplers = np.sort(strip.dopplers(count))
    matched = window.weights(count) * phasor(hyperbola.slant_range * strip.azimuth_phase(dopplers))
    spectrum = matched * fft.fft(echo, count)[np.argsort(strip.dopplers(count))]
    point = Chip(spectrum[None], strip, slant_range=hyperbola.slant_range, range_step=1.0, focused=0.0)
    return point.polished(0.0, reach)
