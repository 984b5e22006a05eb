"""The frame in which still clutter is stationary and alike in all channels, and the filter that whitens it.

A channel whose phase centre leads by a time tau sees the ground as the others do tau later. In Doppler that
is a phase 2 pi doppler tau. With it, and the path to the beam's centre, taken out, the channels are aligned.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.kernels import stap
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.model.geometry import Geometry, even_slots, half_path, sight_lines

_RAMP_SHARE = 1 / 64  # of the pulses, over which the taper rises at each end
_RAMP_PULSES = (4, 32)
_LEAST_ALIGNED = 0.5  # of the record, that aligned tapers must leave
_QUIET_SHARE = 0.25  # of the Doppler band, that is taken to hold noise alone in its weakest direction


@dataclass(frozen=True)
class ClutterFrame:
    """Arrays are (channel, pulse). Spectra are (Doppler bin, channel, gate), with Doppler rising."""

    geometry: Geometry
    wavenumber: float  # 4 pi / wavelength
    path: NDArray  # m, of the ground in the beam's centre, whose Doppler is 0 here
    reference: NDArray  # (pulse,): the echo's `reference_range`
    lead: NDArray  # (channel,), s
    taper: NDArray
    slots: NDArray  # (pulse,): its place on the even time grid
    interval: float  # s between slots

    @classmethod
    def of(cls, profiles: xr.Dataset, *, steered: bool, live: NDArray | None = None) -> "ClutterFrame":
        """A `steered` beam stays on the scene centre; any other moves with the receiver. `live` marks pulses."""
        geometry = Geometry.of(profiles)
        slots, interval = even_slots(geometry.time)
        lead = _leads(geometry)
        live = np.ones(geometry.receiver.shape[:2], bool) if live is None else live
        return cls(
            geometry=geometry,
            wavenumber=4 * np.pi * profiles.attrs["carrier_frequency"] / SPEED_OF_LIGHT,
            path=_beam_path(geometry, steered=steered),
            reference=profiles.variables["reference_range"].values,
            lead=lead,
            taper=_aligned_taper(slots, live, lead / interval),
            slots=slots,
            interval=interval,
        )

    @cached_property
    def doppler(self) -> NDArray:
        """Of each bin (Hz)."""
        return fft.fftshift(fft.fftfreq(fft.next_fast_len(int(self.slots[-1]) + 1), self.interval))

    @cached_property
    def shift(self) -> NDArray:
        """By how much (m) each channel's envelope lies further than the same ground's in the others."""
        common = self.path.mean(axis=0)
        migration_rate = np.gradient(common - self.reference, self.geometry.time)
        return self.path - common - self.lead[:, None] * migration_rate

    @cached_property
    def phase(self) -> NDArray:
        """What takes the path out of the carrier (rad)."""
        return self.wavenumber * (self.path - self.reference)

    @cached_property
    def alignment(self) -> NDArray:
        """(Doppler bin, channel, 1): what takes each channel's lead out of its spectrum."""
        return np.exp(-2j * np.pi * np.outer(self.doppler, self.lead))[..., None]

    def baseline_phase(self, slant_ranges: NDArray) -> NDArray:
        """The flat-earth phase (channel, range) of a baseline across track, beyond that at the scene centre."""
        geometry, middle = self.geometry, np.abs(self.geometry.time).argmin()
        if len(self.lead) == 1:
            return np.zeros((1, len(slant_ranges)))
        beyond = slant_ranges - geometry.slant_range(geometry.centre)
        along = -beyond * (geometry.sight(geometry.centre) @ geometry.along)
        points = np.vstack(
            [geometry.centre, geometry.point(along, geometry.across_offset(slant_ranges, along))]
        )
        paths = half_path(points, geometry.transmitter[middle], geometry.receiver[:, middle, None])
        paths -= paths.mean(axis=0)
        return self.wavenumber * np.nan_to_num(paths[:, 1:] - paths[:, :1])

    def to_doppler(self, signals: NDArray) -> NDArray:
        """Signals (channel, pulse, any) that already have `phase` and `shift`, as aligned spectra. It is unitary."""
        even = np.zeros((len(self.doppler), len(signals), signals.shape[-1]), signals.dtype)
        even[self.slots] = signals.swapaxes(0, 1)
        spectra = fft.fft(even, axis=0, norm="ortho", overwrite_x=True)
        shifted = np.empty_like(spectra)  # fftshift and the alignment, in one pass
        negative, turns = len(spectra) // 2, self.alignment.astype(spectra.dtype)
        np.multiply(spectra[-negative:], turns[:negative], out=shifted[:negative])
        np.multiply(spectra[:-negative], turns[negative:], out=shifted[negative:])
        return shifted

    def from_doppler(self, spectra: NDArray) -> NDArray:
        """The adjoint of `to_doppler`."""
        even = fft.ifftshift(spectra * self.alignment.conj().astype(spectra.dtype), axes=0)
        return fft.ifft(even, axis=0, norm="ortho", overwrite_x=True)[self.slots].swapaxes(0, 1)


def _beam_path(geometry: Geometry, *, steered: bool) -> NDArray:
    """The summed range rate of the ground in the beam's centre, with each channel's own offset (m)."""
    travel = (geometry.receiver[0] - geometry.stations[1]) @ geometry.along
    centres = geometry.point(np.zeros_like(travel) if steered else travel, 0.0)
    ranges = half_path(centres, geometry.transmitter, geometry.receiver)
    between = (centres[1:] + centres[:-1]) / 2
    later, earlier = (
        half_path(between, geometry.transmitter[pulses], geometry.receiver[:, pulses]).mean(axis=0)
        for pulses in (slice(1, None), slice(-1))
    )
    common = np.append(0, np.cumsum(later - earlier))
    middle = np.abs(geometry.time).argmin()
    return common - common[middle] + ranges[:, middle].mean() + ranges - ranges.mean(axis=0)


def _leads(geometry: Geometry) -> NDArray:
    """How much sooner (s) than their mean each channel sees the ground from one direction."""
    sight = sight_lines(geometry.centre, geometry.transmitter, geometry.receiver)
    middle = np.abs(geometry.time).argmin()
    away = geometry.sight(geometry.centre)
    sideways = sight @ np.array([-away[1], away[0], 0])
    near = np.argsort(np.abs(geometry.time))[: max(8, len(geometry.time) // 4)]
    turn_rate = np.polyfit(geometry.time[near], sideways.mean(axis=0)[near], 2)[1]
    return (sideways[:, middle] - sideways[:, middle].mean()) / turn_rate


def _aligned_taper(slots: NDArray, live: NDArray, leads: NDArray) -> NDArray:
    """Weights under which every channel sees the same stretches of track. `leads` are in slots.

    Clutter that only some channels saw, at the ends and beside dropped pulses, would not cancel.
    """
    recorded = np.zeros((len(live), slots[-1] + 3), bool)
    recorded[:, slots + 1] = live
    channels, missing = np.nonzero(~recorded)
    ramp = np.clip(_RAMP_SHARE * slots[-1], *_RAMP_PULSES)

    def taper(leads: NDArray, gaps: NDArray) -> NDArray:
        places = slots + leads[:, None]
        after = np.searchsorted(gaps, places).clip(1, len(gaps) - 1)
        distance = np.minimum(places - gaps[after - 1], gaps[after] - places)
        to_ends = np.minimum(places + 1 - leads.max(), slots[-1] + 1 + leads.min() - places)
        return np.sin(np.pi / 2 * np.clip(np.minimum(distance, to_ends) / ramp, 0, 1)) ** 2 * live

    aligned = taper(leads, np.sort(missing - 1 + leads[channels]))
    if aligned.mean() > _LEAST_ALIGNED * live.mean():
        return aligned
    return taper(np.zeros(len(leads)), np.array([-1, slots[-1] + 1]))


@dataclass(frozen=True)
class Covariance:
    """Of clutter and noise between the aligned channels, at some Doppler frequencies."""

    doppler: NDArray  # (node,), Hz
    matrices: NDArray  # (node, channel, channel)

    @cached_property
    def noise(self) -> float:
        """The power in the weakest direction, in the quiet part of the band."""
        values = np.linalg.eigvalsh(self.matrices)
        return float(max(np.quantile(values[:, 0], _QUIET_SHARE), 1e-7 * values.max(), 1e-30))

    def with_floor(self, noise: float) -> "Covariance":
        """With so much more noise."""
        return Covariance(self.doppler, self.matrices + noise * np.eye(self.matrices.shape[-1]))

    def at(self, doppler: NDArray) -> NDArray:
        place = np.interp(doppler, self.doppler, np.arange(len(self.doppler)))
        before = place.astype(int).clip(0, len(self.doppler) - 2)
        after = (place - before)[:, None, None]
        # The spectrum falls steeply at the beam's edge, and its fourth root is far nearer to a line.
        roots = stap.matrix_power(self.matrices, 0.25)
        return np.linalg.matrix_power(roots[before] * (1 - after) + roots[before + 1] * after, 4)


@dataclass(frozen=True)
class Canceller:
    """How a covariance becomes a filter, and how it is trained."""

    method: str = "doppler"  # "stap", "dpca", or the same weight for every channel
    loading: float = 0.0  # of the noise power
    guard_cells: int = 2
    training_cells: int = 64
    steered: bool = False

    @classmethod
    def of(cls, cancelled: xr.Dataset) -> "Canceller":
        """What a canceller's output says of it. Any other profiles can only be whitened over Doppler."""
        steered = bool(cancelled.attrs.get("steered_beam", "antenna_length" not in cancelled.attrs))
        if "clutter_covariance" not in cancelled.variables:
            return cls(steered=steered)
        keys = ("loading", "guard_cells", "training_cells")
        return cls(
            cancelled.attrs["canceller"], steered=steered, **{key: cancelled.attrs[key] for key in keys}
        )

    def weights(self, covariance: Covariance, doppler: NDArray) -> NDArray:
        """Hermitian matrices (bin, channel, channel) that leave white noise of the power `covariance.noise`."""
        matrices = covariance.at(doppler) / covariance.noise / (1 + self.loading)
        loading = self.loading / (1 + self.loading)
        channels = matrices.shape[-1]
        if self.method == "stap":
            return stap.matrix_power(matrices, -0.5, loading)
        if self.method == "dpca":
            return stap.leveller(matrices, stap.dpca_projection(channels), loading)
        # Clutter adds up over the channels as a mover does, so its strongest direction sets the level.
        strongest = np.linalg.eigvalsh(matrices)[:, -1:, None]
        return np.eye(channels) * stap.matrix_power(strongest, -0.5, loading)


@dataclass(frozen=True)
class Training:
    """A covariance for each tile of range."""

    slant_ranges: NDArray  # (tile,): its middle, m
    covariances: tuple[Covariance, ...]
    period: float = 0.0  # m, of profiles that repeat

    @classmethod
    def stored_in(cls, dataset: xr.Dataset) -> "Training":
        variables = dataset.variables
        doppler = variables["clutter_doppler"].values
        return cls(
            variables["tile_range"].values,
            tuple(
                Covariance(doppler, each) for each in variables["clutter_covariance"].values.astype(complex)
            ),
            dataset.attrs["tile_period"],
        )

    def tiles(self, slant_ranges: NDArray) -> NDArray:
        """The tile that each range lies in."""
        gaps = np.abs(np.subtract.outer(slant_ranges, self.slant_ranges))
        if self.period:
            gaps = np.minimum(gaps % self.period, -gaps % self.period)
        return gaps.argmin(axis=-1)
