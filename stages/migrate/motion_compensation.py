"""Motion compensation: the echoes of a crooked stripmap pass, as its straight line would have recorded them."""

import math

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.echo import axis_step
from sarflow.stages.kernels.signal import phasor, row_blocks
from sarflow.stages.kernels.uneven_rows import read_rows, row_spectra
from sarflow.stages.model.profiles import first_channel
from sarflow.stages.model.strip import Pass
from sarflow.stages.model.sway import Sway

_SAMPLES_AT_ONCE = 2**17
_SPARE_CELLS = 32  # of padding beyond the shift, for sidelobes
_PHASE_LEFT = 1e-3  # rad, at the edge of the Doppler band, by the series for a wide beam
_MOST_TERMS = 12
_LARGEST_PHASE = 3.0  # rad: the series holds so much, and leaves the rest


@stage(whole=("range", "range_frequency", "channel", "xyz", "sway_axis"))
def compensate_track(profiles: xr.Dataset, doppler: xr.Dataset) -> xr.Dataset:
    """Move every range cell of every pulse to where the straight line of the pass would have had it.

    With E the extra range that the `sway` gives the ground in the middle of the beam, the cell at R takes the
    profile at R + E, times exp(+j 4 pi E / wavelength). The ground is level with the scene centre. What varies
    across the beam, and the sway along track, are left to `azimuth_spectrum`.

    Returns the first channel's profiles with their `sway`; those of a straight pass as they are.
    """
    if "sway" not in doppler:
        return profiles
    sway = Sway.of(doppler)
    ranges = profiles["range"].values + Pass.of(doppler).reference_range
    strip = Pass.over(doppler, ranges)
    sines = strip.sine(strip.doppler_centroid).ravel()
    step = axis_step(ranges)
    samples = first_channel(profiles)
    moved = np.empty_like(samples)
    for rows in row_blocks(len(samples), max(1, _SAMPLES_AT_ONCE // len(ranges))):
        extra = sway.at_pulses(rows).extra_range(ranges, sines)
        reach = min(int(np.abs(extra).max() / step), len(ranges))
        length = fft.next_fast_len(len(ranges) + _SPARE_CELLS * (2 + reach // _SPARE_CELLS))
        padded = np.pad(samples[rows], ((0, 0), (0, length - len(ranges))))
        moved[rows] = read_rows(padded, np.arange(len(ranges)) + extra / step) * phasor(
            strip.wavenumber * extra
        )
    first = profiles.isel(channel=0, missing_dims="ignore", drop=True)
    return first.assign(sway.variables()).assign(echo=first["echo"].copy(data=moved))


def swayed_spectra(samples: NDArray, slots: NDArray, ranges: NDArray, sway: Sway, strip: Pass) -> NDArray:
    """The Doppler spectra (bin in FFT order, range) of compensated samples (pulse, range), as from the line.

    Off the middle of the beam by d in the sine of squint, the extra range is larger by a d + b d^2. The first term
    is a shift along track, so it joins the pulse's own place in a non-uniform FFT. The second is summed as a series.
    """
    count = strip.padded_pulses
    centroids = np.broadcast_to(np.ravel(strip.doppler_centroid), ranges.shape)
    sines = strip.sine(centroids)
    linear, quadratic = (each.T for each in sway.across_the_beam(ranges, sines))
    pulse_length = strip.speed / strip.prf
    places = slots + (sway.offsets[:, 0] - linear) / pulse_length
    middle_bins = np.rint(centroids / strip.prf * count).astype(int)[:, None]
    phase = -2 * np.pi * middle_bins * places / count - strip.wavenumber * linear * sines[:, None]
    values = samples.T * phasor(phase) * np.gradient(places, slots, axis=1)

    # The phase is split into its value at the band's edge and a square that runs up to 1 there.
    edge_sine = np.pi * strip.prf / (strip.wavenumber * strip.speed)
    at_the_edge = np.clip(strip.wavenumber * quadratic * edge_sine**2, -_LARGEST_PHASE, _LARGEST_PHASE)
    largest = np.abs(at_the_edge).max()
    terms = next(
        (n for n in range(1, _MOST_TERMS) if largest**n / math.factorial(n) < _PHASE_LEFT), _MOST_TERMS
    )
    layers = [values]
    for term in range(1, terms):
        layers.append(layers[-1] * at_the_edge * (1j / term))
    spectra = row_spectra(np.stack(layers, axis=1), places, count)
    squares = (2 * fft.fftfreq(count)) ** 2
    about_the_middle = np.einsum("rtb,tb->rb", spectra, squares ** np.arange(terms)[:, None])
    return np.take_along_axis(about_the_middle, (np.arange(count) - middle_bins) % count, axis=1).T
