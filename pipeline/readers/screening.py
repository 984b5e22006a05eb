"""Checks that need the samples themselves, made as each block of pulses is read."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.echo import IMPLAUSIBLE, require_finite
from sarflow.stages.errors import InputError

_LEAST_FILL = 99
_WIDEST = 1e12  # powers and their sums must stay within single precision


def screening_for(dataset: xr.Dataset) -> "Screening | ImageScreening":
    return Screening(dataset.sizes["pulse"]) if "echo" in dataset else ImageScreening()


class ImageScreening:
    """Products mark where they have no data with NaN, which becomes 0."""

    variable = "image"
    dim = "range"  # along which it is read in blocks

    def __init__(self) -> None:
        self.missing = False

    def take(self, pixels: NDArray, rows: slice) -> None:
        if (missing := ~np.isfinite(pixels)).any():
            pixels[missing] = 0
            self.missing = True

    def notes(self) -> list[str]:
        return ["Pixels that are NaN or infinite are taken as 0."] if self.missing else []


class Screening:
    variable = "echo"
    dim = "pulse"

    def __init__(self, pulses: int) -> None:
        self.lost = np.zeros(pulses, bool)
        self.peak = 0.0

    def take(self, samples: NDArray, pulses: slice) -> None:
        """Zero the pulses that are NaN throughout, in place, and refuse any other NaN."""
        if np.isnan(samples[..., 0]).any():
            lost = np.isnan(samples).all(axis=-1)
            samples[lost] = 0
            self.lost[pulses] = lost.reshape(-1, lost.shape[-1]).any(axis=0)
        self._drop_fill(samples, pulses)
        try:
            require_finite(samples)
        except InputError as error:
            raise InputError(f"{error} A fill value counts as NaN, and input.pulses takes a part.") from None
        self.peak = max(self.peak, float(np.abs(samples).max()))

    def _drop_fill(self, samples: NDArray, pulses: slice) -> None:
        """Zero the pulses whose I and Q are one far-out number throughout: a fill value that the file does not name."""
        first = samples[..., 0]
        filled = (np.abs(first.real) == np.abs(first.imag)) & (np.abs(first.real) >= _LEAST_FILL)
        if filled.any():
            filled &= (samples == first[..., None]).all(axis=-1) & np.isfinite(first)
            samples[filled] = 0
            self.lost[pulses] |= filled.reshape(-1, filled.shape[-1]).any(axis=0)

    def notes(self) -> list[str]:
        """What to say once every block is taken."""
        if self.lost.all() and not self.peak:
            raise InputError(
                "every pulse is NaN or a fill value throughout. Check the file, and input.variable."
            )
        notes = []
        if self.lost.any():
            notes.append(
                f"{self.lost.sum()} pulses, from pulse {self.lost.argmax()} on, are all NaN or a fill value. "
                "They count as dropped."
            )
        if self.peak and not 1 / _WIDEST < self.peak < _WIDEST:
            notes.append(
                f"A largest sample of {self.peak:.3g} {IMPLAUSIBLE}, and its powers may not fit single precision. "
                f"If it is right, set input.pulse_gain_db={-20 * np.log10(self.peak):.0f}."
            )
        return notes
