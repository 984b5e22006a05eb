"""Azimuth compression of a straight pass: the last step of the range-Doppler algorithm."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.image.windows import Window
from sarflow.stages.kernels.signal import phasor, row_blocks
from sarflow.stages.labels import label
from sarflow.stages.model.strip import Pass

_SAMPLES_AT_ONCE = 2**17  # so that they stay in the cache
_UNWEIGHTED = Window()


def focus_cells(
    spectrum: xr.Dataset, doppler: xr.Dataset, velocity: float = 0.0, window: Window = _UNWEIGHTED
) -> NDArray[np.complex64]:
    """From (doppler, range) to (range, pulse), for a scene that moves at this velocity along track."""
    samples = spectrum["echo"].values
    ranges = spectrum["range"].values
    rows = spectrum["doppler"].values
    strip = Pass.of(doppler)
    first = round(rows[0] / strip.prf * len(rows))
    pixels = np.empty((len(ranges), strip.pulses), np.complex64)
    for cells in row_blocks(len(ranges), max(1, _SAMPLES_AT_ONCE // len(rows))):
        local = Pass.over(doppler, ranges[cells])
        dopplers = local.in_band(rows) if "centroid_curve" in doppler else rows
        matched = phasor(ranges[cells, None] * local.azimuth_phase(dopplers, strip.speed - velocity))
        if window.window != "none":
            bins = np.rint((dopplers - dopplers.min(axis=-1, keepdims=True)) / strip.prf * len(rows))
            matched *= window.weights(len(rows)).astype(np.float32).take(bins.astype(int), mode="clip")
        matched *= samples[:, cells].T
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
    strip = Pass.of(doppler)
    velocity = float(drift["scene_velocity"])
    pixels = focus_cells(spectrum, doppler, velocity, parameters)
    coordinates = {
        "range": spectrum["range"].values,
        "cross_range": strip.speed * (strip.start_time + np.arange(strip.pulses) / strip.prf),
    }
    attributes = parameters.model_dump() | {"scene_velocity": velocity}
    if np.isfinite(error := float(drift.get("scene_velocity_std", np.nan))):
        attributes["scene_velocity_std"] = error
    return label(xr.Dataset({"image": (("range", "cross_range"), pixels)}, coordinates, attributes))
