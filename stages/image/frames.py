"""Images of a rocking target: its best frames, and its whole record as an animation."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft

from sarflow.stages.contract import Parameters, stage
from sarflow.stages.echo import axis_step
from sarflow.stages.errors import InputError
from sarflow.stages.estimates import BLURRED
from sarflow.stages.image.windows import Window, WindowName
from sarflow.stages.kernels.signal import power, upsample
from sarflow.stages.labels import label, note
from sarflow.stages.limits import MAX_PIXELS
from sarflow.stages.migrate.correction import Correction
from sarflow.stages.model.turning import SMALL_TARGET, Turning
from sarflow.stages.quantities import Seconds

UNSTEADY = (
    "The record does not show a steady axis and rate, so the image's cross-range is in Hz, not in metres."
)
STILL_BLURRED = (
    "Even the best frame is blurred, or its scatterers fade. Try a lower windows.max_duration, with "
    "migrate.resize=false."
)
_MOST_PIXELS = 256  # along each side of the animation


class FrameImage(Window):
    oversampling: int = Field(3, ge=1, le=16)
    """Pixels a cell in range, and at least so many in Doppler."""
    window: WindowName = "none"
    """Weighting over the band and over the turn."""


@stage(needs_whole=SMALL_TARGET)
def image_frames(focused: xr.Dataset, parameters: FrameImage) -> xr.Dataset:
    """The Fourier transform of each focused window over its pulses. A point of amplitude 1 has a peak of 1.

    It needs the target's echo whole.

    Returns `frames` (complex64) on (frame, range, doppler), best first, in m and Hz. Doppler is positive toward the
    radar. All that `focus_windows` gives on `frame` comes with them.
    """
    if "turn_place" not in focused:
        raise InputError("this stage takes focused windows. Give it the output of the stage 'focus_windows'.")
    count, pulses, cells = focused["echo"].shape
    interval = axis_step(focused["slow_time"].values)
    lengths = np.rint(focused["duration"].values / interval)
    rows = parameters.oversampling * cells
    columns = 2 * fft.next_fast_len(int(max(pulses, parameters.oversampling * lengths.max()) + 1) // 2)
    if count * rows * columns > MAX_PIXELS:
        raise InputError(
            f"{count} frames of {rows:,} by {columns:,} pixels pass the limit of {MAX_PIXELS:,}. Lower "
            "'oversampling', or windows.frames."
        )
    over_band = fft.ifftshift(parameters.weights(cells) / parameters.weights(cells).mean())
    over_turn = parameters.taper(focused["turn_place"].values) / parameters.weights(pulses).mean()
    weighted = (
        fft.ifft(fft.fft(focused["echo"].values) * over_band) * (over_turn / lengths[:, None])[..., None]
    )
    padded = np.zeros((count, rows, columns), np.complex64)
    padded[..., np.arange(pulses) - pulses // 2] = upsample(weighted, rows).transpose(0, 2, 1)
    ranges = focused["range"].values
    frames = xr.Dataset(
        {"frames": (("frame", "range", "doppler"), fft.fftshift(fft.fft(padded, overwrite_x=True), axes=-1))},
        {
            "range": ranges[0] + np.arange(rows) * axis_step(ranges) / parameters.oversampling,
            "doppler": fft.fftshift(fft.fftfreq(columns, interval)),
        },
    )
    described = {name: each for name, each in focused.data_vars.items() if each.dims == ("frame",)}
    return label(frames.assign(described), frames=("1", "complex image of each window"))


@stage(lazy=True)
def best_frame(frames: xr.Dataset) -> xr.Dataset:
    """The first frame, with cross-range = Doppler x wavelength / (2 x the rate of turn) if its axis is steady.

    Returns `image` (complex64) on (range, cross_range), with `doppler` (Hz) beside `cross_range`, which is in m or
    else in Hz too; and the frame's `start_time` and `duration` (s).
    """
    best = frames.isel(frame=0, drop=True)
    doppler = best["doppler"].values
    scale = float(best["cross_range_scale"])
    image = xr.Dataset(
        {"image": (("range", "cross_range"), best["frames"].values)}
        | {name: ((), float(best[name])) for name in ("start_time", "duration")},
        {
            "range": best["range"].values,
            "cross_range": doppler * (scale if scale > 0 else 1),
            "doppler": ("cross_range", doppler),
        },
    )
    if BLURRED in str(best["flag"].values):
        note(
            image,
            STILL_BLURRED,
        )
    if scale > 0:
        return label(image)
    return note(label(image, cross_range=("Hz", "cross-range as Doppler, not scaled")), UNSTEADY)


class Animation(Parameters):
    steps: int = Field(40, ge=2, le=1000)
    """Images over the record."""
    duration: Seconds | None = Field(None, gt=0)
    """Length of each (s); by default that of the shortest chosen window."""


@stage(needs_whole=SMALL_TARGET)
def animate(profiles: xr.Dataset, windows: xr.Dataset, parameters: Animation) -> xr.Dataset:
    """Plain range-Doppler images of a window that slides over the whole record, Hann-weighted in time.

    It needs the target's echo whole.

    Returns `animation`, the power (float32) on (time, range, doppler), in s, m and Hz; `time` is each window's middle.
    A side of over 256 pixels is cut down by keeping the highest power of each group.
    """
    echo = Turning.of(profiles.drop_vars("aspect_angle", errors="ignore"))
    cells = len(echo.wavenumbers)
    spectra = Correction.none(echo).on_even_grid(echo.samples)
    duration = parameters.duration or float(windows["duration"].min())
    pulses = int(np.clip(round(duration / echo.interval), 2, len(spectra)))
    firsts = np.unique(np.linspace(0, len(spectra) - pulses, parameters.steps).astype(int))
    taper = Window(window="hann").weights(pulses).astype(np.float32)[:, None]
    images = []
    for first in firsts:
        part = fft.ifft(spectra[first : first + pulses] * taper, 2 * cells) * (2 / taper.sum())
        levels = fft.fftshift(power(fft.fft(part, 2 * pulses, axis=0)))
        images.append(_pooled(_pooled(levels, np.maximum).T, np.maximum))
    ranges = echo.middle + np.arange(-cells, cells) * np.pi / echo.aperture().band
    dopplers = fft.fftshift(fft.fftfreq(2 * pulses, echo.interval))
    animation = xr.Dataset(
        {"animation": (("time", "range", "doppler"), np.array(images, np.float32))},
        {
            "time": echo.time[0] + (firsts + (pulses - 1) / 2) * echo.interval,
            "range": _pooled(ranges, np.minimum),
            "doppler": _pooled(dopplers, np.minimum),
        },
    )
    return label(animation, animation=("1", "power of the sliding image"), time=("s", "middle of the window"))


def _pooled(values: NDArray, merge: np.ufunc) -> NDArray:
    return merge.reduceat(values, np.arange(0, len(values), -(-len(values) // _MOST_PIXELS)))
