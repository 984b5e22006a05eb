"""Autofocus for stripmap: the sway that the recorded track omits, from the sharpness of many range cells."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft, ndimage, optimize

from sarflow.stages.contract import Parameters, stage
from sarflow.stages.echo import axis_step
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.labels import label, note
from sarflow.stages.migrate.motion_compensation import compensate_track
from sarflow.stages.migrate.range_doppler import azimuth_spectrum, straighten
from sarflow.stages.model.gates import range_gates
from sarflow.stages.model.strip import Pass
from sarflow.stages.model.sway import Sway
from sarflow.stages.prepare.straight_line import Line
from sarflow.stages.quantities import Seconds

_READ_SAMPLES = 2**21  # of a larger echo, bands of range with about so many are read
_BANDS = 4
_LEAST_BAND_CELLS = 32  # beside the migration
_FITTED_SAMPLES = 2**17  # in the cells whose sharpness is fitted
_LEAST_CELLS = 24
_CYCLES = 6  # of the fastest sway that is sought by default, in one aperture
_SLOWEST = 0.15  # cycles in an aperture, below which a sway's step is scaled no further
_LOOKS = ((16, 8, 4, 2), (4, 2, 1), (1, 1))  # for each round. Many short looks bear a large error
_ITERATIONS = 30
_LEAST_TERMS = 3  # cosines
_LEAST_SPREAD = 0.03  # of the lines of sight (rad), below which the sway across them is hardly sought
_CHANCE = 4.0  # times the gain that each unknown would bring in speckle
_LEAST_GAIN = 0.02  # of the blur


class StripAutofocus(Parameters):
    shortest_period: Seconds | None = Field(None, gt=0)
    """Of the sway that is sought (s); by default a sixth of the time that a point spends in the Doppler band."""


@stage(lazy=True)
def sway_autofocus(doppler: xr.Dataset, profiles: xr.Dataset, parameters: StripAutofocus) -> xr.Dataset:
    """Estimate a sway of the platform, across track and in height, that its track does not record.

    It minimises the mean of log(1 + power / the cell's mean power) over bright range cells from all over the
    swath, so a few movers count little. The search starts on short looks, from no sway or from the one that the
    Doppler centroid shows pulse by pulse. A steady drift only shifts the image, and is not sought.

    Returns `doppler` with the estimate added to its `sway`, and alone as `sway_error` (m) on (pulse, sway_axis).
    That is 0 if it would not sharpen the image.
    """
    line = Line.of(profiles)
    recorded = line.sway if "sway" in doppler else replace(line.sway, offsets=0 * line.sway.offsets)
    bands = _bands(profiles, Pass.of(doppler))

    def swayed(base: xr.Dataset, error: NDArray) -> xr.Dataset:
        return base.assign(replace(recorded, offsets=recorded.offsets + error).variables())

    none = error = np.zeros(recorded.offsets.shape)
    corrected = swayed(doppler, none)
    first = cells = _Cells.of(bands, corrected, parameters.shortest_period)
    for looks in _LOOKS:
        starts = [none, cells.sway_by_doppler()] if cells is first else [none]
        step = min((cells.sharpened(start, looks) for start in starts), key=cells.blur)
        error = error + step
        corrected = swayed(_recentred(corrected, cells.centroid_offset(step)), error)
        cells = _Cells.of(bands, corrected, parameters.shortest_period)

    notes = []
    if cells.is_sharper_than(first):
        size = np.sqrt((error**2).sum(axis=1).mean())
        notes.append(
            f"Autofocus took out a sway of {size:.2g} m rms. It takes most bright points to stand still."
        )
    else:
        corrected = doppler
        error = none
    result = corrected.assign(sway_error=(("pulse", "sway_axis"), error)).drop_attrs(deep=False)
    label(result, sway_error=("m", "sway that autofocus found: along track, toward the scene, and up"))
    return note(result, *notes)


def _recentred(doppler: xr.Dataset, offset: float) -> xr.Dataset:
    """The sway had a share in the Doppler centroid."""
    names = {"doppler_centroid", "centroid_curve"} & doppler.keys()
    return doppler.assign({name: doppler[name].copy(data=doppler[name].values + offset) for name in names})


def _bands(profiles: xr.Dataset, strip: Pass) -> list[xr.Dataset]:
    """Profiles in memory: all of them, or some bands across the swath."""
    first = profiles.isel(channel=0, missing_dims="ignore", drop=True)
    ranges = first["range"].values + strip.reference_range
    edges = strip.stretch(strip.doppler_centroid + np.array([-0.5, 0.5]) * strip.prf)
    migration = int(np.abs(edges - 1).max() * ranges[-1] / axis_step(ranges))
    width = max(_READ_SAMPLES // (_BANDS * strip.pulses), _LEAST_BAND_CELLS + 2 * migration)
    if _BANDS * width >= len(ranges):
        return [first.compute()]
    starts = (np.arange(_BANDS) + 0.5) * len(ranges) / _BANDS - width / 2
    return [range_gates(first, start, start + width) for start in starts.astype(int)]


@dataclass(frozen=True)
class _Cells:
    """Range cells after RCMC, back in slow time. An `error` is a further sway (pulse, 3), in m."""

    samples: NDArray  # (cell, padded pulse), of mean power 1
    weights: NDArray  # (cell,), summing to 1
    matched: NDArray  # (cell, Doppler bin): the azimuth filter
    sight: NDArray  # (cell, 3): from the antenna, in the axes of the sway
    centroids: NDArray  # (cell,), Hz
    slots: NDArray  # (pulse,)
    strip: Pass
    aperture: float  # pulses
    shortest_period: float  # pulses

    @classmethod
    def of(cls, bands: list[xr.Dataset], doppler: xr.Dataset, shortest_period: float | None) -> "_Cells":
        strip = Pass.of(doppler)
        wanted = max(_LEAST_CELLS, _FITTED_SAMPLES // strip.padded_pulses) // len(bands)
        chosen = []
        for band in bands:
            migrated = straighten(azimuth_spectrum(compensate_track(band, doppler), doppler), doppler)
            energy = power(migrated["echo"].values).sum(axis=0, dtype=float)
            groups = np.array_split(np.arange(len(energy)), min(wanted, len(energy)))
            chosen.append(migrated.isel(range=[group[energy[group].argmax()] for group in groups]))
        spectrum = xr.concat(chosen, "range")
        ranges = spectrum["range"].values
        first = round(float(spectrum["doppler"][0]) / strip.prf * strip.padded_pulses)
        samples = fft.ifft(np.roll(spectrum["echo"].values.T.astype(complex), first, axis=1))
        samples /= np.sqrt(power(samples).mean(axis=1, keepdims=True)) + np.finfo(float).tiny
        coherence = np.abs(np.vecdot(samples[:, :-1], samples[:, 1:])) ** 2 + 1  # noise alone has little
        local = Pass.over(doppler, ranges)
        centroids = np.broadcast_to(np.ravel(local.doppler_centroid), ranges.shape)
        midway = Sway.of(doppler).at_pulses(np.array([doppler.sizes["pulse"] // 2]))
        level, upward = midway.sight(ranges, strip.sine(centroids))
        aperture = 2 * np.pi * ranges.mean() * strip.prf**2 / (strip.wavenumber * strip.speed**2)
        return cls(
            samples=samples.astype(np.complex64),
            weights=coherence / coherence.sum(),
            matched=phasor(ranges[:, None] * local.azimuth_phase(local.dopplers(strip.padded_pulses))),
            sight=np.column_stack([0 * ranges, level[0], upward[0]]),
            centroids=centroids,
            slots=np.rint((bands[0]["slow_time"].values - strip.start_time) * strip.prf).astype(int),
            strip=strip,
            aperture=aperture,
            shortest_period=shortest_period * strip.prf if shortest_period else aperture / _CYCLES,
        )

    def blur(self, error: NDArray) -> float:
        return float(self.weights @ self._blurs(error, 1)[0])

    def is_sharper_than(self, other: "_Cells") -> bool:
        """By more than chance, and at no cost to any part of the swath: that would be a mover's doing."""
        weights = (self.weights + other.weights) / 2
        before, after = (
            weights * each._blurs(np.zeros((len(self.slots), 3)), 1)[0] for each in (other, self)
        )
        by_chance = _CHANCE * self.unknowns * (weights**2).sum() / self.strip.pulses
        parts = np.array_split(np.arange(len(weights)), _BANDS)
        harmless = all(after[part].sum() <= (1 + _LEAST_GAIN) * before[part].sum() for part in parts)
        return bool(harmless and before.sum() - after.sum() > max(by_chance, _LEAST_GAIN * before.sum()))

    def centroid_offset(self, error: NDArray) -> float:
        """The Doppler centroid once the error is out, less the one that was assumed (Hz)."""
        return float(np.angle(self._steps(self._corrected(error)).sum()) * self.strip.prf / (2 * np.pi))

    def _steps(self, samples: NDArray) -> NDArray:
        """The turn from each pulse to the next, beyond the centroid's."""
        turn = phasor(-2 * np.pi * self.centroids / self.strip.prf)
        return samples[:, 1:] * samples[:, :-1].conj() * turn[:, None]

    def _corrected(self, error: NDArray) -> NDArray:
        phase = np.zeros(self.samples.shape)
        phase[:, self.slots] = -self.strip.wavenumber * self.sight @ error.T
        return self.samples * phasor(phase)

    def _blurs(self, error: NDArray, looks: int) -> tuple[NDArray, NDArray]:
        """Each cell's, in the looks' mean power; and the gradient of their weighted sum by the error."""
        count = self.samples.shape[1]
        corrected = self._corrected(error)
        length = -(-count // looks)
        spectra = np.pad(
            fft.fft(corrected, norm="ortho") * self.matched, ((0, 0), (0, looks * length - count))
        )
        fine = fft.next_fast_len(2 * length)
        images = fft.ifft(spectra.reshape(len(spectra), looks, length), fine, norm="ortho")
        scale = fine / count
        levels = 1 + scale * power(images).sum(axis=1, keepdims=True)
        back = fft.fft(images / levels, norm="ortho")[..., :length].reshape(len(spectra), -1)[:, :count]
        back = fft.ifft(back * self.matched.conj(), norm="ortho")
        by_phase = 2 * scale / fine * self.weights[:, None] * (back * corrected.conj()).imag[:, self.slots]
        return np.log(levels).mean(axis=(1, 2), dtype=float), -self.strip.wavenumber * by_phase.T @ self.sight

    @cached_property
    def _axes(self) -> NDArray:
        """Two sways (2, 3) that each turn the cells' phases by about 1 rad rms."""
        _, sizes, directions = np.linalg.svd(self.sight / np.sqrt(len(self.sight)), full_matrices=False)
        return directions[:2] * (sizes / (sizes**2 + _LEAST_SPREAD**2))[:2, None] / self.strip.wavenumber

    @cached_property
    def _gains(self) -> NDArray:
        """For each cosine over the pass and a margin. A slow one blurs less, so it takes larger steps."""
        count = int(np.clip(2 * self._span / self.shortest_period, _LEAST_TERMS, self._span))
        cycles = np.arange(count) / (2 * self._span) * self.aperture
        return 1 + 1 / np.maximum(cycles, _SLOWEST) ** 2

    @property
    def _span(self) -> int:
        return self.strip.pulses + 2 * self._margin

    @property
    def _margin(self) -> int:
        """Pulses beyond each end of the pass, since cosines have no slope at their ends."""
        return int(min(self.aperture, self.strip.pulses) / 2)

    @property
    def unknowns(self) -> int:
        return 2 * len(self._gains)

    def _detrended(self, values: NDArray) -> NDArray:
        line = np.linalg.qr(np.vander(self.slots.astype(float), 2))[0]
        return values - line @ (line.T @ values)

    def sharpened(self, start: NDArray, looks: tuple[int, ...]) -> NDArray:
        """The error near `start` that leaves the least blur, in each number of looks in turn."""
        places = self.slots + self._margin
        weight = self._span / self.aperture

        def error(unknowns: NDArray, gains: NDArray) -> NDArray:
            curves = fft.idct(unknowns.reshape(-1, 2) * gains, n=self._span, axis=0, norm="ortho")
            return start + self._detrended(curves[places]) @ self._axes

        def cost(unknowns: NDArray, gains: NDArray, count: int) -> tuple[float, NDArray]:
            blurs, gradient = self._blurs(error(unknowns, gains), count)
            curves = np.zeros((self._span, 2))
            curves[places] = self._detrended(gradient @ self._axes.T)
            slopes = fft.dct(curves, axis=0, norm="ortho")[: len(gains)] * gains
            return weight * self.weights @ blurs, weight * slopes.ravel()

        options = {"maxfun": _ITERATIONS, "maxiter": _ITERATIONS, "gtol": 0, "ftol": 1e-6}
        for count in looks:
            # Short looks fit only the slow part. Given more, they would settle on kinks.
            terms = max(_LEAST_TERMS, len(self._gains) // min(count, _CYCLES))
            gains = self._gains[:terms, None] * np.sqrt(self.aperture)
            found = optimize.minimize(
                cost, np.zeros(2 * terms), (gains, count), "L-BFGS-B", jac=True, options=options
            )
            start = error(found.x, gains)
        return start

    def sway_by_doppler(self) -> NDArray:
        """The error from the phase between pulses. It holds where the beam is evenly full of echoes."""
        turned = self.samples[:, : self.strip.pulses]
        turned = turned / np.sqrt(1 + ndimage.uniform_filter1d(power(turned), int(self.shortest_period) + 1))
        steps = self._steps(turned)
        groups = np.array_split(np.arange(len(steps)), min(_BANDS, len(steps)))
        smooth = ndimage.gaussian_filter1d(
            [steps[each].sum(axis=0) for each in groups], self.shortest_period / 3
        )
        common = np.unwrap(np.angle(smooth.sum(axis=0)))
        phases = np.cumsum(common + np.angle(smooth * phasor(-common)), axis=1)
        sights = np.array([self.sight[each].mean(axis=0) for each in groups])
        ridge = len(groups) * _LEAST_SPREAD**2 * np.eye(3)
        sway = np.linalg.solve(sights.T @ sights + ridge, sights.T @ phases / self.strip.wavenumber)
        return self._detrended(np.pad(sway, ((0, 0), (1, 0))).T[self.slots])
