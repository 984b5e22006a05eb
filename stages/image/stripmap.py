"""Range-Doppler focusing of a straight pass, in three stages that each hold one axis whole."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.echo import axis_step
from sarflow.stages.image.windows import Window
from sarflow.stages.kernels.operators import keystone
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.labels import label
from sarflow.stages.migrate.keystone import first_channel, row_blocks
from sarflow.stages.strip import Pass


@stage(whole=("pulse", "channel"))
def azimuth_spectrum(profiles: xr.Dataset, doppler: xr.Dataset) -> xr.Dataset:
    """The FFT of each range cell along slow time, padded so that no point wraps round.

    Returns `echo` on (doppler, range), in Hz and m, with Doppler rising through one PRF about the centroid.
    """
    strip, samples = Pass.of(doppler), first_channel(profiles)
    slots = np.rint((profiles["slow_time"].values - strip.start_time) * strip.prf).astype(int)
    dopplers = strip.dopplers(strip.padded_pulses)
    order, spectrum = np.argsort(dopplers), np.empty((strip.padded_pulses, samples.shape[1]), np.complex64)
    for cells in row_blocks(samples.shape[1], 64):
        even = np.zeros(spectrum[:, cells].shape, np.complex64)
        even[slots] = samples[:, cells]
        spectrum[:, cells] = fft.fft(even, axis=0, overwrite_x=True)[order]
    coordinates = {"doppler": dopplers[order], "range": profiles["range"].values + strip.reference_range}
    return label(xr.Dataset({"echo": (("doppler", "range"), spectrum)}, coordinates))


@stage(whole=("range",))
def straighten(spectrum: xr.Dataset, doppler: xr.Dataset) -> xr.Dataset:
    """Correct range migration across the whole swath, and the coupling of range and Doppler at its middle.

    At the squint angle a, a point that the beam's middle, at a0, crosses at range R lies at R cos(a0) / cos(a).
    Each Doppler row is rescaled by that factor with a chirp-z transform, so nothing is interpolated.

    Returns `echo` on (doppler, range).
    """
    strip, samples, ranges = Pass.of(doppler), spectrum["echo"].values, spectrum["range"].values
    step, middle, dopplers = axis_step(ranges), (ranges[0] + ranges[-1]) / 2, spectrum["doppler"].values
    edges = strip.stretch(strip.doppler_centroid + np.array([-0.5, 0.5]) * strip.prf)
    length = fft.next_fast_len(
        len(ranges) + int(min(np.abs(edges - 1).max() * ranges[-1] / step, len(ranges))) + 16
    )
    length += (length - len(ranges)) % 2  # so that the kept samples lie about the same middle
    kept = slice((length - len(ranges)) // 2, (length + len(ranges)) // 2)
    offsets = 2 * np.pi * (np.arange(length) - length // 2) / (length * step)
    cosine, result = np.sqrt(1 - strip.sine(strip.doppler_centroid) ** 2), np.empty_like(samples)
    for rows in row_blocks(len(dopplers), max(1, 2**16 // length)):
        sines, stretches = strip.sine(dopplers[rows])[:, None], strip.stretch(dopplers[rows])
        across = np.sqrt(np.maximum((strip.wavenumber + offsets) ** 2 - (strip.wavenumber * sines) ** 2, 0))
        bulk = middle * (cosine * (across - strip.wavenumber * np.sqrt(1 - sines**2)) - offsets)
        result[rows] = keystone(stretches, len(ranges), length, bulk).forward(samples[rows])[:, kept]
    return spectrum.assign(echo=spectrum["echo"].copy(data=result))


def focus_cells(
    samples: NDArray,
    ranges: NDArray,
    dopplers: NDArray,
    strip: Pass,
    velocity: float = 0.0,
    weights: ArrayLike = 1.0,
) -> NDArray[np.complex64]:
    """From (doppler, range) to (range, pulse), for a scene that moves at this velocity along track."""
    phase, first = (
        strip.azimuth_phase(dopplers, strip.speed - velocity),
        round(dopplers[0] / strip.prf * len(dopplers)),
    )
    pixels = np.empty((len(ranges), strip.pulses), np.complex64)
    for cells in row_blocks(len(ranges), max(1, 2**17 // len(dopplers))):
        matched = samples[:, cells].T * (
            phasor(np.outer(ranges[cells], phase)) * np.asarray(weights, np.float32)
        )
        pixels[cells] = fft.ifft(np.roll(matched, first, axis=1), overwrite_x=True)[:, : strip.pulses]
    return pixels


@stage(whole=("doppler",))
def focus_strip(
    spectrum: xr.Dataset, doppler: xr.Dataset, drift: xr.Dataset, parameters: Window
) -> xr.Dataset:
    """Match each range cell's own Doppler spectrum, and transform back to slow time.

    The filter is exp(+j 4 pi R (cos(a - a0) - 1) / wavelength), with a and a0 as in `straighten`,
    for the platform's speed less the `scene_velocity` of `scene_drift`.

    Returns `image` (complex64) on (range, cross_range), in m: a still point's range, and the platform's
    distance along track from slow time 0, when the middle of the beam crosses the point.
    """
    strip, ranges, dopplers = Pass.of(doppler), spectrum["range"].values, spectrum["doppler"].values
    velocity = float(drift["scene_velocity"])
    pixels = focus_cells(
        spectrum["echo"].values, ranges, dopplers, strip, velocity, parameters.weights(len(dopplers))
    )
    coordinates = {
        "range": ranges,
        "cross_range": strip.speed * (strip.start_time + np.arange(strip.pulses) / strip.prf),
    }
    return label(
        xr.Dataset({"image": (("range", "cross_range"), pixels)}, coordinates, {"scene_velocity": velocity})
    )
