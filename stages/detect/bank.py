"""The focusing bank: the matched filter of a mover in whitened clutter, over a grid of motions and places.

For each radial velocity, the channels are steered and the beam's Doppler band is cut out. A keystone transform
removes the range walk. Each range curvature is then a dechirp and an FFT, whose bins are places along track.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from sarflow.stages.detect.limits import GmtiLimits, require_affordable
from sarflow.stages.kernels.cfar import censored_mean, distinct_share, highest_cells, training_mean
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.model.clutter_gates import ClutterGates, tile_edges
from sarflow.stages.model.motion import ACROSS, ALONG, Movers

# Each step loses under 1 dB at worst, and a third of that on average.
_OVERSAMPLING = 1.5  # of range and of Doppler
_STEERING_STEP = 0.9  # rad rms over the channels
_CURVATURE_STEP = 2.4  # rad at the aperture's ends
_CURVATURE_WALK = 0.6  # range cells, over the curvatures that share one correction of it
_BEAM = 0.7  # of the way to the pattern's first null: a mover there is 17 dB down
_LIT_SPREAD = 0.28  # rms width of the pattern's power, in the same unit
_LEAST_GAIN = 0.1
_TILE_CELLS = 64  # over which the level at each Doppler is taken
_LEVEL_BINS = 9
_NOMINAL_THRESHOLD = 20.0  # the share of distinct peaks hardly depends on it


class Peaks(NamedTuple):
    """The best cell for each (radial velocity, gate)."""

    snr: NDArray  # over the local level
    curvature: NDArray  # m/s^2, beyond that of a mover at the middle range with no speed along track
    doppler: NDArray  # Hz, beyond that of the radial velocity
    chances: float  # distinct peaks that noise makes above a high threshold u, over exp(-u), in each gate


@dataclass(frozen=True)
class Bank:
    """The grid for some gates, whose slow time 0 is near their middle."""

    gates: ClutterGates
    model: Movers  # at constant velocity
    limits: GmtiLimits
    band: NDArray  # the gates' range frequencies that hold signal, as whole cycles over all gates

    @cached_property
    def slant_ranges(self) -> NDArray:
        """Of the bank's own gates."""
        count, given = fft.next_fast_len(int(_OVERSAMPLING * len(self.band))), self.gates.slant_ranges
        places = np.arange(count) * len(given) / count
        return given[places.astype(int)] + places % 1 * self.gates.spacing

    @cached_property
    def velocities(self) -> NDArray:
        """Radial, with 0 in the middle."""
        step = self._doppler_step / self._hertz_per_speed
        count = int(np.ceil(self.limits.max_radial_velocity / step - 0.5))
        return np.arange(-count, count + 1) * step

    @cached_property
    def curvatures(self) -> NDArray:
        model, fastest = self.model, self.limits.max_along_track_velocity
        ends = self._on_ground[[0, -1]]
        corners = [
            self._abreast(each, 0.0, speed)
            for each in ends
            for speed in (-fastest, min(fastest, model.mirror_speed))
        ]
        extremes = model.rates(np.array(corners))[0][:, 2] - self._curvature(0.0)
        first, last = np.rint(np.array([extremes.min(), extremes.max()]) / self.curvature_step)
        return np.arange(first, last + 1) * self.curvature_step

    @cached_property
    def curvature_step(self) -> float:
        return 8 * _CURVATURE_STEP / (self.gates.frame.wavenumber * self._lit_time**2)

    def search(self, filtered: NDArray) -> Peaks:
        """`filtered` (channel, pulse, gate) is the echo times the inverse of its covariance."""
        shape = len(self.velocities), len(self.slant_ranges)
        require_affordable(
            np.prod(shape) * len(self.curvatures) * self._length / 8,
            "'max_radial_velocity' or 'max_along_track_velocity'",
        )
        spectra = self._spectra(filtered)
        snr, curvature, doppler = np.zeros((3, *shape))
        distinct = 0.0
        for row, velocity in enumerate(self.velocities):
            signals, share = self._steered(spectra, velocity)
            distinct += share
            for some, cells, heights, places in self._focused(signals, velocity):
                higher = heights > snr[row, cells]
                snr[row, cells][higher] = heights[higher]
                curvature[row, cells][higher] = some
                doppler[row, cells][higher] = self._outputs[places[higher]]
        return Peaks(snr, curvature, doppler / (self._length * self._time_step), distinct * self._other_axes)

    def state(self, slant_range: float, velocity: float, curvature: float, doppler: float) -> NDArray:
        """The state (5,) of the mover that one cell stands for; NaN if it lies on no ground."""
        model, geometry = self._placed, self.model.geometry
        along, shift = 0.0, doppler / self._hertz_per_speed
        if self.model.placed:
            offsets = np.linspace(-1, 1, 33) * 2 * self._place_band / self._hertz_per_metre
            still = np.zeros((len(offsets), 5))
            still[:, ALONG], still[:, ACROSS] = offsets, geometry.across_offset(slant_range, offsets)
            closing = (
                model.platform_rates(self._abreast(self._middle_range, 0.0))[0]
                - model.platform_rates(still)[:, 0]
            )
            known = np.isfinite(closing)
            along, shift = (
                (np.interp(shift, closing[known], offsets[known]), 0.0) if known.any() else (0.0, 0.0)
            )
        state = np.array([along, float(geometry.across_offset(slant_range, along)), 0, 0, 0])
        point = model.parameters(state[None])
        point[1] += velocity + shift
        point[2] = model.steady_speeds(point[None], self._curvature(velocity) + curvature)[0]
        return model.states(point[None])[0, 0]

    # The grid

    @cached_property
    def _placed(self) -> Movers:
        return Movers(self.model.geometry, self.model.wavenumber, self.model.max_speed, False, placed=True)

    @cached_property
    def _on_ground(self) -> NDArray:
        """The gates' ranges that reach the ground, rising."""
        ranges = np.sort(self.gates.slant_ranges)
        ranges = ranges[np.isfinite(self.model.geometry.across_offset(ranges))]
        return (
            ranges
            if len(ranges)
            else np.atleast_1d(self.model.geometry.slant_range(self.model.geometry.centre))
        )

    @cached_property
    def _middle_range(self) -> float:
        return float(np.median(self._on_ground))

    def _abreast(self, slant_range: float, radial: float, along: float = 0.0) -> NDArray:
        """The state of a mover in the middle of the beam."""
        geometry = self.model.geometry
        offset = (geometry.slant_range(geometry.centre) - slant_range) * (
            geometry.sight(geometry.centre) @ geometry.along
        )
        across = geometry.across_offset(slant_range, offset)
        state = np.array([offset, across, 0, 0, 0] if np.isfinite(across) else np.zeros(5))
        point = self._placed.parameters(state[None]) + np.array([0, radial, along, 0])
        return self._placed.states(point[None])[0, 0]

    @cached_property
    def _references(self) -> dict[float, NDArray]:
        still = self._placed.parameters(self._abreast(self._middle_range, 0.0)[None])
        states = self._placed.states(still + np.outer(self.velocities, np.eye(4)[1]))[:, 0]
        return dict(zip(self.velocities, states, strict=True))

    def _curvature(self, velocity: float) -> float:
        return float(self.model.rates(self._references[velocity])[0][2])

    @cached_property
    def _hertz_per_speed(self) -> float:
        return self.gates.frame.wavenumber / (2 * np.pi)

    @cached_property
    def _hertz_per_metre(self) -> float:
        """Of still ground, along track."""
        curvature = self.model.rates(self._abreast(self._middle_range, 0.0))[0][2]
        return float(self._hertz_per_speed * curvature / self.model.geometry.speed)

    @cached_property
    def _null(self) -> float:
        """The Doppler (Hz) of the ground in the pattern's first null; infinite if no pattern is known."""
        geometry = self.model.geometry
        if geometry.antenna_length is None:
            return np.inf
        distances = np.linalg.norm(geometry.stations - geometry.centre, axis=1)
        speeds = np.abs(geometry.station_velocities @ geometry.along)
        return float(speeds @ (distances[1] / distances) / geometry.antenna_length)

    @cached_property
    def _duration(self) -> float:
        return float(np.ptp(self.model.geometry.time))

    @cached_property
    def _sweep(self) -> float:
        """The Doppler (Hz) that a still point passes through."""
        return self._hertz_per_metre * self.model.geometry.speed * self._duration

    @cached_property
    def _lit_time(self) -> float:
        """The even aperture (s) that has the rms length of the lit one."""
        return self._duration / max(1, self._sweep / (np.sqrt(12) * _LIT_SPREAD * self._null))

    @cached_property
    def _doppler_step(self) -> float:
        frame = self.gates.frame
        steering = _STEERING_STEP / (2 * np.pi * max(frame.lead.std(), 1e-30))
        return float(min(steering, self._null / 2, 0.5 / frame.interval))

    @cached_property
    def _place_band(self) -> float:
        """The Doppler (Hz) to each side that the places in the beam add."""
        frame, band = self.gates.frame, 0.6 * self._doppler_step
        gaps = np.diff(np.sort(frame.lead))
        if np.isfinite(self._null):
            band = max(band, self._sweep / 2, _BEAM * self._null if len(gaps) else 0)
        elif self.model.placed:
            band = max(band, self._sweep / 2, 0.5 / gaps.max())
        return float(min(band, 0.5 / frame.interval))

    @cached_property
    def _offsets(self) -> NDArray:
        """The Doppler bins that are cut out, from the radial velocity's own."""
        frame = self.gates.frame
        fastest = 1 + self.curvatures.max() / self._curvature(0.0)
        half = max(self._place_band, min(self._place_band + fastest * self._sweep / 2, 0.9 * self._null))
        bins = len(frame.doppler)
        count = min(fft.next_fast_len(max(16, int(2 * half * bins * frame.interval))), bins)
        return np.arange(count) - count // 2

    @cached_property
    def _time_step(self) -> float:
        return len(self.gates.frame.doppler) * self.gates.frame.interval / len(self._offsets)

    @cached_property
    def _time(self) -> NDArray:
        return self.model.geometry.time[0] + np.arange(len(self._offsets)) * self._time_step

    @cached_property
    def _length(self) -> int:
        """Of the FFTs over slow time."""
        return fft.next_fast_len(
            int(len(self._offsets) * max(1, _OVERSAMPLING * self._lit_time / self._duration))
        )

    @cached_property
    def _outputs(self) -> NDArray:
        half = min(int(self._place_band * self._length * self._time_step), (self._length - 1) // 2)
        return np.arange(-half, half + 1)

    @cached_property
    def _other_axes(self) -> float:
        """Distinct peaks over range, curvature and Doppler, for each gate."""
        steps = (
            2 * np.pi / np.sqrt(12) * len(self.band) / len(self.slant_ranges),
            _CURVATURE_STEP * np.sqrt(4 / 45),
            2 * np.pi / np.sqrt(12) * self._lit_time / (self._length * self._time_step),
        )
        in_range, bent, shifted = distinct_share(np.exp(-np.square(steps) / 2), _NOMINAL_THRESHOLD)
        return float(in_range * (1 + (len(self.curvatures) - 1) * bent) * len(self._outputs) * shifted)

    # The filters

    @cached_property
    def _wavenumbers(self) -> NDArray:
        """(frequency, 1): beyond the carrier's."""
        return 2 * np.pi * self.band[:, None] / (len(self.gates.slant_ranges) * self.gates.spacing)

    def _spectra(self, filtered: NDArray) -> NDArray:
        """(channel, frequency, Doppler bin), in the frame in which the beam's centre stands still."""
        frame = self.gates.frame
        spectra = fft.fft(filtered * phasor(self.gates.baseline)[:, None])[..., self.band].swapaxes(1, 2)
        migration = frame.path - frame.reference
        migration = migration - migration[:, np.abs(frame.geometry.time).argmin()].mean()
        even = np.zeros((*spectra.shape[:2], len(frame.doppler)), np.complex64)
        even[..., frame.slots] = spectra * phasor(
            frame.phase[:, None] + self._wavenumbers * migration[:, None]
        )
        return fft.fft(even, overwrite_x=True)

    @cached_property
    def _gains(self) -> NDArray:
        """The pattern over the offsets. A mover that is not quite on the grid may lie in its skirts."""
        doppler = self._offsets / (len(self._offsets) * self._time_step)
        return np.maximum(np.sinc(doppler / self._null) ** 2, _LEAST_GAIN).astype(np.float32)

    @cached_property
    def _beams(self) -> NDArray:
        """(2, channel, 1, offset): the weights for a radial velocity, and for the next one at the same Doppler."""
        doppler = self._offsets / (len(self._offsets) * self._time_step) - np.array(
            [[[0]], [[self._doppler_step]]]
        )
        return (phasor(-2 * np.pi * self.gates.frame.lead[:, None] * doppler) * self._gains)[:, :, None]

    @cached_property
    def _keystone(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Bluestein's three factors for an inverse DFT at each frequency's own times, and those times (s)."""
        count, carrier = len(self._offsets), self.gates.frame.wavenumber
        scale = carrier / (carrier + self._wavenumbers)
        elapsed = scale * self._time - self._time[0]
        size = fft.next_fast_len(2 * count - 1)
        lags = (np.arange(size) + count - 1) % size - (count - 1) - self._offsets[0]
        start = elapsed[:, :1] / self._time_step
        before = phasor(np.pi / count * self._offsets * (scale * self._offsets + 2 * start))
        kernel = fft.fft(phasor(-np.pi / count * scale * lags**2))
        return before, kernel, np.pi / count * scale * np.arange(count) ** 2, elapsed

    def _steered(self, spectra: NDArray, velocity: float) -> tuple[NDArray, float]:
        """The beam's signals (frequency, time) with no walk, and the share of their peaks that are their own."""
        bins, span = spectra.shape[-1], len(self._offsets) * self._time_step
        carrier = self.gates.frame.wavenumber
        middles = np.rint((carrier + self._wavenumbers) * velocity * span / (2 * np.pi)).astype(int)
        cut = spectra[:, np.arange(len(middles))[:, None], (middles + self._offsets) % bins]
        beam, next_beam = (cut * self._beams).sum(axis=1)

        inside = np.abs(self._offsets) <= self._place_band * span
        products = np.array([beam * next_beam.conj(), power(beam), power(next_beam)]).sum(axis=1)
        cross, own, other = np.abs(ndimage.uniform_filter1d(products, _LEVEL_BINS))[:, inside]
        shares = distinct_share(cross / np.sqrt(own.astype(float) * other + 1e-300), _NOMINAL_THRESHOLD)
        # The next velocity's band no longer holds the lowest of these Doppler frequencies.
        shares[: round(self._doppler_step * span)] = 1

        before, kernel, after, elapsed = self._keystone
        padded = fft.fft(beam * before, kernel.shape[-1])
        padded *= kernel
        signals = fft.ifft(padded, overwrite_x=True)[:, : len(self._time)]
        return signals * phasor(
            after + 2 * np.pi * middles * elapsed / span - carrier * velocity * self._time
        ), float(shares.mean())

    def _focused(self, signals: NDArray, velocity: float) -> Iterator[tuple[float, slice, NDArray, NDArray]]:
        """For each curvature and tile of gates: each gate's highest cell over its level, and that cell's output."""
        frame, time = self.gates.frame, self.model.geometry.time
        history = self.model.ranges(self._references[velocity][None])[0].reshape(frame.path.shape)
        bend = (history - frame.path).mean(axis=0) + velocity * time
        bend = np.interp(self._time, time, bend - np.interp(0, time, bend))
        cell = self.gates.spacing * self.gates.gates_per_cell
        groups = int(np.ptp(self.curvatures) * self._lit_time**2 / 8 / (_CURVATURE_WALK * cell)) + 1
        count, columns = len(self.slant_ranges), self._outputs % self._length
        edges = tile_edges(count, _TILE_CELLS * count / len(self.band))
        tiles = list(map(slice, edges[:-1], edges[1:]))
        spread = np.zeros((count, len(self._time)), np.complex64)
        padded = np.zeros((np.diff(edges).max(), self._length), np.complex64)
        for curvatures in np.array_split(self.curvatures, min(groups, len(self.curvatures))):
            bends = bend + np.outer(curvatures, self._time**2 / 2)
            # The keystone transform turns the sign of the curvature's migration.
            spread[self.band] = signals * phasor(-self._wavenumbers * bends.mean(axis=0))
            gates = fft.ifft(spread, axis=0)
            dechirps = phasor(frame.wavenumber * bends)
            levels, local = self._levels(gates, tiles, dechirps)
            for tile, scales in zip(tiles, (1 / levels).astype(np.float32), strict=True):
                buffer = padded[: tile.stop - tile.start]
                for curvature, dechirp, scale in zip(curvatures, dechirps, scales, strict=True):
                    np.multiply(gates[tile], dechirp, out=buffer[:, : len(dechirp)])
                    heights, places = highest_cells(fft.fft(buffer), columns, scale)
                    yield curvature, tile, heights / local[tile], places

    def _levels(self, gates: NDArray, tiles: list[slice], dechirps: NDArray) -> tuple[NDArray, NDArray]:
        """The mean power (tile, curvature, output) of a cell, and the factor by which each gate's neighbours differ."""
        count, shape = gates.shape[1], fft.ifftshift(self._gains**2)
        cells = power(fft.fft(gates)) / shape
        spectra, by_gate = [], np.empty(len(gates))
        for tile in tiles:
            rough = ndimage.uniform_filter1d(noise_floor(cells[tile][::2], 0), _LEVEL_BINS, mode="wrap")
            level = ndimage.uniform_filter1d(censored_mean(cells[tile], rough, 0), _LEVEL_BINS, mode="wrap")
            level = np.maximum(level, 1e-7 * level.max() + 1e-30)
            by_gate[tile] = censored_mean(cells[tile] / level, 1.0, 1)
            spectra.append(level * shape)
        guard, training = (
            round(_OVERSAMPLING * each) for each in (self.limits.guard_cells, self.limits.training_cells)
        )
        local = training_mean(by_gate, [guard], [max(1, training)], "reflect")[0]
        # A cell gathers the spectrum along its chirp.
        chirps = fft.fft(power(fft.fft(dechirps)) / count**2)
        gathered = fft.ifft(fft.fft(np.array(spectra, float))[:, None] * chirps).real
        nearest = np.rint(self._outputs * count / self._length).astype(int) % count
        return np.maximum(gathered[..., nearest], 1e-30), np.maximum(local, 1e-3)
