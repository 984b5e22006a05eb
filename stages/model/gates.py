"""Reading some range gates of profiles that may be far too large to load."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.echo import axis_step
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.point_response import MAX_OCCUPANCY
from sarflow.stages.kernels.signal import power, row_blocks, upsample

_SMALL_SAMPLES = 2**22
_LAGS_KEPT = 2  # of the response, in widths of the gates: a lag between two of them then never wraps
_READ_SAMPLES = 2**22  # at once: about a row of the store's chunks, so that few are read twice
_BLOCK_SAMPLES = 3 * 2**18  # handed on at once: upsampled, they still fit a worker's heap
_FILTER_GATES = 512  # beside the gates that are used, for the tails of filters: a sinc is then at -64 dB
_LEAST_FILTER_GATES = 64
_FILLED_FILTER_GATES = 4096  # the tails from beyond sum to -46 dB; from beyond 512 gates, to -37 dB


class PulseBlock(NamedTuple):
    """Some gates of some pulses, as profiles in memory."""

    pulses: slice
    profiles: xr.Dataset
    live: NDArray  # (channel, pulse): False where a pulse was dropped and filled with zeros


@dataclass(frozen=True)
class Response:
    """A point's response, sampled finely enough to interpolate."""

    spectrum: NDArray  # in FFT order
    spacing: float  # m
    oversampling: int  # of the profiles' gates
    period: float | None  # m, of profiles that repeat
    shortened: bool  # so that it holds only near the point

    @classmethod
    def of(cls, profiles: xr.Dataset, gates: int) -> "Response":
        """The response up to so many of the profiles' gates either way, at least."""
        whole = fft.ifftshift(profiles.variables["response"].values).astype(float)
        spectrum = _shortened(whole, gates)
        shortened = len(spectrum) < len(whole)
        oversampling = 1 if np.count_nonzero(whole) <= MAX_OCCUPANCY * len(whole) else 2
        if oversampling > 1:
            spectrum = np.insert(spectrum, (len(spectrum) + 1) // 2, np.zeros(len(spectrum)))
        step = axis_step(profiles.variables["range"].values)
        period = step * profiles.sizes["range"] if profiles.attrs.get("periodic") else None
        return cls(spectrum, step / oversampling, oversampling, period, shortened)

    def lags(self, distances: NDArray) -> NDArray:
        """Distances (m) in samples: the shorter way round, if the profiles repeat."""
        if self.period:
            distances = distances - self.period * np.rint(distances / self.period)
        return distances / self.spacing

    def over(self, samples: int) -> "Response":
        """The response repeated until no lag between so many samples wraps."""
        repeats = -(-_LAGS_KEPT * samples // len(self.spectrum))
        spectrum = np.zeros(repeats * len(self.spectrum))
        spectrum[::repeats] = self.spectrum
        return replace(self, spectrum=spectrum)


def range_gates(profiles: xr.Dataset, first: int, last: int) -> xr.Dataset:
    """Gates `first` up to `last` as profiles of their own, in memory. No other sample is read.

    Past their ends, periodic profiles repeat, once at most, and others are cut off. The result is not periodic.
    """
    ranges = profiles.variables["range"].values
    count = len(ranges)
    step = axis_step(ranges)
    first, last = _recorded(profiles, first, last)
    gates = np.arange(first, last)
    runs = np.split(gates % count, np.flatnonzero(gates[1:] % count == 0) + 1)
    echo = profiles.variables["echo"]
    parts = [echo[..., run[0] : run[-1] + 1].values for run in runs]
    samples = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    response = _shortened(fft.ifftshift(profiles.variables["response"].values), len(gates))
    frequency = fft.fftfreq(len(response), 2 * step / SPEED_OF_LIGHT)
    part = profiles.drop_dims(["range", "range_frequency"]).compute()
    part = part.assign_coords(range=ranges[0] + gates * step, range_frequency=fft.fftshift(frequency))
    part = part.assign(
        echo=(echo.dims, samples),
        coverage=("range", profiles.variables["coverage"].values[gates % count]),
        response=("range_frequency", fft.fftshift(response)),
    )
    for name in ("echo", "coverage", "response", "range", "range_frequency"):
        part.variables[name].attrs.update(profiles.variables[name].attrs)
    part.attrs = {name: value for name, value in profiles.attrs.items() if name != "periodic"}
    return part


def _recorded(profiles: xr.Dataset, first: int, last: int) -> tuple[int, int]:
    """These gates, cut to one period or to the swath; at least two."""
    count = profiles.sizes["range"]
    if profiles.attrs.get("periodic"):
        return first, min(last, first + count)
    first = min(max(first, 0), count - 2)
    return first, max(min(last, count), first + 2)


def _gates_between(profiles: xr.Dataset, ranges: NDArray, margin: int) -> tuple[int, int]:
    """The first gate and the one after the last that hold these ranges (..., pulse; m) and a margin."""
    axis = profiles.variables["range"].values
    places = (ranges - profiles.variables["reference_range"].values - axis[0]) / axis_step(axis)
    return int(np.floor(places.min())) - margin, int(places.max()) + margin + 2


def pulse_blocks(profiles: xr.Dataset, ranges: NDArray, *, filled: bool = False) -> Iterator[PulseBlock]:
    """The gates about these ranges (..., pulse; m), in blocks of bounded size; all gates, if most are wanted.

    If the other gates may be `filled` with echoes as bright, more are read: the tails of them all add up.
    """
    margin = _filter_gates(profiles, _FILLED_FILTER_GATES if filled else _FILTER_GATES)
    first, last = _recorded(profiles, *_gates_between(profiles, ranges, margin))
    whole = 2 * (last - first) >= profiles.sizes["range"]
    pulse_samples = profiles.sizes.get("channel", 1) * (profiles.sizes["range"] if whole else last - first)
    # A power of two, as the store's chunks are.
    read_pulses = 2 ** int(np.log2(max(1, _READ_SAMPLES / pulse_samples)))
    block_pulses = max(1, _BLOCK_SAMPLES // pulse_samples)
    for start in range(0, profiles.sizes["pulse"], read_pulses):
        unread = profiles.isel(pulse=slice(start, start + read_pulses))
        read = unread.compute() if whole else range_gates(unread, first, last)
        live = _live(read, unread)
        for pulses in row_blocks(read.sizes["pulse"], block_pulses):
            block = read.isel(pulse=pulses)
            offset = start + pulses.start
            yield PulseBlock(slice(offset, offset + block.sizes["pulse"]), block, live[:, pulses])


def _filter_gates(profiles: xr.Dataset, most: int) -> int:
    """The tails of an interpolation are as high as the spectrum is at half the sample rate."""
    response = profiles.variables["response"].values
    edge = max(response[0], response[-1]) / response.mean()
    return max(int(most * min(edge, 1)), _LEAST_FILTER_GATES)


def _live(part: xr.Dataset, profiles: xr.Dataset) -> NDArray:
    """Which pulses (channel, pulse) were recorded, from some gates of the profiles."""
    if "live_pulse" in part.variables:
        return np.atleast_2d(part.variables["live_pulse"].values)
    samples = part.variables["echo"].values
    live = samples[..., samples.shape[-1] // 2] != 0
    live[~live] = samples[~live].any(axis=-1)
    if not live.all():  # these gates may be padding, at an edge of the swath
        live |= profiles.variables["echo"][..., profiles.sizes["range"] // 2].values != 0
    return np.atleast_2d(live)


def is_small(profiles: xr.Dataset) -> bool:
    """Whether reading them whole costs less than picking gates."""
    return profiles.variables["echo"].size < _SMALL_SAMPLES


def gates_along(profiles: xr.Dataset, histories: NDArray, margin: int) -> xr.Dataset:
    """The gates that these ranges (..., pulse; m) pass through, and `margin` more each side; all, if few."""
    if is_small(profiles):
        return profiles.compute()
    return range_gates(profiles, *_gates_between(profiles, histories, margin))


def sidelobe_reach(profiles: xr.Dataset, level: float) -> int:
    """How many gates from a point its power stays below this share of its peak."""
    response = fft.ifftshift(profiles.variables["response"].values)
    powers = power(upsample(fft.ifft(response), 2 * len(response)))[: len(response)]
    return int(np.flatnonzero(powers >= level * powers[0])[-1]) // 2 + 1


def _shortened(response: NDArray, gates: int) -> NDArray:
    """The spectrum (FFT order) of a point's response, over no more lags than so many gates can show."""
    length = fft.next_fast_len(_LAGS_KEPT * gates)
    if len(response) <= length:
        return response
    lags = np.rint(fft.fftfreq(length) * length).astype(int)
    shorter = fft.fft(fft.ifft(response)[lags]).real
    # Outside the band there is only the ripple of the cut.
    outside = response[np.rint(lags * len(response) / length).astype(int)] == 0
    return np.where(outside, 0, np.maximum(shorter, 0))
