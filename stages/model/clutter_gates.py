"""Range gates on their way into the clutter's frame, through a canceller, and back."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.echo import axis_step, require_finite
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.kernels.stap import covariance_without_movers
from sarflow.stages.model.clutter import Canceller, ClutterFrame, Covariance, Training
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.model.profiles import require_profiles

SHIFT_GATES = 32  # over which the tails of a shift by part of a gate die away
_NEGLIGIBLE_SHIFT = 1e-3  # gates: it leaves -55 dB
_GROUP_CELLS = 128  # that train one channel's covariance at least; several then lose under 0.2 dB too
_WINDOW_LOSS = 2  # in independent cells
_MOST_GROUPS = 128
_FEWEST_GROUPS = 16


@dataclass(frozen=True)
class ClutterGates:
    """Samples are (channel, pulse, gate), and aligned spectra (Doppler bin, channel, gate)."""

    samples: NDArray
    frame: ClutterFrame
    canceller: Canceller
    slant_ranges: NDArray  # (gate,): of still ground, at slow time 0
    baseline: NDArray  # (channel, gate): `ClutterFrame.baseline_phase`
    spacing: float  # m
    gates_per_cell: float
    window: "RangeWindow"

    @classmethod
    def of(cls, profiles: xr.Dataset, canceller: Canceller) -> "ClutterGates":
        require_profiles(profiles)
        samples = profiles["echo"].values.reshape(-1, *profiles["echo"].shape[-2:])
        require_finite(samples)
        frame = ClutterFrame.of(profiles, steered=canceller.steered, live=np.asarray(samples.any(axis=-1)))
        ranges = gate_ranges(profiles, frame.geometry)
        spacing = axis_step(profiles["range"].values)
        return cls(
            samples,
            frame,
            canceller,
            ranges,
            frame.baseline_phase(ranges),
            spacing,
            gates_per_cell(profiles),
            RangeWindow.of(profiles),
        )

    def slant_range(self, history: NDArray) -> float:
        """That of the still ground among which a target with these ranges (row,) lies."""
        frame = self.frame
        return float(
            (history - frame.path.ravel()).mean() + frame.geometry.slant_range(frame.geometry.centre)
        )

    def spectra(self, samples: NDArray, *, tapered: bool = True) -> NDArray:
        turned = _shifted(samples, self.frame.shift / self.spacing) * self._turns(tapered)
        turned *= phasor(self.baseline)[:, None]
        return self.frame.to_doppler(turned)

    def from_spectra(self, spectra: NDArray, *, tapered: bool = True) -> NDArray:
        """The adjoint of `spectra`. Dropped pulses stay zeros."""
        turned = self.frame.from_doppler(spectra) * self._turns(tapered).conj()
        turned *= phasor(-self.baseline)[:, None]
        return np.ascontiguousarray(_shifted(turned, -self.frame.shift / self.spacing))

    def _turns(self, tapered: bool) -> NDArray:
        weights = self.frame.taper if tapered else self.samples.any(axis=-1)
        return (phasor(self.frame.phase) * weights.astype(np.float32))[..., None]

    def _trained(self, spectra: NDArray, cells: float) -> Covariance:
        """The covariance of about so many range cells without their movers, as an untapered pulse has it."""
        doppler, channels = self.frame.doppler, spectra.shape[1]
        size = max(len(doppler) / _MOST_GROUPS, _GROUP_CELLS * np.sqrt(channels) / cells)
        count = int(np.clip(len(doppler) / size, min(len(doppler), _FEWEST_GROUPS), len(doppler)))
        edges = np.linspace(0, len(doppler), count + 1).astype(int)
        guard = round(self.canceller.guard_cells * self.gates_per_cell)
        filled = (self.frame.taper**2).sum(axis=1).mean() / len(doppler)
        return Covariance(
            doppler=(doppler[edges[:-1]] + doppler[edges[1:] - 1]) / 2,
            matrices=covariance_without_movers(spectra, edges[:-1], guard) / max(filled, 1e-30),
        )

    def training(
        self,
        spectra: NDArray,
        edges: NDArray | None = None,
        cells: float | None = None,
        *,
        windowed: bool = True,
    ) -> Training:
        """A covariance for each tile between these gates, of about so many cells; by default over all gates.

        It need not be `windowed` once the bright movers are subtracted.
        """
        if edges is None:
            edges = tile_edges(spectra.shape[-1], self.canceller.training_cells * self.gates_per_cell)
        cells = cells or float(np.diff(edges).mean()) / self.gates_per_cell
        middles = self.slant_ranges[edges[:-1]] + (np.diff(edges) - 1) / 2 * self.spacing
        if windowed:
            spectra, cells = self.window(spectra, np.arange(spectra.shape[-1])), cells / _WINDOW_LOSS
        covariances = tuple(self._trained(spectra[..., start:end], cells) for start, end in pairwise(edges))
        return Training(middles, covariances)

    def filtered(self, spectra: NDArray, training: Training, times: int = 1) -> NDArray:
        """Aligned spectra through each tile's weights, so many times."""
        tiles, result = training.tiles(self.slant_ranges), np.empty_like(spectra)
        for tile in np.unique(tiles):
            weights = self.canceller.weights(training.covariances[tile], self.frame.doppler)
            weights = np.linalg.matrix_power(weights, times).astype(np.complex64)
            result[..., tiles == tile] = weights @ spectra[..., tiles == tile]
        return result


class RangeWindow(NamedTuple):
    """Three taps along range that put nulls at the band's edges, and keep the power of noise.

    A bright point's range sidelobes come from those edges, and would pass for ground in every gate.
    """

    step: int  # gates
    taps: NDArray

    @classmethod
    def of(cls, profiles: xr.Dataset) -> "RangeWindow":
        per_cell, response = gates_per_cell(profiles), profiles.variables["response"].values
        step = max(1, round(per_cell))
        turns = (
            2
            * np.pi
            * profiles.variables["range_frequency"].values
            / profiles.attrs["bandwidth"]
            * step
            / per_cell
        )
        middle, edge = np.average(turns, weights=response), np.cos(np.pi * step / per_cell)
        noise_gain = np.average((2 * np.cos(turns - middle) - 2 * edge) ** 2, weights=response)
        taps = np.array([np.exp(1j * middle), -2 * edge, np.exp(-1j * middle)]) / np.sqrt(noise_gain)
        return cls(step, taps.astype(np.complex64))

    def __call__(self, samples: NDArray, gates: NDArray) -> NDArray:
        """These gates of the last axis, windowed."""
        before, here, after = (
            samples.take(gates + lag, -1, mode="wrap") for lag in (-self.step, 0, self.step)
        )
        return self.taps[0] * before + self.taps[1] * here + self.taps[2] * after


def _shifted(samples: NDArray, gates: NDArray) -> NDArray:
    """Each row's envelope, nearer by so many gates (channel, pulse)."""
    if np.abs(gates).max() < _NEGLIGIBLE_SHIFT:
        return samples
    ramp = phasor(2 * np.pi * gates[..., None] * fft.fftfreq(samples.shape[-1]))
    return fft.ifft(fft.fft(samples) * ramp, overwrite_x=True)


def tile_edges(gates: int, width: float) -> NDArray:
    """The gates at which even tiles of about this width start, and the end of the last."""
    return np.linspace(0, gates, max(1, round(gates / width)) + 1).astype(int)


def gates_per_cell(profiles: xr.Dataset) -> float:
    return SPEED_OF_LIGHT / (2 * profiles.attrs["bandwidth"] * axis_step(profiles.variables["range"].values))


def gate_ranges(profiles: xr.Dataset, geometry: Geometry) -> NDArray:
    """The slant range (m) at slow time 0 of still ground in each gate."""
    ranges, pulse = profiles.variables["range"].values, np.abs(geometry.time).argmin()
    reference = profiles.variables["reference_range"].values[pulse]
    beyond = ranges + reference - geometry.history(geometry.centre)[:, pulse].mean()
    period = range_period(profiles)
    if period and abs(reference) < period:
        # Profiles without a reference range repeat, and say nothing of which period is meant.
        beyond = (beyond + period / 2) % period - period / 2
    return beyond + geometry.slant_range(geometry.centre)


def range_period(profiles: xr.Dataset) -> float:
    """After how many metres the profiles repeat; 0 if they do not. It holds for a block of their gates too."""
    if not profiles.attrs.get("periodic"):
        return 0.0
    return axis_step(profiles.variables["range"].values) * profiles.sizes["range_frequency"]
