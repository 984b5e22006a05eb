"""The bright points of a focused image, each read on its own over the record."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import fft, ndimage

from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.peaks import image_peaks
from sarflow.stages.kernels.polar import Sharpness
from sarflow.stages.kernels.signal import phasor, power

ORDERS = 6  # of the polynomials; a record needs so many received pulses
_MOST_POINTS = 64
_POINTS_A_CELL = 2  # in range, so that one bright part, such as a propeller, cannot supply them all
_DYNAMIC_RANGE = 3e-3  # of the brightest pixel's power
_CLEAR = 2.0  # times the highest power that the background is expected to reach
_SIDELOBE = 0.25  # over the squared distance in cells: a bound on a sidelobe's share of the power
_STREAK_MARGIN = 2.0
_REFOCUSED = 4  # the orders of phase below this are fitted to each point
_PASSES = 5
_MOST_SLIDE = 1.0  # rad rms of linear phase: about 0.7 cells
_PLACING = 0.1  # pixels, by which a peak's place may be off
_LOSS_PEAKS = 10
_LEAST_TAPER = 1e-3
_LEAST_PEAK = 4.0  # noise powers


@dataclass(frozen=True, kw_only=True)
class Points:
    """A point's history is split into orthonormal polynomials of time; phases are the rms (rad) of each."""

    place: NDArray  # (point, 2): range and cross-range, in cells
    phase: NDArray  # (point, 2): the quadratic and the cubic that the focus leaves
    noise: NDArray  # (point,): the variance of each that the background causes
    unsteady: NDArray  # (point,): and that which the point's own amplitude and higher orders suggest
    heights: NDArray  # (2, point): the peak's power as it is, and with its own quadratic and cubic taken out
    scale: NDArray  # (2,): the quadratic in t^2 and the cubic in t^3, for t from -1/2 to 1/2
    band_drift: NDArray  # (point,): its cross-range in the upper half band less the lower, in cells
    band_variance: NDArray  # (point,): of that

    @classmethod
    def of(cls, peak: Sharpness) -> "Points":
        aperture = peak.aperture
        samples = peak.samples.reshape(aperture.samples.shape)
        live = samples.any(axis=1)
        time = aperture.time.mean(axis=1)
        taper, shapes = _polynomials(time, live)
        basis = shapes * taper[:, None]

        pixels, background = _bright_pixels(peak)
        nodes = [each.reshape(samples.shape) for each in peak.nodes]
        upper = aperture.wavenumbers > aperture.carrier
        half_bands = np.column_stack([~upper, upper]).astype(samples.dtype)
        halves = np.zeros((len(pixels), 2, len(time)), complex)
        for half, (row, column) in zip(halves, pixels, strict=True):
            half[:] = ((samples * phasor(nodes[0] * row + nodes[1] * column)) @ half_bands).T
        weights = aperture.weights(peak.focus).mean(axis=1)
        halves /= weights
        histories = halves.sum(axis=1)

        phase = np.zeros((len(pixels), _REFOCUSED))
        for _ in range(_PASSES):
            terms = (histories * phasor(-phase @ shapes[:, :_REFOCUSED].T)) @ basis
            strength = power(terms[:, 0]) + 1e-300
            relative = terms * terms[:, :1].conj() / strength[:, None]
            phase += relative[:, :_REFOCUSED].imag.clip(-1, 1)
        unsteady = np.hstack([relative.real[:, 1:], relative.imag[:, _REFOCUSED:]]) ** 2
        # Over a wide turn, a small error in a point's place bends its phase.
        misplaced = sum((_PLACING * each.mean(axis=1) @ basis[:, 2:_REFOCUSED]) ** 2 for each in nodes)
        # A peak whose fit has slid onto a neighbour was only that one's sidelobe.
        kept = np.abs(phase[:, 1]) < _MOST_SLIDE
        noise = background / live.sum() * (taper @ taper) / strength / 2 + np.max(misplaced)
        own_focus = phasor(-phase @ shapes[:, :_REFOCUSED].T)
        heights = power(np.array([histories, histories * own_focus]) @ weights)
        drift, drift_variance = _band_drift((halves * own_focus[:, None]) @ basis, noise)
        cell = 2 * np.pi * time @ basis[:, 1]  # rad rms of linear phase
        return cls(
            heights=heights[:, kept],
            place=pixels[kept] * np.divide(peak.grid.cells, peak.grid.shape),
            phase=phase[kept, 2:],
            noise=noise[kept],
            unsteady=unsteady.mean(axis=1)[kept],
            scale=np.array([time**2 @ basis[:, 2], time**3 @ basis[:, 3]]),
            band_drift=-drift[kept] / cell,
            band_variance=drift_variance[kept] / cell**2,
        )

    @property
    def loss_db(self) -> float:
        """What the ten brightest peaks would gain, on average, by a focus of their own."""
        if not self.heights.size:
            return 0.0
        brightest = np.sort([self.heights[0], self.heights.max(axis=0)])[:, -_LOSS_PEAKS:]
        return float(10 * np.log10(brightest[1] / brightest[0]).mean())


def _band_drift(terms: NDArray, noise: NDArray) -> tuple[NDArray, NDArray]:
    """The linear phase in the upper half band less that in the lower, and its variance.

    `terms` are on (point, half band, order). What disturbs the phase disturbs the amplitude as much.
    """
    relative = terms[..., 1:] * terms[..., :1].conj() / (power(terms[..., :1]) + 1e-300)
    change = relative[:, 1] - relative[:, 0]
    return change[:, 0].imag, np.maximum(4 * noise, (change.real**2).mean(axis=1))


def _polynomials(time: NDArray, live: NDArray) -> tuple[NDArray, NDArray]:
    """A mild taper against a range cell's other points, and polynomials (pulse, order) orthonormal under it."""
    taper = live * np.maximum(1 - 4 * time**2, _LEAST_TAPER)
    taper /= taper.sum()
    plain = legendre.legvander(2 * time, ORDERS - 1)
    triangle = np.linalg.qr(plain * np.sqrt(taper)[:, None]).R
    return taper, plain @ np.linalg.pinv(triangle * np.sign(triangle.diagonal())[:, None])


def _bright_pixels(peak: Sharpness) -> tuple[NDArray, NDArray]:
    """Where the peaks lie (point, 2), in pixels from the image's middle, and the background in each one's row."""
    backgrounds = np.maximum(noise_floor(peak.power[:, ::2], axis=1), noise_floor(peak.power[::2, ::2]))
    least = np.maximum(_CLEAR * np.log(peak.power.size) * backgrounds, _DYNAMIC_RANGE * peak.power.max())
    indices, offsets = image_peaks(np.sqrt(peak.power), np.sqrt(least.min()), size=3)
    heights = peak.power[*indices]
    cells = (indices + offsets).T * np.divide(peak.grid.cells, peak.grid.shape)
    streak = _streak(peak)
    chosen: list[int] = []
    for index in np.flatnonzero(heights > least[indices[0]])[: _MOST_POINTS**2]:
        apart = np.abs(cells[chosen] - cells[index])
        shares = np.minimum(1, _SIDELOBE / np.maximum(apart, 1e-3) ** 2)
        lobes = np.interp(apart[:, 1], np.arange(len(streak)) / 2, streak)
        shares[:, 1] = (np.sqrt(shares[:, 1]) + np.sqrt(lobes)) ** 2  # they may add in phase
        sidelobes = heights[chosen] * shares.prod(axis=1)
        if heights[index] > sidelobes.sum() and np.count_nonzero(apart[:, 0] < 0.5) < _POINTS_A_CELL:
            chosen.append(index)
        if len(chosen) == _MOST_POINTS:
            break
    pixels = (indices + offsets).T[chosen] - np.array(peak.grid.shape) // 2
    return pixels, backgrounds[indices[0, chosen]]


def _streak(peak: Sharpness) -> NDArray:
    """A bound on the share of a point's power that gaps in the record put each half cell away in cross-range."""
    aperture = peak.aperture
    slots = np.rint((aperture.time.mean(axis=1) + 0.5) * aperture.pulses - 0.5).astype(int) % aperture.pulses
    missing = np.ones(aperture.pulses)
    missing[slots[aperture.samples.any(axis=1)]] = 0
    shares = power(fft.fft(missing, 2 * aperture.pulses)) / (aperture.pulses - missing.sum()) ** 2
    return _STREAK_MARGIN * ndimage.maximum_filter1d(shares, 3)


def gain_of_parts(peak: Sharpness, parts: int) -> float:
    """By how much (dB) the brightest peaks of equal parts of the record top those of the whole.

    Steady points in focus give 0. Each halving of the parts gives speckle up to 3 dB, and a blur up to 6 dB.
    """
    samples = peak.samples.reshape(peak.aperture.samples.shape)
    weights = peak.aperture.weights(peak.focus).mean(axis=1) * samples.any(axis=1)
    owner = (np.cumsum(weights) - weights / 2) / weights.sum() * parts // 1
    peak.grid.plan.setpts(*peak.nodes)
    found = [
        _peak_heights(power(parts * peak.grid.plan.execute((samples * (owner == part)[:, None]).ravel())))
        for part in range(parts)
    ]
    count = max(np.count_nonzero(heights > clear) for heights, clear in found)
    whole = _peak_heights(peak.power)[0][:count].sum()
    if whole <= 0:
        return 0.0
    return float(10 * np.log10(np.mean([heights[:count].sum() for heights, _ in found]) / whole))


def _peak_heights(levels: NDArray) -> tuple[NDArray, float]:
    """The highest peaks' powers over the noise, between the pixels; and the power that stands clear of noise."""
    floor = noise_floor(levels[::2, ::2])
    amplitudes = np.sqrt(levels)
    indices, offsets = image_peaks(amplitudes, np.sqrt(_LEAST_PEAK * floor), size=3)
    sizes = amplitudes[*indices]
    for axis in range(2):  # up to the vertex of the parabola through each peak and its neighbours
        slopes = np.roll(amplitudes, -1, axis) - np.roll(amplitudes, 1, axis)
        sizes += slopes[*indices] * offsets[axis] / 4
    return np.sort(sizes**2 - floor)[::-1][:_LOSS_PEAKS], _CLEAR * np.log(levels.size) * floor
