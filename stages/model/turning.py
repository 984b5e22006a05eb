"""The echo of a turning target as frequency samples, centred on the target."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft, ndimage

from sarflow.stages.echo import axis_step
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.gauss_newton import Box
from sarflow.stages.kernels.polar import ANGLE_SQUARED, Aperture
from sarflow.stages.kernels.sharpness import sharpness
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.labels import note
from sarflow.stages.model.geometry import require_near_zero, slow_time
from sarflow.stages.model.profiles import first_channel, require_compressed

OFF_CENTRE = (
    "The profiles were formed with the band's first frequency, not its middle, at zero. They are read so."
)
SMALL_TARGET = "each pixel of an ISAR image draws on every sample, and one target's echo is small"
CLEARLY_SHARPER = 1.05
_CENTRED = "band_centred"  # the attribute of profiles whose reading is settled
_FITTED_NOISE = "fitted_noise"
_FITTED_CURVE = 60.0  # noise powers: the logarithm of the number of smooth motions that a search tells apart
_FITTED_PHASE = 2.0  # noise powers for each pulse; lining up one range cell gathers pi / 4
_SHORT_PART = 8  # pulses
_WIDEST_SHARE = 2.0  # mean steps of angle: a pulse beside a gap does not stand for the gap
_CLEAR_OF_NOISE = 7.0  # standard deviations
_CLEAR_PEAK = 20  # mean powers above the highest that noise is expected to reach
_LEAST_SAMPLES = 8  # along each axis
_WINDOW_PARTS = 24  # the mean profile is smoothed over one such part of the window
_QUIET = 0.03  # of the mean profile's span: a level this near its lowest holds no target
_BURST_SLACK = 1.01  # for rounding in a file's times


@dataclass(frozen=True, kw_only=True)
class Turning:
    """A point at range r beyond `middle` gives exp(-j wavenumber r) in `samples` (pulse, frequency).

    If the echo comes with its angles, they stand for `time`: the target then turns at 1 rad/s.
    """

    samples: NDArray
    wavenumbers: NDArray
    time: NDArray  # (pulse,), rising
    step_times: NDArray  # (frequency,) or (1,): to add to a pulse's time
    interval: float  # between pulses, where none is missing
    middle: float  # m, on the range axis of the profiles
    by_angle: bool
    fitted_noise: float  # see `with_fitted_noise`
    notes: tuple[str, ...]

    @classmethod
    def of(cls, profiles: xr.Dataset) -> "Turning":
        require_compressed(profiles)
        by_angle = "aspect_angle" in profiles.variables
        time = _angles(profiles) if by_angle else _times(profiles)
        ranges = profiles["range"].values
        if min(len(time), len(ranges)) < _LEAST_SAMPLES:
            raise InputError(
                f"the echo has {len(time)} pulses of {len(ranges)} samples. "
                f"ISAR needs at least {_LEAST_SAMPLES} of each."
            )
        centred = with_band_centred(profiles)
        values = first_channel(centred)
        offsets, inside = band_offsets(profiles)
        shift = _target_shift(values)
        spectra = fft.fftshift(fft.fft(np.roll(values, -shift - len(ranges) // 2, axis=1)), axes=1)[:, inside]
        step = _step_time(profiles, inside.sum())
        interval = np.median(np.diff(time))
        if by_angle:
            step *= np.polyfit(slow_time(profiles), time, 1)[0] if step else 0
            order = np.argsort(time, kind="stable")
            time = time[order]
            interval = np.ptp(time) / (len(time) - 1)
            # Each pulse counts by the angle that it stands for.
            widths = np.minimum(np.gradient(time), _WIDEST_SHARE * interval)
            spectra = spectra[order] * (widths / widths.mean()).astype(np.float32)[:, None]
        return cls(
            samples=np.ascontiguousarray(spectra),
            wavenumbers=4 * np.pi * (profiles.attrs["carrier_frequency"] + offsets[inside]) / SPEED_OF_LIGHT,
            time=time,
            step_times=step * np.arange(inside.sum() if step else 1),
            interval=float(interval),
            middle=float(ranges[len(ranges) // 2] + shift * axis_step(ranges)),
            by_angle=by_angle,
            fitted_noise=profiles.attrs.get(_FITTED_NOISE, 0.0),
            notes=tuple(centred.attrs.get("notes", [])[len(profiles.attrs.get("notes", [])) :]),
        )

    @property
    def live(self) -> NDArray:
        """Which pulses were received: a dropped one is all zeros."""
        return np.asarray(self.samples.any(axis=1))

    @property
    def duration(self) -> float:
        return float(np.ptp(self.time)) + self.interval

    @property
    def mid_time(self) -> float:
        return float((self.time[0] + self.time[-1]) / 2 + self.step_times.mean())

    def aperture(self, migrates: bool = True) -> Aperture:
        """Scaled to unit energy, so that fourth powers stay within single precision."""
        time = (self.time[:, None] + self.step_times - self.mid_time) / self.duration
        samples = self.samples / np.float32(np.linalg.norm(self.samples) or 1)
        return Aperture(samples, time, self.wavenumbers, migrates, round(self.duration / self.interval))

    def central(self, share: float) -> "Turning":
        """The middle part of the pulses."""
        kept = np.abs(self.time - (self.time[0] + self.time[-1]) / 2) <= share * self.duration / 2
        return self.part(kept)

    def part(self, pulses: NDArray | slice) -> "Turning":
        return replace(self, samples=self.samples[pulses], time=self.time[pulses])


def _times(profiles: xr.Dataset) -> NDArray:
    if "slow_time" not in profiles.variables:
        raise InputError(
            "the echo has no 'slow_time', and motion needs it. Pass --set input.prf=VALUE, or if the target's "
            'angles are known, --set "input.aspect_angle=VARIABLE deg" or input.aspect_step.'
        )
    time = slow_time(profiles)
    require_near_zero(time, "Pass --set input.start_time=0 to count from the first pulse.")
    return time


def _angles(profiles: xr.Dataset) -> NDArray:
    """The known angles, counted from 0 if the turn passes it, and else from the turn's middle."""
    angles = np.unwrap(profiles["aspect_angle"].values)
    if not np.ptp(angles):
        raise InputError("'aspect_angle' is the same on every pulse. Give the angles of a target that turns.")
    middle = (angles.min() + angles.max()) / 2
    zero = 2 * np.pi * np.rint(middle / (2 * np.pi))
    return angles - (zero if angles.min() <= zero <= angles.max() else middle)


def _step_time(profiles: xr.Dataset, frequencies: int) -> float:
    """From one frequency of a stepped burst to the next (s); 0 if there are no bursts, or no times."""
    if "slow_time" not in profiles.variables:
        return 0.0
    step = profiles.attrs.get("step_interval", 0.0)
    burst = abs(step) * (frequencies - 1)
    interval = np.median(np.diff(slow_time(profiles)))
    if burst > _BURST_SLACK * interval:
        raise InputError(
            f"a burst of {frequencies} frequencies lasts {burst:g} s, but the next begins after {interval:g} s. "
            "'step_interval' is the time from one frequency to the next, and 'prf' counts whole bursts."
        )
    return float(step)


def band_offsets(profiles: xr.Dataset) -> tuple[NDArray, NDArray]:
    """The rising frequencies (Hz, from the carrier) of the profiles' FFT, and which lie inside the band."""
    ranges = profiles["range"].values
    offsets = fft.fftshift(fft.fftfreq(len(ranges), 2 * axis_step(ranges) / SPEED_OF_LIGHT))
    return offsets, np.abs(offsets) <= profiles.attrs["bandwidth"] * (0.5 + 0.5 / len(ranges))


def readings(profiles: xr.Dataset) -> list[xr.Dataset]:
    """The profiles with the band's middle at frequency 0: as they are, and if it may be so, as a plain ifft's.

    With one sample a cell, only the sharpness of the image between the samples tells the two apart.
    """
    if profiles.attrs.get("periodic") or profiles.attrs.get(_CENTRED) or not band_offsets(profiles)[1].all():
        return [profiles]
    count = profiles.sizes["range"]
    shifted = profiles["echo"].values * phasor(-2 * np.pi * (count // 2) * np.arange(count) / count)
    settled = profiles.assign_attrs({_CENTRED: 1})
    return [settled, note(settled.assign(echo=profiles["echo"].copy(data=shifted)), OFF_CENTRE)]


def with_band_centred(profiles: xr.Dataset) -> xr.Dataset:
    """The reading that is clearly sharper over the whole record or, for a target that drifts, over short parts."""
    given, *others = readings(profiles)
    for other in others:
        gains = [
            _fine_sharpness(first_channel(other), pulses)
            / (_fine_sharpness(first_channel(given), pulses) or 1)
            for pulses in (profiles.sizes["pulse"], _SHORT_PART)
        ]
        if max(gains) > CLEARLY_SHARPER and np.prod(gains) > 1:
            return other
    return given


def with_fitted_noise(profiles: xr.Dataset, *, phases: bool = False, shifts: bool = False) -> xr.Dataset:
    """Record that a motion was fitted to these profiles: a smooth one, or a phase or a shift for each pulse.

    Such a fit focuses noise too. The attribute bounds the energy, in noise powers, that it can gather so.
    """
    a_pulse = 0.0
    if phases:
        a_pulse += _FITTED_PHASE
    if shifts:  # it picks the highest of the pulse's cells
        a_pulse += np.log(profiles.sizes["range"]) + _FITTED_PHASE
    energy = _FITTED_CURVE + a_pulse * profiles.sizes["pulse"]
    return profiles.assign_attrs({_FITTED_NOISE: float(profiles.attrs.get(_FITTED_NOISE, 0) + energy)})


def _target_shift(profiles: NDArray) -> int:
    """The cells from the middle of the window, which the profiles wrap around, to the middle of the target."""
    count = profiles.shape[1]
    levels = ndimage.gaussian_filter1d(power(profiles).mean(axis=0), count / _WINDOW_PARTS, mode="wrap")
    quiet = np.flatnonzero(levels <= levels.min() + _QUIET * np.ptp(levels))
    # Each of these shifts puts a quiet cell at the window's edge.
    shifts = (quiet + count // 2) % count - count // 2
    return int(shifts[np.abs(shifts).argmin()])


def stands_out(levels: NDArray, echo: Turning) -> bool:
    """Whether the powers of an echo's image are peakier than focused noise could be."""
    cells = echo.samples.size
    if echo.fitted_noise:
        floor = noise_floor(levels)
        bright = levels[levels > floor * np.log(cells)].sum(dtype=float) * cells / levels.size
        if bright <= floor * echo.fitted_noise:
            return False
    levels = levels / (levels.mean(dtype=float) or 1)
    # The squared power of speckle has the mean 2.
    peaky = np.mean(levels**2) > 2 + _CLEAR_OF_NOISE * 2 / np.sqrt(cells)
    return bool(peaky or levels.max() > np.log(cells) + _CLEAR_PEAK)


def _fine_sharpness(profiles: NDArray, pulses: int) -> float:
    """Of range-Doppler images of so many pulses, interpolated in range, which a wrongly placed band edge blurs."""
    pulses = min(pulses, len(profiles))
    parts = profiles[: len(profiles) // pulses * pulses].reshape(-1, pulses, profiles.shape[1])
    spectra = fft.fftshift(fft.fft2(parts / np.abs(parts).max(initial=1e-30)), axes=-1)
    return sharpness(power(fft.ifft(spectra, 2 * profiles.shape[1])))


@dataclass(frozen=True)
class Turntable:
    """Points that turn together, seen from afar.

    The parameters are the first three terms of a focus in `kernels.polar`, then each point's cross-range times
    the whole angle and its range (m), at mid-aperture. Both stay put when the rotation changes.
    """

    time: NDArray  # from -1/2 to 1/2

    def box(self, parameters: NDArray) -> Box:
        lower = np.full(len(parameters), -np.inf)
        lower[ANGLE_SQUARED] = 1e-12
        return Box(lower, np.full(len(parameters), np.inf), np.full(len(parameters), 1e3))

    def states(self, parameters: NDArray) -> NDArray:
        points = parameters[:, 3:].reshape(len(parameters), -1, 2)
        return np.concatenate(
            [np.broadcast_to(parameters[:, None, :3], (*points.shape[:2], 3)), points], axis=-1
        )

    def ranges(self, states: NDArray) -> tuple[NDArray, NDArray]:
        rate_slope, angle_squared, range_curvature = states[0, :3]
        spread, depth = states[:, 3:].T[..., None]
        warped = self.time + rate_slope * self.time**2 / 2
        whole = np.sqrt(angle_squared)
        sine = np.sin(whole * warped) / whole
        cosine = np.cos(whole * warped)
        versine = 2 * np.sin(whole * warped / 2) ** 2 / angle_squared
        lever = range_curvature - angle_squared * depth
        by_angle_squared = (
            spread * (warped * cosine - sine) / (2 * angle_squared)
            - depth * versine
            + lever * (warped * sine / 2 - versine) / angle_squared
        )
        columns = [
            (spread * cosine + lever * sine) * self.time**2 / 2,
            by_angle_squared,
            versine,
            sine,
            cosine,
        ]
        return depth + spread * sine + lever * versine, np.stack(np.broadcast_arrays(*columns), axis=-1)

    def pattern(self, states: NDArray) -> float:
        return 1.0

    def pattern_slopes(self, states: NDArray) -> dict[int, NDArray]:
        return {}
