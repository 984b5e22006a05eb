"""Range cell migration correction (RCMC) of a turning target: the keystone transform, for any angle."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft, special

from sarflow.stages.contract import stage
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.polar import form_image
from sarflow.stages.kernels.quality import entropy
from sarflow.stages.labels import label, note, without_notes
from sarflow.stages.model.polar_raster import Raster
from sarflow.stages.model.turning import SMALL_TARGET, Turning

_GUARD_CELLS = 8  # on each side of the scene, over which it fades out
_GUARD_SHARE = 0.06  # of the scene, if that is more
_FADE = 2.5  # the error function's argument at each end of the guard
_SPREAD = 24.0  # rad, over the cells of guard: how far the fade spreads a sample in the spectrum
_MOST_SAMPLES = 2**24  # of the even grid


@stage(needs_whole=SMALL_TARGET)
def keystone_rotation(profiles: xr.Dataset, estimates: xr.Dataset) -> xr.Dataset:
    """Straighten a turning target's tracks, so that each point stays at its range of slow time 0.

    The sample at wavenumber k and angle a moves to the range wavenumber k cos(a), and to the slow time
    k sin(a) / (carrier's wavenumber x mean rate of turn). For a small, even turn that is the keystone transform,
    t' = t k / carrier. Each frequency of a stepped burst has its own angle. It needs the target's echo whole.

    Returns `echo` on (pulse, range), evenly spaced in that slow time (s), and in range (m). Its FFT over the pulses
    is the focused image. `band_place` and `angle_place` say where each sample of its range spectrum came from.
    Profiles that the estimates would not straighten are handed on as they are, with a note.
    """
    echo = Turning.of(profiles)
    raster = Raster.estimated(echo, estimates)
    frame = raster.frame
    guard = np.maximum(_GUARD_CELLS, np.ceil(_GUARD_SHARE * frame.cells))
    extent = frame.cells + 2 * guard
    # The grid's band holds the raster's, and what the fade spreads from it.
    reach = np.array([np.abs(each).max() for each in raster.nodes]) + _SPREAD / guard
    rows, columns = (2 * fft.next_fast_len(int(np.ceil(each))) for each in extent * reach / (2 * np.pi))
    if reason := _why_not(echo, raster, rows * columns):
        return note(without_notes(profiles), f"{reason}, so the profiles are handed on as they are.")

    steps = extent / (rows, columns)  # cells
    down = _centred(rows) * steps[0]
    across = _centred(columns) * steps[1]
    pixels = form_image(
        raster.weighted(), raster.nodes[0] * steps[0], raster.nodes[1] * steps[1], (rows, columns)
    )
    pixels *= _fade(down, frame.cells[0], guard[0])[:, None] * _fade(across, frame.cells[1], guard[1])
    samples = fft.fftshift(fft.fft(fft.ifftshift(pixels.T, axes=0), axis=0), axes=0)

    by_range = 2 * np.pi * _centred(rows) / extent[0]
    by_cross_range = 2 * np.pi * _centred(columns) / extent[1]
    band_place, angle_place = raster.places((by_range, by_cross_range[:, None]))
    keystoned = xr.Dataset(
        {
            "echo": (("pulse", "range"), samples * np.float32(steps[1])),
            "band_place": (("pulse", "range_frequency"), band_place.astype(np.float32)),
            "angle_place": (("pulse", "range_frequency"), angle_place.astype(np.float32)),
        },
        {
            "slow_time": ("pulse", echo.mid_time + echo.duration * by_cross_range / (2 * np.pi)),
            "range": frame.centre[0] + down * frame.cell[0],
            "range_frequency": by_range / frame.cell[0] * SPEED_OF_LIGHT / (4 * np.pi),
        },
        {
            "carrier_frequency": raster.aperture.carrier * SPEED_OF_LIGHT / (4 * np.pi),
            "bandwidth": raster.aperture.band * SPEED_OF_LIGHT / (4 * np.pi),
            "frame": {name: value.tolist() for name, value in vars(frame).items()},
            "frame_extent": extent.tolist(),
            "scaled": int(raster.scaled),
        },
    )
    return label(
        keystoned,
        slow_time=("rad", "keystoned angle") if echo.by_angle else ("s", "keystoned slow time"),
        band_place=("1", "place in the band, from -1/2 to 1/2"),
        angle_place=("1", "place in the turn, from -1/2 to 1/2"),
    )


def _why_not(echo: Turning, raster: Raster, samples: int) -> str | None:
    if not raster.aperture.migrates:
        return "The estimates ask for no correction of range migration"
    if samples > _MOST_SAMPLES:
        return f"An even grid over this band and turn would pass {_MOST_SAMPLES:,} samples"
    if not raster.scaled and raster.focus.any():
        focused, plain = (entropy(each.image()["image"].values) for each in (raster, Raster.plain(echo)))
        if plain < focused:
            return "The estimated motion does not sharpen the image"
    return None


def _centred(count: int) -> NDArray:
    return np.arange(count) - count // 2


def _fade(places: NDArray, cells: float, guard: float) -> NDArray[np.float32]:
    """1 over the scene, and falling to 0 over the guard, so that the scene's edges do not ring."""
    beyond = (np.abs(places) - cells / 2) / guard
    return (special.erfc(_FADE * (2 * beyond - 1)) / 2).astype(np.float32)
