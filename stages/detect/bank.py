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

from sarflow.stages.detect.bank_grid import NOMINAL_THRESHOLD, OVERSAMPLING, BankGrid
from sarflow.stages.detect.limits import require_affordable
from sarflow.stages.kernels.cfar import censored_mean, distinct_share, highest_cells, training_mean
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.model.clutter_gates import tile_edges

_CURVATURE_WALK = 0.6  # range cells, over the curvatures that share one correction of it
_LEAST_GAIN = 0.1
_TILE_CELLS = 64  # over which the level at each Doppler is taken
_LEVEL_BINS = 9


class Peaks(NamedTuple):
    """The best cell for each (radial velocity, gate)."""

    snr: NDArray  # over the local level
    curvature: NDArray  # m/s^2, beyond the reference's
    doppler: NDArray  # Hz, beyond the radial velocity's
    chances: float  # in each gate: noise tops a high threshold u in chances exp(-u) distinct peaks


class _Keystone(NamedTuple):
    """Bluestein's factors for an inverse DFT at each range frequency's own times."""

    before: NDArray
    kernel: NDArray
    after: NDArray  # rad
    elapsed: NDArray  # those times, from the first pulse (s)


@dataclass(frozen=True)
class Bank(BankGrid):
    def search(self, filtered: NDArray) -> Peaks:
        """`filtered` (channel, pulse, gate) is the echo times the inverse of its covariance."""
        shape = len(self.velocities), len(self.slant_ranges)
        cells = shape[0] * shape[1] * len(self.curvatures) * self.length
        require_affordable(cells, "'max_radial_velocity' or 'max_along_track_velocity'")
        spectra = self._spectra(filtered)
        snr, curvature, doppler = np.zeros((3, *shape))
        distinct = 0.0
        for row, velocity in enumerate(self.velocities):
            beam, next_beam, middles = self._steered(spectra, velocity)
            distinct += self._distinct_share(beam, next_beam)
            for tried, gates, heights, places in self._focused(
                self._straightened(beam, middles, velocity), row
            ):
                higher = heights > snr[row, gates]
                snr[row, gates][higher] = heights[higher]
                curvature[row, gates][higher] = tried
                doppler[row, gates][higher] = self.outputs[places[higher]] * self.output_step
        return Peaks(snr, curvature, doppler, distinct * self.distinct_cells)

    def threshold(self, chances: float) -> float:
        """The SNR that noise tops once in so many chances. A peak raises its own level a little, which lowers it."""
        cells = min(len(self.band), _TILE_CELLS) * np.hypot(_LEVEL_BINS, self.sweep * self.lit_time)
        return float(-cells * np.expm1(-max(np.log(chances), 1) / cells))

    @cached_property
    def _wavenumbers(self) -> NDArray:
        """(frequency, 1): beyond the carrier's."""
        return 2 * np.pi * self.band[:, None] / (len(self.gates.slant_ranges) * self.gates.spacing)

    def _spectra(self, filtered: NDArray) -> NDArray:
        """(channel, frequency, Doppler bin), in the frame in which the beam's centre stands still."""
        frame = self.gates.frame
        spectra = fft.fft(filtered * phasor(self.gates.baseline)[:, None])[..., self.band].swapaxes(1, 2)
        migration = frame.path - frame.reference
        migration -= migration[:, np.abs(frame.geometry.time).argmin()].mean()
        turns = phasor(frame.phase[:, None] + self._wavenumbers * migration[:, None])
        even = np.zeros((*spectra.shape[:2], len(frame.doppler)), np.complex64)
        even[..., frame.slots] = spectra * turns
        return fft.fft(even, overwrite_x=True)

    @cached_property
    def _gains(self) -> NDArray:
        """The pattern over the offsets. A mover that is not quite on the grid may lie in its skirts."""
        return np.maximum(np.sinc(self.offsets / self.span / self.null) ** 2, _LEAST_GAIN).astype(np.float32)

    @cached_property
    def _beams(self) -> NDArray:
        """(2, channel, 1, offset): the weights for a radial velocity, and for the next one at the same Doppler."""
        doppler = self.offsets / self.span - np.array([0, self.doppler_step])[:, None, None]
        return (phasor(-2 * np.pi * self.gates.frame.lead[:, None] * doppler) * self._gains)[:, :, None]

    def _steered(self, spectra: NDArray, velocity: float) -> tuple[NDArray, NDArray, NDArray]:
        """Both beams (frequency, offset), and the Doppler bin (frequency, 1) that they are cut out about."""
        doppler = (self.gates.frame.wavenumber + self._wavenumbers) * velocity / (2 * np.pi)
        middles = np.rint(doppler * self.span).astype(int)
        cut = spectra[:, np.arange(len(middles))[:, None], (middles + self.offsets) % spectra.shape[-1]]
        beam, next_beam = (cut * self._beams).sum(axis=1)
        return beam, next_beam, middles

    def _distinct_share(self, beam: NDArray, next_beam: NDArray) -> float:
        """The share of this radial velocity's noise peaks that the next one does not repeat."""
        products = np.array([beam * next_beam.conj(), power(beam), power(next_beam)]).sum(axis=1)
        inside = np.abs(self.offsets) <= self.place_band * self.span
        cross, own, other = np.abs(ndimage.uniform_filter1d(products, _LEVEL_BINS))[:, inside]
        shares = distinct_share(cross / np.sqrt(own.astype(float) * other + 1e-300), NOMINAL_THRESHOLD)
        shares[: round(self.doppler_step * self.span)] = 1  # the next one's band starts above these
        return float(shares.mean())

    @cached_property
    def _keystone(self) -> _Keystone:
        count, carrier = len(self.offsets), self.gates.frame.wavenumber
        scale = carrier / (carrier + self._wavenumbers)
        elapsed = scale * self.time - self.time[0]
        start = elapsed[:, :1] * count / self.span
        size = fft.next_fast_len(2 * count - 1)
        lags = (np.arange(size) + count - 1) % size - (count - 1) - self.offsets[0]
        return _Keystone(
            before=phasor(np.pi / count * self.offsets * (scale * self.offsets + 2 * start)),
            kernel=fft.fft(phasor(-np.pi / count * scale * lags**2)),
            after=np.pi / count * scale * np.arange(count) ** 2,
            elapsed=elapsed,
        )

    def _straightened(self, beam: NDArray, middles: NDArray, velocity: float) -> NDArray:
        """The beam as signals (frequency, time) with no walk, and without the radial velocity's Doppler."""
        keystone = self._keystone
        padded = fft.fft(beam * keystone.before, keystone.kernel.shape[-1])
        padded *= keystone.kernel
        signals = fft.ifft(padded, overwrite_x=True)[:, : len(self.time)]
        cut_out = 2 * np.pi * middles * keystone.elapsed / self.span
        return signals * phasor(keystone.after + cut_out - self.gates.frame.wavenumber * velocity * self.time)

    def _focused(self, signals: NDArray, row: int) -> Iterator[tuple[float, slice, NDArray, NDArray]]:
        """For each curvature and tile of gates: each gate's highest cell over its level, and that cell's output."""
        frame, time = self.gates.frame, self.model.geometry.time
        history = self.model.ranges(self.references[[row]])[0].reshape(frame.path.shape)
        migration = (history - frame.path).mean(axis=0) + self.velocities[row] * time
        migration = np.interp(self.time, time, migration - np.interp(0, time, migration))
        cells = (
            np.ptp(self.curvatures) * self.lit_time**2 / 8 / (self.gates.spacing * self.gates.gates_per_cell)
        )
        groups = min(int(cells / _CURVATURE_WALK) + 1, len(self.curvatures))
        count, columns = len(self.slant_ranges), self.outputs % self.length
        edges = tile_edges(count, _TILE_CELLS * count / len(self.band))
        tiles = list(map(slice, edges[:-1], edges[1:]))
        spread = np.zeros((count, len(self.time)), np.complex64)
        padded = np.zeros((np.diff(edges).max(), self.length), np.complex64)
        for curvatures in np.array_split(self.curvatures, groups):
            migrations = migration + np.outer(curvatures, self.time**2 / 2)
            # The keystone transform turns the sign of the curvature's migration.
            spread[self.band] = signals * phasor(-self._wavenumbers * migrations.mean(axis=0))
            gates = fft.ifft(spread, axis=0)
            dechirps = phasor(frame.wavenumber * migrations)
            levels, local = self._levels(gates, tiles, dechirps)
            for tile, scales in zip(tiles, (1 / levels).astype(np.float32), strict=True):
                buffer = padded[: tile.stop - tile.start]
                for curvature, dechirp, scale in zip(curvatures, dechirps, scales, strict=True):
                    np.multiply(gates[tile], dechirp, out=buffer[:, : len(dechirp)])
                    heights, places = highest_cells(fft.fft(buffer), columns, scale)
                    yield curvature, tile, heights / local[tile], places

    def _levels(self, gates: NDArray, tiles: list[slice], dechirps: NDArray) -> tuple[NDArray, NDArray]:
        """The mean power (tile, curvature, output) of a cell, and the factor by which each gate's neighbours differ.

        Both are taken before focusing, where a mover is smeared and weighs little.
        """
        count, pattern = gates.shape[1], fft.ifftshift(self._gains**2)
        cells = power(fft.fft(gates)) / pattern
        spectra, by_gate = [], np.empty(len(gates))
        for tile in tiles:
            rough = ndimage.uniform_filter1d(noise_floor(cells[tile][::2], 0), _LEVEL_BINS, mode="wrap")
            level = ndimage.uniform_filter1d(censored_mean(cells[tile], rough, 0), _LEVEL_BINS, mode="wrap")
            level = np.maximum(level, 1e-7 * level.max() + 1e-30)
            by_gate[tile] = censored_mean(cells[tile] / level, 1.0, 1)
            spectra.append(level * pattern)
        guard = round(OVERSAMPLING * self.limits.guard_cells)
        training = round(OVERSAMPLING * self.limits.training_cells)
        local, counts = training_mean(by_gate, [guard], [training])
        # A cell gathers the spectrum along its chirp.
        chirps = fft.fft(power(fft.fft(dechirps)) / count**2)
        gathered = fft.ifft(fft.fft(np.array(spectra, float))[:, None] * chirps).real
        nearest = np.rint(self.outputs * count / self.length).astype(int) % count
        return np.maximum(gathered[..., nearest], 1e-30), np.where(counts > 0, np.maximum(local, 1e-3), 1)
