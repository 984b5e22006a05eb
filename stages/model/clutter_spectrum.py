"""Whether ground clutter fills an echo, and whitening it over Doppler for the estimators of one channel."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft, ndimage

from sarflow.stages.kernels.detection import gamma_threshold
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.model.clutter import ClutterFrame
from sarflow.stages.model.clutter_gates import RangeWindow
from sarflow.stages.model.gates import range_gates
from sarflow.stages.model.profiles import Profiles, require_profiles

LIMITED = "The scene is clutter-limited"
NEGLIGIBLE = 10**-3.5  # of the strongest cell: what is fainter may be its sidelobes, and hides no target
FILLED_QUANTILE = 0.25  # of the gates. Targets fill few of them, and the ground nearly all
MOST_ON_GROUND = 6  # targets that a search takes from dense ground, which would supply them without end
_WINDOW_PULSES = 2048
_WINDOW_SAMPLES = 2**21
_SURVEYED_GATES = 24
_SURVEYED_GROUPS = 16
_PEAK_PULSES = 8
_BLOCK_PULSES = 32
_CORRELATED = 1.5  # times what noise shows from pulse to pulse
_CONTRAST = 1.3  # between Doppler groups, beyond chance
_CHANCE_SPREAD = 8.0  # of that contrast, times the root of the cells in a group
_TRAINING_GATES = 128
_TRAINING_GROUPS = 64
_BRIGHT_SHARE = 0.15  # of the gates. Their level counts too, so that the threshold follows spiky ground
_BY_CHANCE = 1.25  # of the noise power: a level below it is taken to be noise
_IN_BAND = 0.95  # the mean gain of the whitening filter, below which a point lies among clutter
_DEEP = 0.2  # the least gain of that filter, for clutter 14 dB over the quietest Doppler
_QUIET_QUANTILE = 0.15  # of the Doppler band


def middle_window(profiles: xr.Dataset) -> xr.Dataset:
    """The pulses about slow time 0 and the gates in the middle of the swath, in memory. A small echo comes whole."""
    require_profiles(profiles)
    if profiles.sizes["pulse"] > _WINDOW_PULSES and "slow_time" in profiles.variables:
        zero = int(abs(profiles.variables["slow_time"].values).argmin())
        first = min(max(0, zero - _WINDOW_PULSES // 2), profiles.sizes["pulse"] - _WINDOW_PULSES)
        profiles = profiles.isel(pulse=slice(first, first + _WINDOW_PULSES))
    count = profiles.sizes["range"]
    gates = _WINDOW_SAMPLES * count // profiles.variables["echo"].size
    if gates < count:
        return range_gates(profiles, (count - gates) // 2, (count + gates) // 2)
    return profiles if isinstance(profiles.variables["echo"].data, np.ndarray) else profiles.compute()


@dataclass(frozen=True)
class ClutterSpectrum:
    """The first channel's power over Doppler, in the frame in which it is most compact."""

    dataset: xr.Dataset
    steered: bool
    ratio: float = 1.0  # of the clutter's peak to the quietest Doppler; 1 if no clutter shows

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "ClutterSpectrum":
        patterned = "antenna_length" in dataset.attrs
        gates = _windowed_gates(dataset, _SURVEYED_GATES)
        choices = [(np.inf, cls(dataset, steered=not patterned))]
        if not _is_correlated(gates):
            return choices[0][1]
        for steered in (False,) if patterned else (False, True):
            cells = _doppler_cells(gates, cls(dataset, steered).frame, _SURVEYED_GROUPS)
            levels = np.maximum(np.quantile(cells, FILLED_QUANTILE, axis=1), NEGLIGIBLE * cells.max() + 1e-37)
            ratio = float(levels.max() / levels.min())
            shows = ratio > _CONTRAST + _CHANCE_SPREAD / np.sqrt(gates.size / len(cells))
            choices.append((np.log(levels).sum(), cls(dataset, steered, ratio if shows else 1.0)))
        return min(choices, key=lambda each: each[0])[1]

    @property
    def frame(self) -> ClutterFrame:
        samples = self.dataset.variables["echo"].values
        live = np.atleast_2d(samples.any(axis=-1))
        return ClutterFrame.of(self.dataset, steered=self.steered, live=live)

    def whitened(self, profiles: Profiles) -> Profiles:
        """The dataset's profiles with the clutter's band turned down to the noise, and a mover's gain to match."""
        if self.ratio == 1:
            return profiles
        frame = self.frame
        channels, pulses = frame.path.shape
        cells = _doppler_cells(_windowed_gates(self.dataset, _TRAINING_GATES), frame, _TRAINING_GROUPS)
        looks = len(frame.doppler) / len(cells)
        typical, bright = (
            np.quantile(cells, 1 - share, axis=1) * looks / gamma_threshold(looks, share)
            for share in (0.5, _BRIGHT_SHARE)
        )
        typical = np.maximum(typical, NEGLIGIBLE * cells.max())
        noise = np.quantile(typical, _QUIET_QUANTILE)
        levels = np.where(typical > _BY_CHANCE * noise, np.maximum(typical, bright), typical)
        # Clutter adds up over the channels as a mover does.
        excess = channels * np.maximum(levels / noise - _BY_CHANCE, 0)
        passband = Passband(frame, np.exp(-ndimage.convolve1d(np.log1p(excess), [1, 2, 1], mode="wrap") / 8))

        turns = phasor(frame.phase)[..., None]
        even = np.zeros((channels, len(frame.doppler), profiles.samples.shape[-1]), np.complex64)
        even[:, frame.slots] = profiles.samples.reshape(channels, pulses, -1) * turns * frame.taper[..., None]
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
        beyond = histories.reshape(-1, *frame.path.shape) - frame.path
        rates = np.gradient(beyond, frame.geometry.time, axis=-1)
        return self.at(-frame.wavenumber / (2 * np.pi) * rates).reshape(histories.shape)


def in_clutter_band(profiles: Profiles, histories: NDArray) -> NDArray:
    """Whether the ground shares each point's Doppler. If no band was turned down, it may lie anywhere."""
    if profiles.passband is None:
        return np.ones(len(histories), bool)
    return profiles.passband(histories).mean(axis=1) < _IN_BAND


def is_clear_of_ground(profiles: Profiles, histories: NDArray) -> bool:
    """Whether any of these points has a Doppler that the ground leaves to noise. A shallow spectrum has none."""
    deep = isinstance(profiles.passband, Passband) and profiles.passband.gains.min() < _DEEP
    return bool(deep and not in_clutter_band(profiles, histories).all())


def clutter_remedy(profiles: xr.Dataset) -> str:
    if profiles.sizes.get("channel", 1) > 1:
        return "The echo's channels can cancel it: use the recipe `gmti`."
    return "Only more channels along track can cancel it, in the recipe `gmti`."


def clutter_note(profiles: xr.Dataset, ratio: float) -> list[str]:
    """What the user should know, if clutter stands this far over the quietest Doppler."""
    if ratio == 1:
        return []
    return [
        f"{LIMITED}: the ground stands {10 * np.log10(ratio):.0f} dB over the quietest Doppler, "
        f"and hides all but the brightest movers inside its band. {clutter_remedy(profiles)}"
    ]


def _windowed_gates(dataset: xr.Dataset, most: int) -> NDArray:
    """Some gates (pulse, gate) of the first channel, without the range sidelobes of bright points."""
    window, samples = RangeWindow.of(dataset), dataset.variables["echo"].values
    samples, count = samples.reshape(-1, *samples.shape[-2:])[0], samples.shape[-1]
    spread = np.linspace(window.step, count - 1 - window.step, min(most, max(1, count // window.step)))
    gates = np.unique(spread.astype(int) % count)
    # The strongest gate is among them, since all else may be its sidelobes.
    strongest = power(samples[:: max(1, len(samples) // _PEAK_PULSES)]).sum(axis=0).argmax()
    gates[np.abs(gates - strongest).argmin()] = strongest
    return window(samples, gates) / np.sqrt(dataset.variables["coverage"].values[gates]).astype(np.float32)


def _is_correlated(gates: NDArray) -> bool:
    """Whether most gates change slowly from pulse to pulse. It is far cheaper than a spectrum."""
    length = min(_BLOCK_PULSES, len(gates) - 1)
    pulses = (len(gates) - 1) // length * length
    later, earlier = (gates[lag : pulses + lag].reshape(-1, length, gates.shape[1]) for lag in (1, 0))
    products = power((later * earlier.conj()).sum(axis=1).astype(complex)).sum(axis=0)
    energies = (power(later).sum(axis=1, dtype=float) ** 2).sum(axis=0)
    correlated = products * length > _CORRELATED * energies
    return bool(correlated.mean() > 1 - FILLED_QUANTILE)


def _doppler_cells(gates: NDArray, frame: ClutterFrame, groups: int) -> NDArray:
    """The mean power (group, gate) in even groups of Doppler bins."""
    bins = len(frame.doppler)
    even = np.zeros((bins, gates.shape[1]), np.complex64)
    even[frame.slots] = gates * (phasor(frame.phase[0]) * frame.taper[0])[:, None]
    cells = fft.fftshift(power(fft.fft(even, axis=0, overwrite_x=True)), axes=0)
    edges = np.linspace(0, bins, max(2, min(groups, bins // 4)) + 1).astype(int)
    return np.add.reduceat(cells, edges[:-1]) / np.diff(edges)[:, None]
