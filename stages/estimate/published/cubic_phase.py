"""What the LPFT and the FrFT share: from a phase polynomial in a gate to a detected target and its row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.detect.hough import Line
from sarflow.stages.detect.limits import SearchLimits
from sarflow.stages.echo import axis_step
from sarflow.stages.estimate.rows import marked_if_cluttered
from sarflow.stages.estimates import estimates_dataset
from sarflow.stages.kernels.detection import explained_at_rest, gamma_threshold, noise_floor
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.migrate.walk import Gate
from sarflow.stages.model.profiles import Channel

NAMES = ("slant_range", "radial_velocity", "along_track_velocity", "radial_acceleration")
_PEAKS_PER_CELL = 30  # a continuous search meets more noise peaks than it has resolution cells
_STILL_LOSS = 0.01  # share of the peak power that a still point's history may miss without noise
_MOST_STRAY = 0.75  # resolution cells; beyond it the walk no longer fits one straight line
_LEAST_NOISE = 1e-14  # of the signal's power: the rounding of single precision


@dataclass(frozen=True)
class Focus:
    """A target that a phase polynomial focuses. Values hold at slow time 0."""

    slant_range: float
    radial_velocity: float  # from the walk, not from the phase
    history: NDArray  # (pulse,)
    stray: float  # how far the history wanders from the gate, in resolution cells
    snr: float
    still: bool
    ground_share: float  # of a motion across track, the part that is radial
    obstacle: str  # why the geometry allows no inversion, if so
    still_offset: float | None = None  # where along track a still point would give the same echo


def without_walk(profiles: Channel, gate: Gate) -> tuple[NDArray, float]:
    """The gate's signal less the Doppler shift of its walk, and that walk's range rate (m/s).

    The walk is not ambiguous, so this picks the right multiple of the PRF.
    """
    range_rate = float(polynomial.polyfit(profiles.time, gate.track, 1)[1])
    return gate.signal * phasor(4 * np.pi / profiles.wavelength * range_rate * profiles.time), range_rate


def quadratic_span(profiles: Channel, line: Line, limits: SearchLimits, acceleration: float) -> NDArray:
    """The least and greatest coefficient of t^2 in the range (m/s^2) of a target on this line."""
    geometry, point = profiles.geometry, profiles.ground_point(line.slant_range)
    point = geometry.centre if np.isnan(point).any() else point
    along = limits.max_along_track_velocity * np.linspace(-1, 1, 33)
    across = line.radial_velocity / (geometry.sight(point) @ geometry.across)
    curvatures = geometry.curvature(point, geometry.vector(along, np.full_like(along, across)))
    return np.array([curvatures.min() - acceleration, curvatures.max() + acceleration]) / 2


def focus(profiles: Channel, gate: Gate, terms: NDArray, shapes: float, limits: SearchLimits) -> Focus | None:
    """The target whose range has these coefficients of t, t^2, ..., or None if noise can explain its peak.

    `shapes` counts the distinct curves that were tried at each range and Doppler frequency.
    """
    time, line, count = profiles.time, gate.line, len(profiles.time)
    wavenumber = 4 * np.pi / profiles.wavelength
    migration = polynomial.polyval(time, [0, *terms])
    deramped = gate.signal * np.exp(1j * wavenumber * migration)
    peak = power(deramped.sum()) / count
    if peak <= count * line.sidelobe_power:
        return None
    # Clutter can lift the floor in this gate above that of the whole swath.
    window = np.hanning(count)
    floor = float(noise_floor(power(fft.fft(deramped * window)))) / (window @ window)
    noise = max(line.noise_power, floor, _LEAST_NOISE * peak / count)
    speeds = max(4 * limits.max_radial_velocity * np.ptp(time) / profiles.wavelength, count)
    cells = np.ptp(profiles.ranges) / profiles.resolution * speeds * shapes
    if peak < noise * gamma_threshold(1, limits.false_alarm_rate / (_PEAKS_PER_CELL * cells)):
        return None

    # The line is a chord of the curved history. The curvature carries it to slow time 0.
    slant_range, range_rate = polynomial.polyfit(time, gate.track - terms[1] * time**2, 1)
    history, snr = slant_range + migration, float(peak / noise)
    stray = float(np.ptp(history - gate.track)) / profiles.resolution
    geometry, point = profiles.geometry, profiles.ground_point(slant_range)
    if np.isnan(point).any():
        obstacle = "the target is nearer than the ground, so only its radial velocity is known"
        return Focus(slant_range, line.radial_velocity, history, stray, snr, False, np.nan, obstacle)
    offsets = geometry.stations - point
    closing = -((offsets * geometry.station_velocities).sum(axis=1) / np.linalg.norm(offsets, axis=1)).mean()
    at_rest = profiles.still_migration(point)

    def explains(other: NDArray) -> bool:
        missed = peak - power(gate.signal @ np.exp(1j * wavenumber * other)) / count
        return explained_at_rest(missed / noise, snr, _STILL_LOSS)

    unaliased = bool(abs(terms[0] + closing) < profiles.wavelength / (4 * axis_step(time)))
    still = unaliased and explains(at_rest)
    departure = at_rest + closing * time + slant_range - np.hypot(slant_range, geometry.speed * time)
    broadside = abs(closing) < 1e-3 * geometry.speed and np.ptp(departure) < profiles.wavelength / 16
    obstacle = "" if broadside else "the method needs a straight track and a broadside look; use 'refined'"
    share = float(geometry.sight(point) @ geometry.across)
    offset = None
    if broadside and not still and abs(terms[0]) < geometry.speed:
        ahead = -terms[0] * slant_range / geometry.speed
        beside = np.sqrt(slant_range**2 - ahead**2 + (ahead - geometry.speed * time) ** 2)
        beside -= polynomial.polyfit(time, beside - history, 1)[1] * time
        offset = ahead if explains(beside) else None
    return Focus(slant_range, -range_rate - closing, history, stray, snr, still, share, obstacle, offset)


def target_row(found: Focus, limits: SearchLimits, flags: list[str], **motion: float) -> dict[str, Any]:
    """A row for `estimates_dataset`, flagged where a value lies past its limit."""
    motion["radial_velocity"] = found.radial_velocity
    beyond = [
        f"{name} is past max_{name}, so the search may have missed the peak"
        for name, value in motion.items()
        if abs(value) > getattr(limits, f"max_{name}")
    ]
    if found.stray > _MOST_STRAY:
        flags = [*flags, "its range curves out of the gate, which spoils the estimates; use 'refined'"]
    if found.still_offset is not None:
        flags = [*flags, f"a still point {found.still_offset:.0f} m along track would give the same echo"]
    return motion | {
        "slant_range": found.slant_range,
        "snr_db": 10 * np.log10(found.snr),
        "still": found.still,
        "flag": "; ".join(flags + beyond),
        "range_history": found.history,
    }


def line_estimates(profiles: xr.Dataset, source: Channel, rows: list[dict[str, Any] | None]) -> xr.Dataset:
    """The estimates of the lines that held a target. Further channels get the first's range history."""
    targets: list[dict[str, Any]] = []
    for row in sorted(filter(None, rows), key=lambda each: -each["snr_db"]):
        if not any(_coincide(source, row["range_history"] - each["range_history"]) for each in targets):
            targets.append(row)
    for row in targets:
        row["range_history"] = on_all_channels(source, row)
    return marked_if_cluttered(estimates_dataset(profiles, targets, NAMES), profiles)


def on_all_channels(source: Channel, row: dict[str, Any]) -> NDArray:
    """A row's range history on (channel, pulse): the channels differ as they do for a still point."""
    point = source.ground_point(row["slant_range"])
    still = source.geometry.history(source.geometry.centre if np.isnan(point).any() else point)
    return row["range_history"] + (still - still[0])


def _coincide(profiles: Channel, apart: NDArray) -> bool:
    """Whether two histories this far apart share range and walk for long, as chords of one curve do."""
    drift = np.gradient(apart, profiles.time) * np.ptp(profiles.time)
    return bool(np.mean(np.maximum(np.abs(apart), np.abs(drift)) < 2 * profiles.resolution) > 0.25)
