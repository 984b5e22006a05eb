"""Range cell migration correction (RCMC) along each estimated range history, and the gates that imaging takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.point_response import sidelobe_envelope
from sarflow.stages.kernels.signal import phasor, power, row_blocks
from sarflow.stages.labels import LINE_LABELS, label, note
from sarflow.stages.model.gates import Response, pulse_blocks
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.model.profiles import Profiles, require_profiles
from sarflow.stages.model.targets import CHIP_NULLS, PATCH_CELLS, Target, place_targets

_TAP_GATES = 8  # that an interpolator reads on each side
_WINDOW_CELLS = 4  # over which a weighting of the band spreads a point
_CHIP_TILT = 32  # wavelengths: the most range that a chip's cross-range adds, at the ends of the aperture
_SIDELOBE_GATES = 1024
_GATES_AT_ONCE = 16
_HELD_SAMPLES = 2**22  # of straightened gates, by one task or between the tasks and the result
_FEWEST_LOTS = 8  # of targets, so that a few targets still spread over workers


@stage(lazy=True)
def straighten_targets(profiles: xr.Dataset, estimates: xr.Dataset, tasks: Tasks = IN_PLACE) -> xr.Dataset:
    """Read the profiles along each target's estimated range history, so that it stays in one gate.

    echo(range) = profile(track + range - reference_range) exp(-j 4 pi carrier_frequency reference_range / c),
    so a target at range R has the phase -4 pi carrier_frequency R / c. `track` is `range_history` where the
    estimates have it, and else follows the estimated motion. Each task reads only one target's gates.

    Returns the first channel's `echo` on (line, pulse, range), where `range` (m) is the offset from `track`
    (line, pulse; m) and spans each target's points, chip and patch. Of several channels, `channel_echo` holds
    all, along the same track. `line_target` names each line's target; the rest is as from `correct_walk`.
    """
    require_profiles(profiles)
    geometry = Geometry.of(profiles)
    targets: list[Target] = []
    notes = ["No gates are straightened: the estimates have no 'slant_range'."]
    if "slant_range" in estimates.variables:
        targets, notes = place_targets(profiles, estimates)
    response = Response.of(profiles, _SIDELOBE_GATES)
    reach = max((_reach(profiles, target) for target in targets), default=0.0)
    half = int(np.ceil(reach / response.spacing)) + _TAP_GATES
    offsets = np.arange(-half, half + 1) * response.spacing

    rows = geometry.receiver.shape[:2]
    tracks = np.reshape([target.history[0] for target in targets], (len(targets), rows[1]))
    gates = np.empty((len(targets), *rows, len(offsets)), np.complex64)
    noise, levels = np.empty((2, len(targets)))
    live = np.zeros(rows, bool)
    shared = tasks.share(profiles)
    for lot in row_blocks(len(targets), max(1, 2 * _HELD_SAMPLES // (live.size * len(offsets)))):
        for line, read in enumerate(tasks.map(_straighten, tracks[lot], shared, offsets), lot.start):
            gates[line], noise[line], recorded = read
            levels[line] = power(gates[line, 0, :, half]).mean()
            live |= recorded

    slant_ranges, radial_velocities = _lines(tracks, geometry)
    migrated = xr.Dataset(
        {
            "echo": (("line", "pulse", "range"), gates[:, 0]),
            "track": (("line", "pulse"), tracks),
            "line_target": ("line", np.array([target.index for target in targets], int)),
            "slant_range": ("line", slant_ranges),
            "radial_velocity": ("line", radial_velocities),
            "noise_power": ("line", noise),
            "sidelobe_power": ("line", _sidelobe_powers(tracks, np.maximum(levels - noise, 0), response)),
            "live_pulse": ("pulse", live[0]),
        },
        {"line": np.arange(len(targets)), "slow_time": ("pulse", geometry.time), "range": offsets},
    )
    if "canceller" in profiles.attrs:
        migrated.attrs["canceller"] = profiles.attrs["canceller"]
    if "channel" in profiles["echo"].dims:
        migrated["channel_echo"] = ("line", "channel", "pulse", "range"), gates
        migrated["live_pulse"] = ("channel", "pulse"), live
    label(
        migrated,
        range=("m", "range from the line"),
        track=("m", "range of the line"),
        line_target=("1", "target that the line follows"),
        channel_echo=("1", "complex echo of every channel"),
        live_pulse=("1", "the pulse was recorded, and not filled with zeros"),
        **LINE_LABELS,
    )
    return note(migrated, *notes)


def _reach(profiles: xr.Dataset, target: Target) -> float:
    """How far (m) from its track a target's points, chip and patch of the scene extend in range."""
    cell = SPEED_OF_LIGHT / (2 * profiles.attrs["bandwidth"])
    wavelength = SPEED_OF_LIGHT / profiles.attrs["carrier_frequency"]
    points = np.abs(target.scatterers - target.history).max()
    corner = (np.abs(target.ground_sight) @ target.half_patch(profiles)).max()
    # Points that the aperture cannot place may give any patch. Imaging then reads the profiles instead.
    corner = min(corner, 2 * (points + PATCH_CELLS * cell))
    chip = CHIP_NULLS * cell + _CHIP_TILT * wavelength
    channels = np.abs(target.history - target.history[0]).max()
    return float(max(points, chip, corner + _WINDOW_CELLS * cell) + channels + cell)


def _straighten(track: NDArray, profiles: xr.Dataset, offsets: NDArray) -> tuple[NDArray, float, NDArray]:
    """The gates (channel, pulse, offset) about a track, their noise power, and which pulses were recorded."""
    channels = profiles.sizes.get("channel", 1)
    gates = np.empty((channels, len(track), len(offsets)), np.complex64)
    recorded = np.empty(gates.shape[:2], bool)
    noise = []
    for pulses, block, live in pulse_blocks(profiles, track + offsets[[0, -1], None]):
        data = Profiles.of(block)
        for some in row_blocks(len(offsets), _GATES_AT_ONCE):
            ranges = np.tile(track[pulses], channels) + offsets[some, None]
            values = data.read(ranges)[0] * phasor(data.wavenumber * (float(block["range"][0]) - ranges))
            gates[:, pulses, some] = values.T.reshape(channels, -1, len(ranges))
        recorded[:, pulses] = live
        if live.any():
            noise.append(data.noise_power)
    return gates, float(np.mean(noise or 0.0)), recorded


def _lines(tracks: NDArray, geometry: Geometry) -> tuple[NDArray, NDArray]:
    """Each track's range and radial velocity at slow time 0, beyond the scene centre's own migration."""
    if not len(tracks):
        return np.empty(0), np.empty(0)
    migration = geometry.history(geometry.centre)[0] - geometry.slant_range(geometry.centre)
    terms = polynomial.polyfit(geometry.time, (tracks - migration).T, deg=3)
    return terms[0], -terms[1]


def _sidelobe_powers(tracks: NDArray, levels: NDArray, response: Response) -> NDArray:
    """The power that the earlier lines, of these powers, can put on each: the median over its pulses."""
    envelope = np.sqrt(sidelobe_envelope(response.spectrum.tobytes()))
    envelope = np.append(envelope, 0)
    powers = np.zeros(len(tracks))
    for line, track in enumerate(tracks):
        lags = np.abs(response.lags(tracks[:line] - track)).astype(int)
        powers[line] = np.median(np.sqrt(levels[:line]) @ envelope.take(lags, mode="clip")) ** 2
    return powers


@dataclass(frozen=True)
class TargetGates:
    """Where imaging finds each target's samples: in its straightened gates, or else in the profiles."""

    profiles: xr.Dataset
    migrated: xr.Dataset
    lines: dict[int, int]  # by the target's index

    @classmethod
    def of(
        cls, profiles: xr.Dataset, migrated: xr.Dataset | None, targets: Sequence[Target]
    ) -> "TargetGates":
        """Lines that follow no target, as those of `correct_walk`, are passed over."""
        if migrated is None or "line_target" not in migrated.variables:
            return cls(profiles, xr.Dataset(), {})
        tracks = migrated["track"].values
        named = {index: line for line, index in enumerate(migrated["line_target"].values.tolist())}
        lines = {
            target.index: named[target.index]
            for target in targets
            if target.index in named and np.array_equal(tracks[named[target.index]], target.history[0])
        }
        return cls(profiles, migrated, lines)

    def lots(self, count: int) -> list[slice]:
        """Runs of so many targets, one for each task. The store keeps neighbouring lines in one chunk."""
        length = -(-count // _FEWEST_LOTS)
        if self.lines:
            length = min(length, _HELD_SAMPLES // self._echo[0].size)
        return row_blocks(count, max(1, length))

    def read(self, targets: Sequence[Target]) -> "TargetGates":
        """With the lines of these targets alone, in memory."""
        held = [target.index for target in targets if target.index in self.lines]
        if not held:
            return self
        part = self.migrated[[self._echo.name, "track", "live_pulse"]]
        part = part.isel(line=[self.lines[index] for index in held]).compute()
        return TargetGates(self.profiles, part, {index: line for line, index in enumerate(held)})

    def around(self, target: Target, ranges: NDArray, *, weighed: bool = False) -> xr.Dataset:
        """Profiles that hold these ranges (..., pulse; m) of a target; `weighed` if the band is to be."""
        if target.index not in self.lines:
            return self.profiles
        offsets = self.migrated["range"].values
        track = target.history[0]
        margin = _TAP_GATES * (offsets[1] - offsets[0])
        if weighed:
            margin += _WINDOW_CELLS * SPEED_OF_LIGHT / (2 * self.profiles.attrs["bandwidth"])
        if np.abs(ranges - track).max() + margin > offsets[-1]:
            return self.profiles
        response = Response.of(self.profiles, len(offsets)).over(len(offsets))
        frequency = fft.fftfreq(len(response.spectrum), 2 * response.spacing / SPEED_OF_LIGHT)
        wavenumber = 4 * np.pi * self.profiles.attrs["carrier_frequency"] / SPEED_OF_LIGHT
        echo = self._echo.variable[self.lines[target.index]]
        straight = self.profiles.drop_dims(["range", "range_frequency"]).assign(
            echo=(echo.dims, echo.values * phasor(wavenumber * track)[:, None]),
            reference_range=("pulse", track),
            coverage=("range", np.ones(len(offsets))),
            response=("range_frequency", fft.fftshift(response.spectrum)),
            live_pulse=self.migrated["live_pulse"].variable,
        )
        straight.attrs = self.profiles.attrs | {"periodic": 0}
        return straight.assign_coords(range=offsets, range_frequency=fft.fftshift(frequency))

    @property
    def _echo(self) -> xr.DataArray:
        return self.migrated["channel_echo" if "channel_echo" in self.migrated.variables else "echo"]
