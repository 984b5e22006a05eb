"""Whether the PRF holds an echo's Doppler band: foretold from the track, before the echo is processed."""

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.echo import ALIASED
from sarflow.stages.kernels.signal import power
from sarflow.stages.labels import label, note
from sarflow.stages.migrate.keystone import walk_operator
from sarflow.stages.model.flight import Flight, flight_model
from sarflow.stages.model.geometry import antenna_positions
from sarflow.stages.model.profiles import first_channel

_DWELL = 128  # pulses at mid-aperture, from which the scene's Doppler spectrum is read
_MOST_SWEEP = 1 / 16  # of the PRF, within the dwell
_LEAST_DWELL = 16
_FLOOR_QUANTILE = 0.05
_CLEAR_OF_FLOOR = 6.0  # standard deviations
_OUTER_SHARE = 0.025  # of the scene's energy, on each side of its band
_MOST_LOST = 0.15  # of the aperture: a peak is then 1.4 dB down


@stage(lazy=True)
def checked_flight(echo: xr.Dataset) -> xr.Dataset:
    """Fit smooth tracks, as `flight_model` does, and note if the PRF cannot hold the scene's Doppler band.

    The chain leaves every point a chirp, whose sweep the track foretells. That adds to the width of the scene,
    and what then lies beyond half the PRF is lost to its point and becomes a ghost. It reads at most 128 pulses.
    """
    dataset = flight_model(echo)
    flight = Flight.of(dataset)
    prf = 1 / flight.interval
    sweep = (
        -flight.wavenumber / (2 * np.pi) * polynomial.polyval(flight.nodes, polynomial.polyder(flight.chirp))
    )
    dwell = int(np.clip(_MOST_SWEEP * prf / np.ptp(sweep) * flight.pulses, _LEAST_DWELL, _DWELL))
    edges = _scene_band(echo, flight, dwell) if "echo" in echo else np.zeros(2)  # a radar has a track alone
    dopplers = np.abs(np.add.outer(edges, sweep))
    lost = (dopplers > prf / 2).mean(axis=1).max()
    if lost > _MOST_LOST:
        note(
            dataset,
            f"{ALIASED}: each point sweeps {np.ptp(sweep):.0f} Hz and the scene spans {np.ptp(edges):.0f} Hz, "
            f"which needs a PRF of {2 * dopplers.max():.0f} Hz, not {prf:.0f}. The outer points lose "
            f"{100 * lost:.0f} % of their aperture to ghosts. Use fewer pulses, or the recipe 'spotlight'.",
        )
    return dataset


def _scene_band(echo: xr.Dataset, flight: Flight, dwell: int) -> NDArray:
    """The lowest and highest Doppler frequency (Hz) of the scene at mid-aperture; 0 if none shows above the noise."""
    first = max(0, (echo.sizes["pulse"] - dwell) // 2)
    look = echo.isel(pulse=slice(first, first + dwell)).compute()
    spectra = walk_operator(look, flight).forward(first_channel(look))
    time = look["slow_time"].values - look["slow_time"].values[0]
    slots = np.rint(time / flight.interval).astype(int)
    even = np.zeros((slots[-1] + 1, spectra.shape[1]), complex)
    even[slots] = spectra * np.hanning(len(even) + 2)[slots + 1, None]
    levels = fft.fftshift(power(fft.fft(even, axis=0)).sum(axis=1))
    floor = np.quantile(levels, _FLOOR_QUANTILE) * (1 + _CLEAR_OF_FLOOR / np.sqrt(even.shape[1]))
    energy = np.cumsum(np.maximum(levels - floor, 0))
    if not energy[-1] > 0:
        return np.zeros(2)
    bins = np.searchsorted(energy / energy[-1], [_OUTER_SHARE, 1 - _OUTER_SHARE])
    return fft.fftshift(fft.fftfreq(len(even), flight.interval))[bins]


@stage(lazy=True)
def beam_band(echo: xr.Dataset) -> xr.Dataset:
    """The beam's Doppler band over the PRF, with a note if it is more than 1. It reads no sample.

    An antenna of length L that moves by d from pulse to pulse fills 2 d / L of the PRF. Receive channels share
    that among them. Returns `band_fill`, which is NaN if the echo has no `antenna_length`.
    """
    fill = np.nan
    if "antenna_length" in echo.attrs and "tx_position" in echo.variables and echo.sizes["pulse"] > 1:
        transmitter, receivers = antenna_positions(echo)
        steps = [np.linalg.norm(np.diff(each, axis=0), axis=1) for each in (transmitter, receivers[0])]
        fill = np.median(steps[0] + steps[1]) / echo.attrs["antenna_length"] / len(receivers)
    dataset = label(xr.Dataset({"band_fill": fill}), band_fill=("1", "the beam's Doppler band over the PRF"))
    if fill > 1:
        note(
            dataset,
            f"{ALIASED}: the beam fills {fill:.2f} times the PRF, so bright points get ghosts along track. "
            "Only a higher PRF or a longer antenna removes them.",
        )
    return dataset


@stage(lazy=True)
def strip_band(echo: xr.Dataset) -> xr.Dataset:
    """The beam's Doppler band over the PRF, for the first channel, which alone is imaged in a strip."""
    return beam_band(echo.isel(channel=slice(1), missing_dims="ignore"))
