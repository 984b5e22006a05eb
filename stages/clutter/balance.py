"""Channel balancing: each channel's gain, phase and delay, from the clutter itself."""

import numpy as np
import xarray as xr
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import fft, ndimage

from sarflow.stages.contract import stage
from sarflow.stages.echo import axis_step
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.detection import gamma_threshold, noise_floor
from sarflow.stages.kernels.peaks import peak_offset
from sarflow.stages.kernels.signal import power
from sarflow.stages.kernels.stap import adjoint
from sarflow.stages.labels import label, note
from sarflow.stages.model.clutter import Canceller, ClutterFrame
from sarflow.stages.model.clutter_gates import ClutterGates
from sarflow.stages.model.clutter_spectrum import FILLED_QUANTILE, NEGLIGIBLE, ClutterSpectrum, middle_window

_TERMS = 17  # of the Legendre series across the band, at most
_NODES = 64  # groups of range frequencies
_ROUNDS = 3
_MAIN_BEAM = 0.4  # of the Doppler spectrum's peak
_SMEAR_BINS = 5  # over which a mover's power is gathered
_GUARD_GATES = 2
_OUTLIER_BY_CHANCE = 1e-5
_LEAST_COHERENCE = 0.6  # that of ground 2 dB over the noise
_DELAY_PADDING = 8
LEFT_UNBALANCED = "left_unbalanced"  # an attribute of the profiles
NO_CLUTTER = "The channels are left as they are: the echo holds too little ground clutter to balance them on."


@stage(lazy=True)
def channel_mismatch(profiles: xr.Dataset) -> xr.Dataset:
    """Each channel's transfer function, relative to their geometric mean, from the ground in the main beam.

    At one Doppler the ground lies in one direction, so its phase between the channels is known from their
    positions. What is left is the mismatch. At each range frequency it is the principal eigenvector of the
    channels' covariance, without the cells that hold movers. Its logarithm is smoothed across the band by the
    shortest Legendre series that the data support. Only the middle of a large echo is read.

    Returns `gain` (dB), `phase` (rad) and `delay` (s) on `channel`, and the whole `series` (channel, term).
    """
    window, notes = middle_window(profiles), []
    series = np.zeros((profiles.sizes.get("channel", 1), _TERMS), complex)
    if len(series) > 1:
        gates = ClutterGates.of(window, Canceller(steered=ClutterSpectrum.of(window).steered))
        if len(silent := np.flatnonzero(~gates.samples.any(axis=(1, 2)))) and gates.samples.any():
            raise InputError(f"channel {silent[0]} of the echo holds only zeros. Leave it out.")
        spectra = fft.fft(gates.spectra(gates.samples))
        band = _band(window)
        found = _fitted_series(spectra[_main_beam(spectra, band, gates.frame)], band)
        if found is None:
            notes.append(NO_CLUTTER)
        else:
            series = found
    mismatch = xr.Dataset(
        {
            "gain": ("channel", 20 / np.log(10) * series[:, 0].real),
            "phase": ("channel", np.angle(np.exp(1j * series[:, 0].imag))),
            "delay": ("channel", -series[:, 1].imag / (np.pi * profiles.attrs["bandwidth"])),
            "series": (("channel", "term"), series),
        }
    )
    label(
        mismatch,
        gain=("dB", "gain of the channel"),
        phase=("rad", "phase of the channel"),
        delay=("s", "delay of the channel"),
        series=("1", "Legendre series, across the band, of the logarithm of its transfer function"),
    )
    return note(mismatch, *notes)


@stage(whole=("channel", "range", "range_frequency"))
def balance(profiles: xr.Dataset, mismatch: xr.Dataset) -> xr.Dataset:
    """Divide each channel's range spectrum by its transfer function from `channel_mismatch`.

    Returns the profiles, on the dimensions that they had. If no mismatch was measured, `left_unbalanced` says so.
    """
    series, echo = mismatch["series"].values, profiles["echo"]
    if not series.any():
        return profiles.assign_attrs({LEFT_UNBALANCED: int(len(series) > 1)})
    spectra = fft.fft(echo.values)
    spectra *= _transfer(-series, _band(profiles))[:, None]
    return profiles.assign(echo=echo.copy(data=fft.ifft(spectra, overwrite_x=True)))


def _band(profiles: xr.Dataset) -> NDArray:
    """The gates' range frequencies in FFT order, scaled to run from -1 to 1 across the band."""
    step = 2 * axis_step(profiles["range"].values) / SPEED_OF_LIGHT
    middle = np.average(profiles["range_frequency"].values, weights=profiles["response"].values)
    return 2 * (fft.fftfreq(profiles.sizes["range"], step) - middle) / profiles.attrs["bandwidth"]


def _transfer(series: NDArray, band: NDArray) -> NDArray:
    """(channel, frequency). Beyond the band only the delay goes on."""
    inside = band.clip(-1, 1)
    logs = legendre.legval(inside, series.T) + 1j * np.outer(series[:, 1].imag, band - inside)
    return np.exp(logs).astype(np.complex64)


def _windowed(spectra: NDArray, band: NDArray) -> NDArray:
    """Cells (bin, channel, gate) under a Hann window, so that a bright point stays in its own gates."""
    return fft.ifft(spectra * np.cos(np.pi / 2 * band.clip(-1, 1)).astype(np.float32) ** 2)


def _main_beam(spectra: NDArray, band: NDArray, frame: ClutterFrame) -> NDArray:
    """The Doppler bins in which the ground is strongest. Near half the PRF two directions meet, so less so there."""
    levels = np.median(power(_windowed(spectra, band)).sum(axis=1), axis=-1)
    levels = ndimage.uniform_filter1d(levels, _SMEAR_BINS, mode="wrap")
    levels *= np.cos(np.pi * frame.doppler * frame.interval)
    return np.flatnonzero(levels >= _MAIN_BEAM * levels.max())


def _fitted_series(spectra: NDArray, band: NDArray) -> NDArray | None:
    """From aligned spectra (bin, channel, frequency); None if no ground links the channels."""
    channels = spectra.shape[1]
    series = np.zeros((channels, _TERMS), complex)
    series[:, 0] = np.log(np.median(power(spectra[..., np.abs(band) < 1]), axis=(0, 2)) + 1e-37) / 2
    series[:, 1] = 1j * _delay_slopes(spectra, band)
    series -= series.mean(axis=0)
    if not _is_ground(_windowed(spectra / _transfer(series, band), band)):
        return None
    inside = np.argsort(band)[np.abs(np.sort(band)) < 1]
    starts = np.unique(np.linspace(0, len(inside), _NODES + 1).astype(int))[:-1]
    nodes = np.add.reduceat(band[inside], starts) / np.diff([*starts, len(inside)])
    for number in range(_ROUNDS):
        cells = fft.ifft(spectra / _transfer(series, band))
        # Until the channels agree, only its brightness betrays a mover.
        beside = cells - cells.mean(axis=1, keepdims=True) if number else cells
        kept = ~_outliers(power(beside).sum(axis=1), looks=channels - 1 if number else 1)
        still = fft.fft(cells * kept[:, None])[..., inside].T
        covariance = np.add.reduceat((still @ adjoint(still)).astype(complex), starts)
        direction = np.linalg.eigh(covariance)[1][..., -1]
        typical = (direction * direction[:, :1].conj()).sum(axis=0)
        logs = np.log(direction * direction[:, :1].conj() / typical + 1e-30) + 1j * np.angle(typical)
        logs += legendre.legval(nodes, series.T).T + np.log(np.abs(typical))
        series = _shortest_series(nodes, logs - logs.mean(axis=1, keepdims=True))
    return series


def _delay_slopes(spectra: NDArray, band: NDArray) -> NDArray:
    """The phase (rad) that each channel's delay behind the first adds at the band's upper edge."""
    cross = fft.fftshift((spectra * spectra[:, :1].conj()).sum(axis=0), axes=-1)
    lags = power(fft.fft(cross, _DELAY_PADDING * len(band)))
    peaks = np.array([each.argmax() + peak_offset(each, int(each.argmax()), "wrap") for each in lags])
    cycles = (peaks / lags.shape[1] + 0.5) % 1 - 0.5
    return 2 * np.pi * cycles / (band[1] - band[0])


def _is_ground(cells: NDArray) -> bool:
    """Whether neighbouring channels are coherent in most gates."""
    levels = power(cells).sum(axis=0, dtype=float)
    cross = np.abs((cells[:, 1:] * cells[:, :-1].conj()).sum(axis=0))
    coherence = (cross / np.sqrt(levels[1:] * levels[:-1] + 1e-300)).mean(axis=0)
    by_chance = 2 / np.sqrt(len(cells))
    bright = np.quantile(levels, FILLED_QUANTILE) > NEGLIGIBLE * levels.max()
    return bool(
        bright and np.quantile(coherence, FILLED_QUANTILE) > max(_LEAST_COHERENCE, min(by_chance, 0.9))
    )


def _outliers(powers: NDArray, looks: int) -> NDArray:
    """The cells (bin, gate) that stand out from their bin's, with their neighbours."""
    looks *= _SMEAR_BINS
    gathered = ndimage.uniform_filter1d(powers, _SMEAR_BINS, axis=0)
    level = noise_floor(gathered, looks=looks) * gamma_threshold(looks, _OUTLIER_BY_CHANCE) / looks
    return ndimage.maximum_filter(gathered > level, (_SMEAR_BINS, 2 * _GUARD_GATES + 1), mode="wrap")


def _shortest_series(nodes: NDArray, logs: NDArray) -> NDArray:
    """The series (channel, term) through `logs` (node, channel) whose length the Bayesian criterion picks."""
    fits = []
    for terms in range(2, max(2, min(_TERMS, len(nodes) // 2)) + 1):
        basis = legendre.legvander(nodes, terms - 1)
        series = np.linalg.lstsq(basis, logs)[0]
        misfit = power(logs - basis @ series).mean() + 1e-30
        fits.append((2 * len(nodes) * np.log(misfit) + 2 * terms * np.log(len(nodes)), series))
    best = min(fits, key=lambda each: each[0])[1]
    return np.pad(best.T, ((0, 0), (0, _TERMS - len(best))))
