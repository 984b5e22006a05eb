"""A straight pass with a fixed beam, as the stripmap stages see it."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from sarflow.stages.kernels.signal import phasor

_MAX_SINE = 0.999


@dataclass(frozen=True)
class Pass:
    """A point's place is its range, and the platform's position, when the middle of the beam crosses it."""

    speed: float
    prf: float
    wavenumber: float  # 4 pi / wavelength
    doppler_centroid: Any  # Hz, with its ambiguity: a number, or a column with one for each range
    start_time: float
    pulses: int  # on the even grid, gaps included
    padded_pulses: int
    reference_range: float  # to add to the profiles' range axis

    @classmethod
    def of(cls, doppler: xr.Dataset) -> "Pass":
        return cls(*(doppler.variables[each.name].values.item() for each in fields(cls)))

    @classmethod
    def over(cls, doppler: xr.Dataset, ranges: NDArray | float) -> "Pass":
        """With the centroid at this range (m). For several it is a column, if it varies at all."""
        strip = cls.of(doppler)
        if "centroid_curve" not in doppler:
            return strip
        centroids = np.interp(ranges, doppler["curve_range"].values, doppler["centroid_curve"].values)
        return replace(strip, doppler_centroid=centroids[:, None] if np.ndim(ranges) else float(centroids))

    def dopplers(self, count: int) -> NDArray:
        """The true Doppler frequency (Hz) of each bin of an FFT along slow time."""
        return self.in_band(fft.fftfreq(count, 1 / self.prf))

    def in_band(self, dopplers: NDArray) -> NDArray:
        """The aliases of these frequencies that lie within half the PRF of the centroid (Hz)."""
        offsets = dopplers - self.doppler_centroid
        return self.doppler_centroid + (offsets + self.prf / 2) % self.prf - self.prf / 2

    def sine(self, dopplers: ArrayLike, speed: ArrayLike | None = None) -> NDArray:
        """Of the squint angle at which a point has these Doppler frequencies; it stays short of 1."""
        speed = np.asarray(self.speed if speed is None else speed)
        return np.clip(2 * np.pi * np.asarray(dopplers) / (self.wavenumber * speed), -_MAX_SINE, _MAX_SINE)

    def stretch(self, dopplers: ArrayLike) -> NDArray:
        """A point's range at these Doppler frequencies, over that in the middle of the beam."""
        return np.sqrt((1 - self.sine(self.doppler_centroid) ** 2) / (1 - self.sine(dopplers) ** 2))

    def azimuth_phase(self, dopplers: ArrayLike, speed: ArrayLike | None = None) -> NDArray:
        """A point's Doppler spectrum is exp(-j range phase), less its delay: rad/m, and 0 at the centroid."""
        turned = np.arcsin(self.sine(dopplers, speed)) - np.arcsin(self.sine(self.doppler_centroid, speed))
        return -2 * self.wavenumber * np.sin(turned / 2) ** 2

    def refocusing_phase(
        self, dopplers: ArrayLike, slant_range: float, velocity: float, focused: float = 0.0
    ) -> NDArray:
        """What turns an image that is focused for one velocity along track into one that is for another."""
        wanted, had = (self.azimuth_phase(dopplers, self.speed - each) for each in (velocity, focused))
        return slant_range * (wanted - had)


def unsheared(pixels: NDArray, ranges: NDArray, doppler: xr.Dataset, velocity: float) -> NDArray:
    """A chip (range, cross_range), as if the centroid were everywhere that of its middle row.

    Where the centroid varies, each row is imaged at another squint, which shears a point's response.
    `velocity` is that of the scene, for which it was focused.
    """
    if "centroid_curve" not in doppler:
        return pixels
    own = Pass.over(doppler, ranges)
    common = Pass.over(doppler, ranges[len(ranges) // 2])
    own_cosine, cosine = (np.sqrt(1 - each.sine(each.doppler_centroid) ** 2) for each in (own, common))
    dopplers = own.dopplers(pixels.shape[1])
    had, wanted = (each.azimuth_phase(dopplers, each.speed - velocity) for each in (own, common))
    phase = ranges[:, None] * (own_cosine / cosine * wanted - had)
    return fft.ifft(fft.fft(pixels) * phasor(phase))
