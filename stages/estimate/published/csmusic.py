"""Along-track velocity from a formation's azimuth signals: cross-spectrum MUSIC and its two baselines.

Li, Liu, Zhao and Zhang, "Cross Spectrum MUSIC Method of Finely Focusing Ground Moving Target on Spaceborne
Distributed SAR", doi:10.3724/SP.J.1146.2013.01456. All three take a target's range and radial velocity as known.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.detect.limits import SpeedSpan
from sarflow.stages.errors import InputError
from sarflow.stages.estimate.rows import marked_if_cluttered
from sarflow.stages.estimates import estimates_dataset, strongest_first
from sarflow.stages.kernels.cross_spectrum import music_spectrum
from sarflow.stages.kernels.fractional_fourier import find_chirp
from sarflow.stages.kernels.peaks import parabolic_offset
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.labels import note
from sarflow.stages.migrate.gates import Gates
from sarflow.stages.model.geometry import Geometry, even_slots
from sarflow.stages.model.motion import ALONG_VELOCITY, QUANTITIES, Movers
from sarflow.stages.quantities import Speed

_NAMES = ("slant_range", "radial_velocity", "along_track_velocity", "cross_track_velocity", "doppler_rate")
_MAX_SPEEDS = 10**6
_DRIFT_SPEED = 5.0  # m/s: drifting baselines that shift the model's answer by more than this get a warning


class SpeedGrid(SpeedSpan):
    speed_step: Speed = Field(0.1, gt=0)
    """Step of the search (m/s)."""

    def speeds(self) -> NDArray:
        steps = int(self.max_along_track_velocity / self.speed_step)
        if not 1 <= steps <= _MAX_SPEEDS // 2:
            raise InputError(
                f"the search would have {2 * steps + 1:,} speeds, not 3 to {_MAX_SPEEDS:,}. Change 'speed_step'."
            )
        return np.arange(-steps, steps + 1) * self.speed_step


class Music(SpeedGrid):
    steering: Literal["model", "exact"] = "model"
    """The paper's space-time model with frozen baselines, or exact ranges with both sets of singular vectors."""


@dataclass(frozen=True)
class _Line:
    """One target's signal (channel, pulse), and its states for any speed along track."""

    model: Movers
    signal: NDArray
    known: NDArray  # its offset across track and radial velocity
    snr_db: float

    def states(self, speeds: Any) -> NDArray:
        speeds = np.atleast_1d(speeds)
        return self.model.states(np.column_stack([np.tile(self.known, (len(speeds), 1)), speeds]))[:, 0]

    def doppler_rates(self, speeds: Any) -> NDArray:
        return self.model.quantities(self.states(speeds))[:, QUANTITIES.index("doppler_rate")]

    def row(self, speed: float) -> dict[str, Any]:
        state, at_edge = self.states(speed), abs(speed) > 0.999 * self.model.max_speed
        row = dict(zip(QUANTITIES, self.model.quantities(state)[0], strict=True))
        flag = "the peak lies at the edge of the search" if at_edge else ""
        return row | {"snr_db": self.snr_db, "range_history": self.model.ranges(state)[0], "flag": flag}


def _lines(profiles: xr.Dataset, gates: xr.Dataset, span: SpeedSpan) -> list[_Line]:
    geometry = Geometry.of(profiles)
    if even_slots(geometry.time)[0][-1] >= len(geometry.time):
        raise InputError("this method needs every pulse. Fill the missing ones with zeros, or use 'refined'.")
    model = Movers(geometry, gates.attrs["band_wavenumber"], span.max_along_track_velocity, False)
    return [_Line(model, line.signal, line.start, line.snr_db) for line in Gates.all_of(gates)]


@stage(lazy=True)
def cross_spectrum_music(profiles: xr.Dataset, gates: xr.Dataset, parameters: Music) -> xr.Dataset:
    """Estimate along-track velocity from the phase between channels of the dechirped signal.

    The aperture is cut into thirds of duration T. In the model, channel n then has the phase
    -4 pi T b_n . (V - v) / (wavelength R), with b_n half its baseline, V the formation's velocity and v the
    target's. The estimate is the peak of the MUSIC spectrum over v along track, positive with the platform.

    Returns `estimates` on `target` (m, m/s, Hz/s), and `spectrum` (dB) on (target, speed).
    """
    if profiles.sizes.get("channel", 1) < 2:
        raise InputError("cross-spectrum MUSIC compares channels, and the echo has one. Use another method.")
    speeds, rows, doubts = parameters.speeds(), [], {}
    for line in _lines(profiles, gates, parameters):
        early, late = _exact_phases(line, speeds)
        model = _model_phases(line, speeds)
        steering = (phasor(model),) if parameters.steering == "model" else (phasor(late), phasor(early))
        spectrum = music_spectrum(line.signal, *steering)
        # Near its peak, the spectrum is the reciprocal of a parabola.
        best = int(np.clip(spectrum.argmax(), 1, len(speeds) - 2))
        speed = speeds[best] + parameters.speed_step * parabolic_offset(*(-1 / spectrum[best - 1 : best + 2]))
        rows.append(line.row(speed) | {"spectrum": 10 * np.log10(spectrum / spectrum.max())})
        slope = np.ptp((model[-1] - model[0]) / np.ptp(speeds))
        if slope * np.ptp(speeds) > 2 * np.pi:
            doubts["grating"] = (
                f"The search spans {np.ptp(speeds):.0f} m/s, more than the grating period of "
                f"{2 * np.pi / slope:.0f} m/s "
                "on the longest baseline, so the peak may be a grating lobe. Lower 'max_along_track_velocity'."
            )
        shift = np.ptp((late - model)[len(speeds) // 2]) / max(slope, 1e-12)
        if parameters.steering == "model" and shift > _DRIFT_SPEED:
            doubts["model"] = (
                f"The space-time model misses this geometry by about {shift:.0f} m/s. Set 'steering' to \"exact\"."
            )
            rows[-1]["flag"] = "the space-time model does not hold for these baselines"
    spectra = np.reshape([row["spectrum"] for row in strongest_first(rows)], (-1, len(speeds)))
    extra = {"spectrum": (("target", "speed"), spectra), "speed": ("speed", speeds)}
    labels = {"spectrum": ("dB", "MUSIC spectrum"), "speed": ("m/s", "along-track velocity")}
    estimates = note(estimates_dataset(profiles, rows, _NAMES, extra, **labels), *doubts.values())
    return marked_if_cluttered(estimates, profiles)


def _model_phases(line: _Line, speeds: NDArray) -> NDArray:
    geometry, states = line.model.geometry, line.states(speeds)
    middle, third = (
        len(geometry.time) // 2,
        np.ptp(geometry.time) / (len(geometry.time) - 1) * (len(geometry.time) // 3),
    )
    centres = (geometry.receiver[:, middle] - geometry.transmitter[middle]) / 2
    relative = geometry.station_velocities[0] - geometry.vector(
        *states[:, ALONG_VELOCITY : ALONG_VELOCITY + 2].T
    )
    return -line.model.wavenumber * third * relative @ centres.T / line.model.rates(states[0])[0][0]


def _exact_phases(line: _Line, speeds: NDArray) -> tuple[NDArray, NDArray]:
    """The mean phase (speed, channel) of each dechirped segment. It is so smooth that three speeds give all."""
    nodes = speeds[[0, len(speeds) // 2, -1]]
    ranges = line.model.ranges(line.states(nodes))[0].reshape(3, *line.signal.shape)
    length, spare = divmod(ranges.shape[-1], 3)
    thirds = ranges[..., spare // 2 : spare // 2 + 3 * length].reshape(3, -1, 3, length).mean(axis=-1)
    phases = -line.model.wavenumber * np.diff(thirds - thirds[:, :1], axis=-1)
    early, late = (np.vander(speeds, 3) @ np.polyfit(nodes, phases[..., segment], 2) for segment in (0, 1))
    return early, late


@stage(lazy=True)
def matched_filter(profiles: xr.Dataset, gates: xr.Dataset, parameters: SpeedGrid) -> xr.Dataset:
    """Estimate along-track velocity as the speed whose exact azimuth filter gives the highest peak.

    It uses the first channel, as the paper's baseline does. The grid is searched coarse to fine, and the
    peak is read between its samples, in Doppler and in speed.

    Returns `estimates` on `target` (m, m/s, Hz/s).
    """
    speeds, rows = parameters.speeds(), []
    for line in _lines(profiles, gates, parameters):
        # A step of 1 / duration^2 in Doppler rate leaves an eighth of a cycle at the aperture's ends.
        steps = np.ptp(line.doppler_rates(speeds[[0, -1]])) * np.ptp(line.model.geometry.time) ** 2
        first, last, stride = 0, len(speeds) - 1, max(1, int(len(speeds) / max(steps, 1)))
        while stride:
            tried = np.arange(first, last + 1, stride)
            best = tried[_filter_peaks(line, speeds[tried]).argmax()]
            first, last, stride = (
                max(0, best - stride),
                min(len(speeds) - 1, best + stride),
                (stride > 1) * max(1, stride // 6),
            )
        around = _filter_peaks(line, speeds[best] + parameters.speed_step * np.arange(-1, 2))
        rows.append(line.row(speeds[best] + parameters.speed_step * parabolic_offset(*around)))
    return marked_if_cluttered(estimates_dataset(profiles, rows, _NAMES), profiles)


def _filter_peaks(line: _Line, speeds: NDArray) -> NDArray:
    count = line.signal.shape[1]
    filtered = line.signal[0] * phasor(
        line.model.wavenumber * line.model.ranges(line.states(speeds))[0][:, :count]
    )
    spectra = power(fft.fft(filtered, 4 * count))
    bins = spectra.argmax(axis=1)[:, None]
    offsets = parabolic_offset(*np.take_along_axis(spectra, (bins + np.arange(-1, 2)) % (4 * count), 1).T)
    return power(
        (filtered * phasor(-np.pi * (bins + offsets[:, None]) * np.arange(count) / (2 * count))).sum(
            axis=1, dtype=complex
        )
    )


@stage(lazy=True)
def frft_speed(profiles: xr.Dataset, gates: xr.Dataset, parameters: SpeedSpan) -> xr.Dataset:
    """Estimate along-track velocity from the Doppler rate that the fractional Fourier transform finds.

    It uses the first channel, and refines both the order and the peak's position between their samples.

    Returns `estimates` on `target` (m, m/s, Hz/s).
    """
    rows = []
    for line in _lines(profiles, gates, parameters):
        time = line.model.geometry.time
        speeds = np.linspace(-line.model.max_speed, min(line.model.max_speed, line.model.mirror_speed), 501)
        # The rate of the chirp that fits each history best, which the transform measures.
        ranges = line.model.ranges(line.states(speeds[::50]))[0][:, : len(time)]
        fitted = -np.polyfit(time, (ranges - ranges[:, :1]).T, 2)[0] * line.model.wavenumber / np.pi
        rates = np.polyval(np.polyfit(speeds[::50], fitted, 2), speeds)
        rate = find_chirp(line.signal[0], (len(time) - 1) / np.ptp(time), (rates.min(), rates.max()))[1]
        rows.append(line.row(np.interp(rate, rates, speeds)))
    return marked_if_cluttered(estimates_dataset(profiles, rows, _NAMES), profiles)
