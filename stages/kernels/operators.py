"""Linear operators for imaging, each with its exact adjoint. Arrays are (row, time) unless said otherwise."""

from dataclasses import dataclass
from typing import Protocol

import finufft
import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import DTypeLike, NDArray
from scipy import fft, special

from sarflow.stages.kernels.signal import phasor

_RESAMPLING_ERROR = 3e-4
_BLENDING_ERROR = 0.01
_MOST_FILTERS = 32
_ROUGH_ERROR = 2e-3
_ROUGH_GRID = 1.25  # finufft's least oversampling
# Single precision limits a non-uniform FFT's accuracy in proportion to its length, and more on a coarse grid.
_ROUNDING_A_SAMPLE = 1e-7
_ROUGH_ROUNDING_A_SAMPLE = 2e-6


class Operator(Protocol):
    def forward(self, data: NDArray) -> NDArray: ...

    def adjoint(self, image: NDArray) -> NDArray: ...


@dataclass(frozen=True)
class Chain:
    """Operators one after another."""

    steps: tuple[Operator, ...]

    def forward(self, data: NDArray) -> NDArray:
        for step in self.steps:
            data = step.forward(data)
        return data

    def adjoint(self, image: NDArray) -> NDArray:
        for step in reversed(self.steps):
            image = step.adjoint(image)
        return image


@dataclass(frozen=True)
class Stack:
    """An operator for each block of rows. Blocks stay in the cache through all the steps of theirs."""

    blocks: tuple[tuple[slice, Operator], ...]

    def forward(self, data: NDArray) -> NDArray:
        return np.concatenate([operator.forward(data[rows]) for rows, operator in self.blocks])

    def adjoint(self, image: NDArray) -> NDArray:
        return np.concatenate([operator.adjoint(image[rows]) for rows, operator in self.blocks])


@dataclass(frozen=True)
class Multiply:
    factors: NDArray

    def forward(self, data: NDArray) -> NDArray:
        return data * self.factors

    def adjoint(self, image: NDArray) -> NDArray:
        return image * self.factors.conj()


class Transpose:
    def forward(self, data: NDArray) -> NDArray:
        return np.ascontiguousarray(data.T)

    adjoint = forward


@dataclass(frozen=True)
class Place:
    """Puts the last axis at these indices of a longer one, or with `picking`, takes them from it."""

    indices: NDArray
    length: int
    picking: bool = False

    def _spread(self, values: NDArray) -> NDArray:
        spread = np.zeros((*values.shape[:-1], self.length), values.dtype)
        spread[..., self.indices] = values
        return spread

    def forward(self, data: NDArray) -> NDArray:
        return data.take(self.indices, -1) if self.picking else self._spread(data)

    def adjoint(self, image: NDArray) -> NDArray:
        return self._spread(image) if self.picking else image.take(self.indices, -1)


@dataclass(frozen=True)
class Fourier:
    """The orthonormal FFT of `count` samples, padded with zeros to `length`."""

    count: int
    length: int
    inverse: bool = False

    def forward(self, data: NDArray) -> NDArray:
        return (fft.ifft if self.inverse else fft.fft)(data, self.length, norm="ortho")

    def adjoint(self, image: NDArray) -> NDArray:
        return (fft.fft if self.inverse else fft.ifft)(image, norm="ortho")[..., : self.count]


def centred_fourier(count: int, length: int, inverse: bool = False) -> Chain:
    """As `Fourier`, with the middle sample at time 0 going in and frequency 0 in the middle coming out."""
    return Chain(
        (
            Place((np.arange(count) - count // 2) % length, length),
            Fourier(length, length, inverse),
            Place((np.arange(length) - length // 2) % length, length, picking=True),
        )
    )


def keystone(scales: NDArray, count: int, length: int, phase: NDArray | float = 0.0) -> Chain:
    """Resample each row of `count` samples at `length` times, `scale` samples apart about the same middle.

    It is a chirp-z transform of the spectrum. Frequencies that the new spacing would alias are dropped.
    The spectrum, with frequency 0 in its middle, is first multiplied by exp(j phase).
    """
    bins = np.arange(length) - length // 2
    outputs = np.arange(length) - (length - 1) / 2
    scale = scales[:, None]
    size = fft.next_fast_len(2 * length - 1)
    lags = (np.arange(size) + length - 1) % size - (length - 1) + outputs[0] - bins[0]
    before = phasor(np.pi / length * bins * (scale * bins + count - 1) + phase)
    before = np.where(np.abs(scale * bins) < length / 2, before, 0)
    kernel = fft.fft(phasor(-np.pi / length * scale * lags**2), overwrite_x=True)
    after = phasor(np.pi / length * scale * outputs**2) * np.sqrt(scale / length).astype(np.float32)
    return Chain(
        (
            Fourier(count, length),
            Place(bins % length, length, picking=True),
            Multiply(before),
            _Convolve(kernel, length),
            Multiply(after),
        )
    )


@dataclass(frozen=True)
class _Convolve:
    spectrum: NDArray
    count: int

    def forward(self, data: NDArray) -> NDArray:
        return self._filter(data, self.spectrum)

    def adjoint(self, image: NDArray) -> NDArray:
        return self._filter(image, self.spectrum.conj())

    def _filter(self, values: NDArray, spectrum: NDArray) -> NDArray:
        padded = fft.fft(values, spectrum.shape[-1])
        padded *= spectrum
        return fft.ifft(padded, overwrite_x=True)[..., : self.count]


@dataclass(frozen=True)
class Resample:
    """Band-limited, periodic interpolation of every row at the same positions, in samples."""

    positions: NDArray

    def _plan(self, kind: int, rows: int) -> finufft.Plan:
        count = len(self.positions)
        error = max(_RESAMPLING_ERROR, _ROUNDING_A_SAMPLE * count)
        sign = -1 if kind == 1 else 1
        plan = finufft.Plan(
            kind, (count,), n_trans=rows, eps=error, isign=sign, dtype="complex64", nthreads=1, modeord=1
        )
        plan.setpts(finite_nodes(2 * np.pi / count * self.positions))
        return plan

    def forward(self, data: NDArray) -> NDArray:
        spectra = fft.fft(data, norm="forward").astype(np.complex64, order="C", copy=False)
        return self._plan(2, len(data)).execute(spectra).reshape(data.shape)

    def adjoint(self, image: NDArray) -> NDArray:
        spectra = self._plan(1, len(image)).execute(np.ascontiguousarray(image, np.complex64))
        return fft.ifft(spectra.reshape(image.shape), overwrite_x=True)


@dataclass(frozen=True)
class VaryingFilter:
    """A filter that changes with time: a blend of fixed ones."""

    spectra: NDArray  # (filter, frequency), in FFT order
    shares: NDArray  # (filter, time)

    @classmethod
    def of_phase(cls, strength: NDArray, phase: NDArray) -> "VaryingFilter":
        """exp(j strength(t) phase(f)), by interpolation between a few strengths."""
        middle = (strength.max() + strength.min()) / 2
        half = max(np.ptp(strength) / 2, 1e-300)
        reach = half * np.abs(phase).max()
        # A Chebyshev series of exp(j reach x) has Bessel functions for its terms.
        orders = np.arange(1, _MOST_FILTERS + 1)
        count = orders[2 * np.abs(special.jv(orders, reach)) > _BLENDING_ERROR].max(initial=0) + 1
        nodes = chebyshev.chebpts1(count)
        shares = chebyshev.chebval(
            (strength - middle) / half, chebyshev.chebfit(nodes, np.eye(count), count - 1)
        )
        return cls(phasor(np.outer(middle + half * nodes, phase)), shares.astype(np.float32))

    def forward(self, data: NDArray) -> NDArray:
        spectra = fft.fft(data)
        result = np.zeros_like(spectra)
        for spectrum, share in zip(self.spectra, self.shares, strict=True):
            result += share * fft.ifft(spectra * spectrum, overwrite_x=True)
        return result

    def adjoint(self, image: NDArray) -> NDArray:
        spectra = np.zeros_like(image)
        for spectrum, share in zip(self.spectra, self.shares, strict=True):
            spectra += spectrum.conj() * fft.fft(share * image, overwrite_x=True)
        return fft.ifft(spectra, overwrite_x=True)


def finite_nodes(nodes: NDArray, dtype: DTypeLike = np.float32) -> NDArray:
    """Nodes as finufft takes them. On one that is not finite it would end the process."""
    flat = np.ascontiguousarray(nodes, dtype).ravel()
    if not np.isfinite(flat).all():
        raise FloatingPointError("the geometry gives sample positions that are not finite")
    return flat


def rough_plans(shape: tuple[int, int]) -> tuple[finufft.Plan, finufft.Plan]:
    """A quick non-uniform FFT to an image, good to -54 dB or what single precision allows, and its adjoint."""
    error = max(_ROUGH_ERROR, _ROUGH_ROUNDING_A_SAMPLE * max(shape))
    to_image, back = (
        finufft.Plan(kind, shape, eps=error, isign=sign, dtype="complex64", nthreads=1, upsampfac=_ROUGH_GRID)
        for kind, sign in ((1, 1), (2, -1))
    )
    return to_image, back


class PolarImager:
    """From samples at any spatial frequencies, in radians a pixel, to an image."""

    def __init__(self, rows: NDArray, columns: NDArray, shape: tuple[int, int]) -> None:
        self._data_shape = rows.shape
        self._plans = rough_plans(shape)
        for plan in self._plans:
            plan.setpts(finite_nodes(rows), finite_nodes(columns))

    def forward(self, data: NDArray) -> NDArray:
        return self._plans[0].execute(np.ascontiguousarray(data, np.complex64).ravel())

    def adjoint(self, image: NDArray) -> NDArray:
        return self._plans[1].execute(np.ascontiguousarray(image, np.complex64)).reshape(self._data_shape)
