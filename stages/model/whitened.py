"""Profiles in clutter, on which the one likelihood fit runs as it does in white noise.

With a covariance R, every inner product a^H b of the fit becomes a^H R^-1 b. The samples are kept as R^-1 x, so
reading them needs no change. Products between two points are formed in Doppler, at a few range frequencies.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray
from scipy import fft
from scipy.linalg import blas

from sarflow.stages.kernels.signal import power
from sarflow.stages.model.clutter_gates import ClutterGates
from sarflow.stages.model.profiles import Profiles

_TAP_SAMPLES = 10  # that the interpolator reads on each side, and a little more
_LEAST_NODES = 3
_NODES_PER_CELL = 1.7  # of range between two points, as Gauss's rule needs


@dataclass(frozen=True, kw_only=True)
class WhitenedProfiles(Profiles):
    """The gates about one target, under the one covariance that holds there."""

    white: ClassVar[bool] = False
    gates: ClutterGates  # for its frame, on these samples' spacing
    weights: NDArray  # (Doppler bin, channel, channel): R^(-1/2), times the root of `noise`
    noise: float

    @classmethod
    def about(
        cls,
        profiles: Profiles,
        history: NDArray,
        reach: float,
        gates: ClutterGates,
        weights: NDArray,
        noise: float,
    ) -> "WhitenedProfiles":
        """The gates within `reach` (m) of a history (row,)."""
        track, count = profiles.tracks(history), profiles.samples.shape[1]
        margin = int((reach + np.abs(gates.frame.shift).max()) / profiles.spacing) + _TAP_SAMPLES
        first, last = int(track.min()) - margin, int(track.max()) + margin + 1
        columns = np.arange(first, first + fft.next_fast_len(last - first))
        samples = profiles.samples[:, columns % count]
        if not profiles.periodic:
            samples[:, (columns < 0) | (columns >= count)] = 0
        # Amplitudes are referred to the first gate, and stay those of the whole profiles.
        samples *= np.complex64(np.exp(1j * profiles.wavenumber * profiles.spacing * first))
        baseline = gates.frame.baseline_phase(np.atleast_1d(gates.slant_range(history)))
        own = {
            "samples": samples,
            "origin": profiles.origin + first * profiles.spacing,
            "periodic": False,
            "coverage": np.ones(len(columns)),
        }
        values = profiles.own_fields() | own
        gates = replace(gates, baseline=baseline, spacing=profiles.spacing)
        unfiltered = cls(**values, gates=gates, weights=weights, noise=noise)
        return replace(unfiltered, samples=unfiltered._filtered(samples))

    def normalised(self, history: NDArray, gains: NDArray) -> "WhitenedProfiles":
        """Scaled so that this point keeps its energy. It then seems to lie in stronger white noise."""
        loss = self.losses(history[None], gains[None])[0]
        scaled = {"samples": self.samples / np.float32(loss), "weights": self.weights / np.sqrt(loss)}
        return replace(self, **scaled, noise=self.noise / loss)

    def losses(self, histories: NDArray, gains: NDArray) -> NDArray:
        """The share of each point's energy that the filter lets through, at the middle of the band."""
        signals = gains * self._carriers(histories, np.array([self.band_wavenumber - self.wavenumber]))[0]
        passed = power(self._whitened(signals.T.astype(np.complex64))).sum(axis=0, dtype=float)
        return np.maximum(passed / np.maximum((gains**2).sum(axis=1), 1e-300), 1e-12)

    def ground_share(self, histories: NDArray, gains: NDArray) -> float:
        """The share of a point's whitened energy that lies along the ground's own direction, bin by bin."""
        signal = gains * self._carriers(histories, np.zeros(1))[0]
        whitened = self._whitened(signal.T).reshape(len(self.weights), -1)
        ground = self.weights.sum(axis=-1)
        along = power((ground.conj() * whitened).sum(axis=1)) / np.maximum(power(ground).sum(axis=1), 1e-12)
        return float(along.sum() / max(power(whitened).sum(), 1e-300))

    @cached_property
    def noise_power(self) -> float:
        return self.noise

    def read(
        self, histories: ArrayLike, added: tuple[NDArray, NDArray] | None = None
    ) -> tuple[NDArray, NDArray]:
        return Profiles.read(self if added is None else self.plus(*added), histories)

    def plus(self, histories: ArrayLike, weights: NDArray) -> "WhitenedProfiles":
        points = Profiles.plus(replace(self, samples=np.zeros_like(self.samples)), histories, weights)
        return replace(self, samples=self.samples + self._filtered(points.samples))

    def overlaps(
        self,
        histories: ArrayLike,
        gains: NDArray,
        jacobian: NDArray,
        changes: dict[int, NDArray] | None = None,
    ) -> tuple[NDArray, NDArray, NDArray]:
        points, rows, states = jacobian.shape
        histories = np.reshape(histories, (points, rows))
        spread = np.ptp(histories - histories[0], axis=0).max() / self.resolution
        nodes, shares = _gauss_rule(self.spectrum.tobytes(), _LEAST_NODES + int(_NODES_PER_CELL * spread))
        wavenumbers = nodes / self.spacing
        # Each point's signal and derivatives, as (frequency, point, 1 + state, row). Unused states cost nothing.
        used = np.flatnonzero(jacobian.any(axis=(0, 1)))
        carriers = self._carriers(histories, wavenumbers) * np.sqrt(shares)[:, None, None]
        turns = -1j * (self.wavenumber + wavenumbers) * self.spacing
        signals = np.empty((len(nodes), points, 1 + len(used), rows), complex)
        signals[:, :, 0] = gains * carriers
        slopes = np.ascontiguousarray(jacobian[..., used].swapaxes(1, 2))
        np.multiply((signals[:, :, 0] * turns[:, None, None])[:, :, None], slopes, out=signals[:, :, 1:])
        for state, change in (changes or {}).items():
            signals[:, :, 1:][:, :, used == state] += (change * carriers)[:, :, None]
        kept = (np.arange(points)[:, None] * (1 + states) + np.append(0, 1 + used)).ravel()
        products = np.zeros((points * (1 + states),) * 2, complex)
        products[np.ix_(kept, kept)] = self.products(signals.reshape(len(nodes), -1, rows))
        products = products.reshape(points, 1 + states, points, 1 + states)
        return products[:, 0, :, 0], products[:, 1:, :, 0], products[:, 1:, :, 1:]

    def products(self, signals: NDArray) -> NDArray:
        """a^H R^-1 b for all pairs of signals (frequency, signal, row) in the clutter's frame."""
        upper = sum(blas.zherk(1.0, self._whitened(each.T).T) for each in signals)
        return np.triu(upper).conj() + np.triu(upper, 1).T

    def _carriers(self, histories: NDArray, wavenumbers: NDArray) -> NDArray:
        """Unit points (frequency, point, row) in the clutter's frame, at these wavenumbers beyond the carrier's."""
        frame, beyond = self.gates.frame, histories - self.origin
        phase = (frame.phase + self.gates.baseline).ravel() - self.wavenumber * beyond
        envelope = wavenumbers[:, None, None] * (frame.shift.ravel() - beyond)
        return np.exp(1j * (phase + envelope)) * frame.taper.ravel()

    def _whitened(self, signals: NDArray) -> NDArray:
        """Columns (row, any) of signals in the clutter's frame, as white spectra (bin and channel, any)."""
        frame = self.gates.frame
        spectra = frame.to_doppler(signals.reshape(*frame.path.shape, -1))
        return (self.weights.astype(signals.dtype) @ spectra).reshape(-1, signals.shape[1])

    def _filtered(self, samples: NDArray) -> NDArray:
        spectra = self.gates.spectra(samples.reshape(*self.gates.frame.path.shape, -1))
        inverse = (self.weights @ self.weights).astype(np.complex64)
        return self.gates.from_spectra(inverse @ spectra).reshape(samples.shape)


@lru_cache(maxsize=64)
def _gauss_rule(spectrum: bytes, count: int) -> tuple[NDArray, NDArray]:
    """Nodes (rad a sample) and weights that average a smooth function over a point's spectrum, by Golub-Welsch."""
    weights = np.frombuffer(spectrum)
    turns = 2 * np.pi * fft.fftfreq(len(weights))[weights > 0]
    weights = weights[weights > 0] / weights[weights > 0].sum()
    if count >= len(weights):
        return turns, weights
    scaled = 2 * (turns - turns.min()) / np.ptp(turns) - 1
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * legendre.legvander(scaled, count - 1))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (turns[:, None] * basis))
    return nodes, vectors[0] ** 2
