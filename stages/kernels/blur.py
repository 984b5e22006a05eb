"""How far an image is blurred in azimuth, from its own bright peaks and with no truth.

Chips are complex, on (range, azimuth), and may ride on any carrier.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from sarflow.stages.kernels.signal import phasor, power, upsample

BESIDE = (3, 7)  # range cells from a peak, between which its background is read
WINDOW = 12  # azimuth cells on each side of a peak, over which its energy is summed
_FINE = 4
_SMOOTHING = 1 / 8  # of the band, to take out speckle and the beats of neighbouring points
_LOOKS = 16
_LEAST_LOOK = 6  # cells
_LEAST_LOOKS = 6


def cell_length(rows: NDArray) -> float:
    """The resolution along the rows, in samples: a focused point's energy over its peak power.

    It follows from the magnitude of the spectrum, which no phase error changes.
    """
    taper = np.hanning(rows.shape[1] + 2)[1:-1]  # or the ends leak into the empty part of the spectrum
    spectrum = power(fft.fft(rows * taper)).sum(axis=0)
    if not spectrum.any():
        return 1.0
    band = np.sqrt(spectrum).sum() ** 2 / spectrum.sum()  # in bins
    spectrum = ndimage.uniform_filter1d(spectrum, max(1, int(_SMOOTHING * band)), mode="wrap")
    return float(spectrum.mean() / np.sqrt(np.maximum(spectrum, 0)).mean() ** 2)


def straightened(chip: NDArray, column: int, slope: float) -> NDArray:
    """With each column shifted, so that a line through `column` that climbs `slope` rows a column becomes a row."""
    carrier = np.angle(np.vdot(chip[:-1], chip[1:]))
    frequencies = (2 * np.pi * fft.fftfreq(len(chip)) - carrier + np.pi) % (2 * np.pi) - np.pi + carrier
    shifts = slope * (np.arange(chip.shape[1]) - column)
    return fft.ifft(fft.fft(chip, axis=0) * phasor(np.outer(frequencies, shifts)), axis=0)


def peak_spread(chip: NDArray, peak: tuple[int, int], cells: tuple[float, float]) -> tuple[float, float]:
    """The power that a peak would have with all its energy in focus, over the power that it has.

    The second value is its power over the background. That is read beside it in range, on the brighter side, so
    that a patch of ground does not pass for blur. `cells` is the resolution in samples.
    """
    row, column = peak
    half = round(WINDOW * cells[1])
    near = chip[:, max(column - half, 0) : column + half + 1]
    levels = power(near).mean(axis=1)
    first, last = (round(each * cells[0]) for each in BESIDE)
    sides = levels[row + first : row + last + 1], levels[max(row - last, 0) : max(row - first + 1, 0)]
    background = max((float(np.median(side)) for side in sides if len(side)), default=levels[row])
    cut = near[row]
    carrier = np.angle(np.vdot(cut[:-1], cut[1:]))
    highest = float(power(upsample(cut * phasor(-carrier * np.arange(len(cut))), _FINE * len(cut))).max())
    focused = (levels[row] - background) * len(cut) / cell_length(near)
    return focused / highest, highest / max(background, 1e-30 * highest)


def look_contrast(row: NDArray, cell: float) -> float:
    """The contrast of a row through a peak in short looks, over its contrast from the whole aperture.

    Where the row is in focus, be it only speckle, the whole aperture gives more. Above 1, the row holds points that
    are blurred beyond recognition. It is 0 if the row is too short to tell. `cell` is the resolution in samples.
    """
    cells = len(row) / cell
    if cells < _LEAST_LOOKS * _LEAST_LOOK:
        return 0.0
    spectrum = fft.fft(row.astype(complex))
    return _contrast(spectrum, max(int(cells / _LOOKS), _LEAST_LOOK)) / _contrast(spectrum, len(row))


def _contrast(spectrum: NDArray, length: int) -> float:
    """The mean squared power over the squared mean power, in looks of so many bins."""
    looks = spectrum[: len(spectrum) // length * length].reshape(-1, length)
    levels = power(fft.ifft(looks, 2 * length))
    return float((levels**2).mean(axis=1).sum() / (levels.mean(axis=1) ** 2).sum())
