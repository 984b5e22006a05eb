"""Range profiles, made ready for reading and subtracting points along range histories."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from sarflow.stages.echo import axis_step, require_finite
from sarflow.stages.errors import InputError
from sarflow.stages.kernels import point_response
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.signal import power, row_blocks
from sarflow.stages.model.geometry import Geometry, antenna_positions

_BLOCK_SAMPLES = 2**17
_NOISE_SAMPLES = 2**14  # enough to know the noise power to 1 %


@dataclass(frozen=True)
class Profiles:
    """The output of `compress` as plain arrays, with channels and pulses joined into rows.

    A history is a point's absolute range (m) on each row; several are (point, row) or (point, (channel,) pulse).
    """

    samples: NDArray[np.complex64]  # (row, sample), oversampled enough to interpolate
    origin: NDArray  # (row,): absolute range of sample 0
    spacing: float  # m
    resolution: float  # m, peak to first null
    wavenumber: float  # 4 pi / wavelength
    band_wavenumber: float  # the same at the middle of the band, where the carrier need not be
    periodic: bool
    spectrum: NDArray  # of a point's response, in FFT order
    coverage: NDArray  # (sample,)
    live: NDArray  # (row,): 0 where a pulse was dropped and filled with zeros, else 1 or a taper
    oversampling: int
    passband: Callable[[NDArray], NDArray] | None = (
        None  # from histories to the gains that a filter gave them
    )
    white: ClassVar[bool] = True  # the noise is independent from row to row

    @classmethod
    def of(cls, profiles: xr.Dataset) -> "Profiles":
        require_compressed(profiles)
        variables = profiles.variables
        ranges, coverage = variables["range"].values, variables["coverage"].values
        samples = np.ascontiguousarray(variables["echo"].values).reshape(-1, len(ranges))
        spectrum = fft.ifftshift(variables["response"].values)
        live: NDArray = np.asarray(samples[:, :: max(1, len(ranges) // 8)].any(axis=1))
        live[~live] = samples[~live].any(axis=1)
        factor = 1 if np.count_nonzero(spectrum) <= point_response.MAX_OCCUPANCY * len(spectrum) else 2
        if factor > 1:
            period, positive = len(spectrum), (len(spectrum) + 1) // 2
            samples = _doubled(samples, period)
            spectrum = np.concatenate([spectrum[:positive], np.zeros(period), spectrum[positive:]])
        reference = np.tile(variables["reference_range"].values, len(samples) // profiles.sizes["pulse"])
        offset = np.average(variables["range_frequency"].values, weights=variables["response"].values)
        middle = profiles.attrs["carrier_frequency"] + offset
        return cls(
            samples,
            reference + ranges[0],
            axis_step(ranges) / factor,
            SPEED_OF_LIGHT / (2 * profiles.attrs["bandwidth"]),
            4 * np.pi * profiles.attrs["carrier_frequency"] / SPEED_OF_LIGHT,
            4 * np.pi * middle / SPEED_OF_LIGHT,
            bool(profiles.attrs.get("periodic")),
            spectrum.astype(np.float64),
            np.repeat(coverage, factor),
            live.astype(np.float64),
            factor,
        )

    @cached_property
    def table(self) -> NDArray:
        return point_response.response_table(self.spectrum.tobytes())

    def own_fields(self) -> dict[str, Any]:
        """To make a subclass from."""
        return {each.name: getattr(self, each.name) for each in fields(Profiles)}

    def tracks(self, histories: ArrayLike) -> NDArray:
        """Histories as positions (point, row) in samples."""
        return (np.reshape(histories, (-1, len(self.origin))) - self.origin) / self.spacing

    def read(
        self, histories: ArrayLike, added: tuple[NDArray, NDArray] | None = None
    ) -> tuple[NDArray, NDArray]:
        """The profiles along histories with the carrier's phase undone, and their slope by the sample.

        `added` holds the histories and weights (point, row) of points to read as if they were there too.
        """
        tracks, turn = self.tracks(histories), self.wavenumber * self.spacing
        taps = point_response.interpolator()
        values, slopes = point_response.read_tracks(self.samples, tracks, turn, self.periodic, taps)
        if added is not None:
            point_response.read_points(
                values, slopes, tracks, self.tracks(added[0]), added[1], turn, self.table
            )
        return values, slopes

    def overlaps(
        self,
        histories: ArrayLike,
        gains: NDArray,
        jacobian: NDArray,
        changes: dict[int, NDArray] | None = None,
    ) -> tuple[NDArray, NDArray, NDArray]:
        """See `kernels.point_response.overlaps`. The Jacobian is that of the tracks, and `changes` the gains'."""
        if changes:
            return _steered_overlaps(self, histories, gains, jacobian, changes)
        turn = self.wavenumber * self.spacing
        return point_response.overlaps(self.tracks(histories), gains, jacobian, turn, self.table)

    def gains(self, histories: ArrayLike, pattern: ArrayLike = 1.0) -> NDArray:
        """The weight (point, row) of each point on each row: the antenna's pattern, on live rows."""
        histories = np.reshape(histories, (-1, len(self.origin)))
        passed = self.passband(histories) if self.passband else np.ones(histories.shape)
        return passed * self.live * pattern

    def explained(self, histories: ArrayLike, pattern: ArrayLike = 1.0) -> tuple[NDArray, float]:
        """The complex amplitudes of points on these histories that together fit best, and the energy explained."""
        gains = self.gains(histories, pattern)
        gram = self.overlaps(histories, gains, np.empty((*gains.shape, 0)))[0]
        matches = (gains * self.read(histories)[0]).sum(axis=1)
        amplitudes = regular_inverse(gram) @ matches
        return amplitudes, float(np.vdot(matches, amplitudes).real)

    def amplitudes(self, histories: ArrayLike, pattern: ArrayLike = 1.0) -> NDArray:
        return self.explained(histories, pattern)[0]

    def plus(self, histories: ArrayLike, weights: NDArray) -> "Profiles":
        """A copy to which points with these complex weights (point, row) are added."""
        samples, response = self.samples.copy(), self.table[0].astype(np.complex64)
        point_response.add_points(
            samples, self.tracks(histories), weights, self.wavenumber * self.spacing, response
        )
        return replace(self, samples=samples)

    def without(self, histories: ArrayLike, amplitudes: NDArray, pattern: ArrayLike = 1.0) -> "Profiles":
        """A copy from which these points are subtracted."""
        return self.plus(histories, -amplitudes[:, None].astype(complex) * self.gains(histories, pattern))

    @cached_property
    def noise_power(self) -> float:
        """The variance of a fully covered sample, from the median, which a few targets do not move."""
        rows = np.flatnonzero(self.live)
        if not len(rows):
            return 0.0
        rows = rows[:: max(1, len(rows) * self.samples.shape[1] // _NOISE_SAMPLES)]
        return float(noise_floor(power(self.samples[rows]) / self.coverage.astype(np.float32)))

    def sidelobe_level(self, distance: ArrayLike) -> NDArray:
        """The highest power of a unit point's response at this distance (m) or beyond."""
        lag = np.abs(distance) / self.spacing % len(self.spectrum)
        nearest = np.minimum(lag, len(self.spectrum) - lag).astype(int)
        return point_response.sidelobe_envelope(self.spectrum.tobytes()).take(nearest, mode="clip")

    def distance(self, one: ArrayLike, other: ArrayLike) -> NDArray:
        """How far apart two ranges lie in the profiles (m): the shorter way round, if they repeat."""
        gap, period = np.abs(np.subtract(one, other)), self.samples.shape[1] * self.spacing
        return np.minimum(gap % period, -gap % period) if self.periodic else gap

    def to_dataset(self, like: xr.Dataset) -> xr.Dataset:
        """These samples in the place of those of the dataset that they came from."""
        samples = self.samples[:, :: self.oversampling].reshape(like["echo"].shape)
        return like.assign(echo=like["echo"].copy(data=samples))


def _steered_overlaps(
    profiles: Profiles, histories: ArrayLike, gains: NDArray, jacobian: NDArray, changes: dict[int, NDArray]
) -> tuple[NDArray, NDArray, NDArray]:
    """`Profiles.overlaps` for gains that change with the states. Each change is a point of its own."""
    (points, _, states), copies = jacobian.shape, 1 + len(changes)
    gram, mixed, derived = profiles.overlaps(
        np.tile(histories, (copies, 1)),
        np.vstack([gains, *changes.values()]),
        np.tile(jacobian, (copies, 1, 1)),
    )
    mixed = mixed[:points].reshape(points * states, -1)
    derived = derived[:points, :, :points].reshape(points * states, -1)
    chosen = np.zeros(mixed.shape)
    for number, state in enumerate(changes, start=1):
        chosen[state::states, number * points : (number + 1) * points] = np.eye(points)
    crossed = mixed @ chosen.T
    derived = derived + crossed + crossed.conj().T + chosen @ gram @ chosen.T
    return gram[:points, :points], (mixed + chosen @ gram)[:, :points], derived


def _doubled(samples: NDArray, period: int) -> NDArray[np.complex64]:
    """Rows that repeat after `period` samples, with one more after each. It works in blocks, to save memory."""
    count = samples.shape[1]
    half_step = np.exp(1j * np.pi * fft.fftfreq(period)).astype(np.complex64)
    fine = np.empty((len(samples), 2 * count), np.complex64)
    for rows in row_blocks(len(samples), max(1, _BLOCK_SAMPLES // period)):
        spectra = fft.fft(samples[rows], period)
        spectra *= half_step
        fine[rows, ::2] = samples[rows]
        fine[rows, 1::2] = fft.ifft(spectra, overwrite_x=True)[:, :count]
    return fine


def regular_inverse(gram: NDArray) -> NDArray:
    """The inverse of a Gram matrix, kept finite where two points coincide or one is never lit."""
    ridge = 1e-12 * gram.diagonal().real.max(initial=0) + 1e-100
    return np.linalg.inv(gram + ridge * np.eye(len(gram)))


@dataclass(frozen=True)
class Channel:
    """The first channel of compressed profiles. `dataclasses.replace` swaps in other `samples`."""

    samples: NDArray  # (pulse, range)
    ranges: NDArray
    reference_range: NDArray  # (pulse,)
    coverage: NDArray  # (range,)
    response: NDArray  # in FFT order
    wavelength: float
    resolution: float
    periodic: bool
    geometry: Geometry

    @classmethod
    def of(cls, profiles: xr.Dataset) -> "Channel":
        unread, echo = cls.unread(profiles), profiles["echo"].variable
        samples = (echo[0] if echo.ndim == 3 else echo).values
        require_finite(samples)
        return replace(unread, samples=samples)

    @classmethod
    def unread(cls, profiles: xr.Dataset) -> "Channel":
        """All but the samples."""
        require_compressed(profiles)
        geometry = Geometry.of(profiles)
        return cls(
            np.empty((0, 0), np.complex64),
            profiles["range"].values,
            profiles["reference_range"].values,
            profiles["coverage"].values,
            fft.ifftshift(profiles["response"].values),
            SPEED_OF_LIGHT / profiles.attrs["carrier_frequency"],
            SPEED_OF_LIGHT / (2 * profiles.attrs["bandwidth"]),
            bool(profiles.attrs.get("periodic")),
            geometry,
        )

    @property
    def time(self) -> NDArray:
        return self.geometry.time

    def pulse_rate(self) -> float:
        """The PRF (Hz), for a transform along slow time."""
        step = axis_step(self.time)
        if np.abs(self.time - self.time[0] - step * np.arange(len(self.time))).max() > 0.05 * step:
            raise InputError(
                "'slow_time' is not evenly spaced, and this method transforms along it. "
                "Fill missing pulses with zeros, or resample the echo."
            )
        return 1 / step

    def ground_point(self, slant_range: float) -> NDArray:
        """The point beside the scene centre at this range; NaN if that is nearer than the ground."""
        return self.geometry.point(0.0, self.geometry.across_offset(slant_range))

    def still_migration(self, point: NDArray) -> NDArray:
        """How far a still point's range has moved since slow time 0, on each pulse (m)."""
        return self.geometry.history(point)[0] - self.geometry.slant_range(point)


def require_compressed(profiles: xr.Dataset) -> None:
    """Refuse an input that is not range profiles."""
    if "response" not in profiles.variables:
        raise InputError("this stage takes range profiles. Give it the output of the stage 'compress'.")


def require_profiles(profiles: xr.Dataset) -> None:
    """Refuse an input that is not range profiles with antenna positions."""
    require_compressed(profiles)
    antenna_positions(profiles)


def first_channel(echo: xr.Dataset) -> NDArray:
    return echo["echo"].values.reshape(-1, *echo["echo"].shape[-2:])[0]
