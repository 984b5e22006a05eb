"""Whether ground clutter fills an echo, and whitening it over Doppler for the estimators of one channel."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft, ndimage

from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.model.clutter import ClutterFrame
from sarflow.stages.model.profiles import Profiles

LIMITED = "The scene is clutter-limited"
NEGLIGIBLE = 10**-4.5  # of the strongest cell: what is fainter may be its sidelobes, and hides no target
FILLED_QUANTILE = 0.25  # of the gates. Targets fill few of them, and the ground nearly all
_SURVEYED_GATES = 24
_SURVEYED_GROUPS = 16
_TRAINING_GATES = 128
_TRAINING_GROUPS = 64
_CONTRAST = 2.5  # between Doppler groups, which noise never shows
_BY_CHANCE = 1.25  # of the noise power: a level below it is taken to be noise
_QUIET_QUANTILE = 0.15  # of the Doppler band


@dataclass(frozen=True)
class ClutterSpectrum:
    """The first channel's power over Doppler, in the frame in which it is most compact."""

    frame: ClutterFrame
    steered: bool
    ratio: float  # of the clutter's peak to the quietest Doppler; 1 if there is no clutter

    @classmethod
    def of(cls, dataset: xr.Dataset, profiles: Profiles) -> "ClutterSpectrum":
        live = profiles.live.reshape(-1, dataset.sizes["pulse"]) > 0
        gates = _windowed_gates(profiles, live.shape[1], _SURVEYED_GATES)
        choices = []
        for steered in (False,) if "antenna_length" in dataset.attrs else (False, True):
            frame = ClutterFrame.of(dataset, steered=steered, live=live)
            cells = _doppler_cells(gates, frame, _SURVEYED_GROUPS)
            levels = np.maximum(np.quantile(cells, FILLED_QUANTILE, axis=1), NEGLIGIBLE * cells.max() + 1e-37)
            ratio = float(levels.max() / levels.min())
            choices.append((np.log(levels).sum(), cls(frame, steered, ratio if ratio > _CONTRAST else 1.0)))
        return min(choices, key=lambda each: each[0])[1]

    def whitened(self, profiles: Profiles) -> Profiles:
        """The profiles with the clutter's band turned down to the noise, and a mover's gain to match."""
        if self.ratio == 1:
            return profiles
        frame, (channels, pulses) = self.frame, self.frame.path.shape
        cells = _doppler_cells(_windowed_gates(profiles, pulses, _TRAINING_GATES), frame, _TRAINING_GROUPS)
        levels = np.maximum(noise_floor(cells, 1, len(frame.doppler) / len(cells)), NEGLIGIBLE * cells.max())
        # Clutter adds up over the channels as a mover does.
        excess = channels * np.maximum(levels / np.quantile(levels, _QUIET_QUANTILE) - _BY_CHANCE, 0)
        logs = ndimage.convolve1d(np.log1p(excess), [0.25, 0.5, 0.25], mode="wrap")
        passband = Passband(frame, np.exp(-logs / 2))
        turns = phasor(frame.phase)[..., None]
        samples = profiles.samples.reshape(channels, pulses, -1) * turns
        samples *= frame.taper[..., None].astype(np.float32)
        even = np.zeros((channels, len(frame.doppler), samples.shape[-1]), np.complex64)
        even[:, frame.slots] = samples
        even = fft.fft(even, axis=1, overwrite_x=True)
        even *= fft.ifftshift(passband.at(frame.doppler)).astype(np.float32)[:, None]
        samples = fft.ifft(even, axis=1, overwrite_x=True)[:, frame.slots] * turns.conj()
        live = frame.taper.ravel()
        samples = samples.reshape(profiles.samples.shape) * (live > 0)[:, None]
        return replace(profiles, samples=samples, live=live, passband=passband)


@dataclass(frozen=True)
class Passband:
    """A real gain over Doppler. By stationary phase, a point takes on the gain at its Doppler of the moment."""

    frame: ClutterFrame
    gains: NDArray  # in even groups of the frame's Doppler bins

    def at(self, doppler: NDArray) -> NDArray:
        prf = 1 / self.frame.interval
        middles = self.frame.doppler[0] + (np.arange(len(self.gains)) + 0.5) * prf / len(self.gains)
        return np.interp(doppler, middles, self.gains, period=prf)

    def __call__(self, histories: NDArray) -> NDArray:
        """From ranges (point, row) to gains (point, row)."""
        frame = self.frame
        rates = np.gradient(
            histories.reshape(-1, *frame.path.shape) - frame.path, frame.geometry.time, axis=-1
        )
        return self.at(-frame.wavenumber / (2 * np.pi) * rates).reshape(histories.shape)


def clutter_note(profiles: xr.Dataset, ratio: float) -> list[str]:
    """What the user should know, if clutter stands this far over the quietest Doppler."""
    if ratio == 1:
        return []
    remedy = "Only more channels along track can cancel it, in the recipe `gmti`."
    if profiles.sizes.get("channel", 1) > 1:
        remedy = "The echo's channels can cancel it: use the recipe `gmti`, or set estimate.method=gmti."
    return [
        f"{LIMITED}: the ground stands {10 * np.log10(ratio):.0f} dB over the quietest Doppler, "
        f"and hides all but the brightest movers inside its band. {remedy}"
    ]


def _windowed_gates(profiles: Profiles, pulses: int, most: int) -> NDArray:
    """Some gates (pulse, gate) of the first channel, through three taps that put nulls at the band's edges.

    A bright point's range sidelobes come from those edges, and would pass for ground in every gate.
    """
    step = max(1, round(profiles.resolution / profiles.spacing))
    count = profiles.samples.shape[1]
    gates = np.unique(np.linspace(step, count - 1 - step, min(most, count // step)).astype(int) % count)
    middle = -2 * np.cos(np.pi * step * profiles.spacing / profiles.resolution)
    offset = np.exp(1j * (profiles.band_wavenumber - profiles.wavenumber) * step * profiles.spacing)
    before, here, after = (profiles.samples[:pulses, (gates + lag) % count] for lag in (-step, 0, step))
    windowed = before * np.complex64(offset) + np.float32(middle) * here + after / np.complex64(offset)
    return windowed / np.sqrt(profiles.coverage[gates]).astype(np.float32)


def _doppler_cells(gates: NDArray, frame: ClutterFrame, groups: int) -> NDArray:
    """The mean power (group, gate) in even groups of Doppler bins."""
    bins = len(frame.doppler)
    even = np.zeros((bins, gates.shape[1]), np.complex64)
    even[frame.slots] = gates * (phasor(frame.phase[0]) * frame.taper[0])[:, None]
    cells = fft.fftshift(power(fft.fft(even, axis=0, overwrite_x=True)), axes=0)
    edges = np.linspace(0, bins, max(2, min(groups, bins // 4)) + 1).astype(int)
    return np.add.reduceat(cells, edges[:-1]) / np.diff(edges)[:, None]
