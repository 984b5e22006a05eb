"""Range cell migration correction (RCMC) of a straight pass, in the range-Doppler domain."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.echo import axis_step
from sarflow.stages.kernels.operators import keystone
from sarflow.stages.kernels.signal import row_blocks
from sarflow.stages.kernels.uneven_rows import read_rows
from sarflow.stages.labels import label, note
from sarflow.stages.migrate.motion_compensation import swayed_spectra
from sarflow.stages.model.profiles import first_channel
from sarflow.stages.model.strip import Pass
from sarflow.stages.model.sway import Sway

_CELLS_AT_ONCE = 64
_SAMPLES_AT_ONCE = 2**16  # so that they stay in the cache
_SPARE_CELLS = 16  # of padding beyond the migration, for sidelobes
_BLURRING_PHASE = np.pi / 2
_MOST_OVERSAMPLING = 3.0
_SHEARED_SHARE = 0.9  # of the swath, whose shear the range step allows for


@stage(whole=("pulse", "channel", "xyz", "sway_axis"))
def azimuth_spectrum(profiles: xr.Dataset, doppler: xr.Dataset) -> xr.Dataset:
    """The FFT of each range cell along slow time, padded so that no point wraps round.

    After `compensate_track` the transform is non-uniform, which takes out the rest of the sway.

    Returns `echo` on (doppler, range), in Hz and m, with Doppler rising through one PRF about the centroid.
    Where the centroid varies with range, each cell holds the aliases of those frequencies about its own.
    """
    strip = Pass.of(doppler)
    samples = first_channel(profiles)
    slots = np.rint((profiles["slow_time"].values - strip.start_time) * strip.prf).astype(int)
    dopplers = strip.dopplers(strip.padded_pulses)
    order = np.argsort(dopplers)
    spectrum = np.empty((strip.padded_pulses, samples.shape[1]), np.complex64)
    ranges = profiles["range"].values + strip.reference_range
    if "sway" in profiles:
        for cells in row_blocks(len(ranges), max(1, _SAMPLES_AT_ONCE // len(slots))):
            local = Pass.over(doppler, ranges[cells])
            spectra = swayed_spectra(samples[:, cells], slots, ranges[cells], Sway.of(profiles), local)
            spectrum[:, cells] = spectra[order]
    else:
        for cells in row_blocks(len(ranges), _CELLS_AT_ONCE):
            even = np.zeros(spectrum[:, cells].shape, np.complex64)
            even[slots] = samples[:, cells]
            spectrum[:, cells] = fft.fft(even, axis=0, overwrite_x=True)[order]
    coordinates = {"doppler": dopplers[order], "range": ranges}
    result = label(xr.Dataset({"echo": (("doppler", "range"), spectrum)}, coordinates))
    left = 0.0 if "sway" in profiles else float(np.abs(doppler.get("sway", 0.0)).max())
    if left * strip.wavenumber > _BLURRING_PHASE:
        note(
            result,
            f"The track sways by up to {left:.2g} m, which is left in. 'compensate_track' takes it out.",
        )
    return result


@stage(whole=("range",))
def straighten(spectrum: xr.Dataset, doppler: xr.Dataset) -> xr.Dataset:
    """Correct range migration across the whole swath, and the coupling of range and Doppler at its middle.

    At the squint angle a, a point that the beam's middle, at a0, crosses at range R lies at R cos(a0) / cos(a).
    Each Doppler row is rescaled by that factor with a chirp-z transform. Where a0 varies with range, each cell
    takes the row for its own Doppler ambiguity, and the range step is made finer: the image will be sheared.

    Returns `echo` on (doppler, range).
    """
    strip = Pass.of(doppler)
    samples = spectrum["echo"].values
    ranges = spectrum["range"].values
    dopplers = spectrum["doppler"].values
    step = axis_step(ranges)
    imaged = _image_ranges(doppler, ranges)
    local = Pass.over(doppler, imaged)
    centroids = np.ravel(local.doppler_centroid)
    edges = strip.stretch(np.array([centroids.min() - strip.prf / 2, centroids.max() + strip.prf / 2]))
    migration = int(min(np.abs(edges - 1).max() * ranges[-1] / step, len(ranges)))  # cells
    varies = "centroid_curve" in doppler
    length = fft.next_fast_len(len(ranges) + (2 * migration if varies else migration) + _SPARE_CELLS)
    length += (length - len(ranges)) % 2  # so that the kept samples lie about the same middle
    first = (length - len(ranges)) // 2
    places = first + (imaged / strip.stretch(centroids) - ranges[0]) / step
    result = np.empty((len(dopplers), len(imaged)), np.complex64)
    for rows in row_blocks(len(dopplers), max(1, _SAMPLES_AT_ONCE // length)):
        if not varies:
            result[rows] = _rescaled(samples[rows], ranges, dopplers[rows], strip, length)[:, first:][
                :, : len(ranges)
            ]
            continue
        ambiguities = np.rint((local.in_band(dopplers[rows]) - dopplers[rows]) / strip.prf).T
        for ambiguity in np.unique(ambiguities):
            rescaled = _rescaled(samples[rows], ranges, dopplers[rows] + ambiguity * strip.prf, strip, length)
            np.copyto(result[rows], read_rows(rescaled, places), where=ambiguities == ambiguity)
    return label(xr.Dataset({"echo": (("doppler", "range"), result)}, {"doppler": dopplers, "range": imaged}))


def _rescaled(samples: NDArray, ranges: NDArray, dopplers: NDArray, strip: Pass, length: int) -> NDArray:
    """Rows at these true Doppler frequencies, over the range at the pass's centroid, in `length` cells."""
    offsets = 2 * np.pi * (np.arange(length) - length // 2) / (length * axis_step(ranges))
    cosine = np.sqrt(1 - strip.sine(strip.doppler_centroid) ** 2)
    sines = strip.sine(dopplers)[:, None]
    across = np.sqrt(np.maximum((strip.wavenumber + offsets) ** 2 - (strip.wavenumber * sines) ** 2, 0))
    middle = (ranges[0] + ranges[-1]) / 2
    bulk = middle * (cosine * (across - strip.wavenumber * np.sqrt(1 - sines**2)) - offsets)
    return keystone(strip.stretch(dopplers), len(ranges), length, bulk).forward(samples)


def _image_ranges(doppler: xr.Dataset, ranges: NDArray) -> NDArray:
    """Ranges that sample the image. A shear tilts its spectrum, which then spans more of the range band."""
    if "centroid_curve" not in doppler:
        return ranges
    strip = Pass.over(doppler, ranges)
    shears = ranges * np.gradient(np.arcsin(strip.sine(strip.doppler_centroid)).ravel(), ranges)
    tilt = np.quantile(np.abs(shears), _SHEARED_SHARE) * strip.prf / strip.speed * axis_step(ranges)
    return np.linspace(ranges[0], ranges[-1], round(len(ranges) * min(1 + tilt, _MOST_OVERSAMPLING)))
