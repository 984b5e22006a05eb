"""Range cell migration correction (RCMC): walk and curvature are taken out by a phase product in range frequency.

Zhou, Zhao and Yang, doi:10.11999/JEIT150679, equation 16, whose walk term must divide by c.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.detect.hough import Line
from sarflow.stages.echo import axis_step
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.labels import LINE_LABELS, label
from sarflow.stages.model.gates import gates_along
from sarflow.stages.model.profiles import Channel

_WINDOW_CELLS = np.arange(-12, 13) / 2
_MARGIN_GATES = 128  # read on each side of a line, for the tails of the interpolation
_GUARD_GATES = 16  # of zeros, so that the ends of the swath do not wrap into each other
_BLOCK_SAMPLES = 2**16


@dataclass(frozen=True)
class Gate:
    """The samples along a line: a target at range R gives exp(-j 4 pi R / wavelength)."""

    line: Line
    track: NDArray  # (pulse,): the range that was followed
    signal: NDArray  # (pulse,)


@stage(lazy=True)
def correct_walk(profiles: xr.Dataset, walk: xr.Dataset) -> xr.Dataset:
    """Straighten each line of `hough_walk` in the first channel, so that its target stays in one gate.

    The range spectrum is multiplied by exp(j 4 pi f (track - reference_range) / c), with f the frequency
    above the carrier. At broadside, track = slant_range - radial_velocity t + (speed t)^2 / (2 slant_range):
    the curvature is a still point's, since the target's own is not yet known.

    Returns `echo` on (line, pulse, range), where `range` (m) is the offset from `track` (line, pulse; m)
    and spans six resolution cells either way, and the variables of `walk` on `line`. A target at range R
    has the phase -4 pi carrier_frequency R / c, whatever the reference range was.
    """
    if not walk.variables.keys() >= Line.__dataclass_fields__.keys():
        raise InputError(
            "its second input holds no lines of range walk. Give it the output of 'hough_walk', "
            "or, for estimates, set 'stage' to \"straighten_targets\"."
        )
    source = Channel.unread(profiles)
    columns = {name: walk[name].values for name in Line.__dataclass_fields__}
    lines = [Line(*values) for values in zip(*columns.values(), strict=True)]
    offsets = _WINDOW_CELLS * source.resolution
    tracks = np.reshape([_track(source, line) for line in lines], (len(lines), len(source.time)))
    gates = np.empty((*tracks.shape, len(offsets)), np.complex64)
    first_channel = profiles.isel(channel=0, missing_dims="ignore")
    for line, track in enumerate(tracks):
        nearby = Channel.of(gates_along(first_channel, track, _MARGIN_GATES))
        gates[line] = _follow(nearby, track[None], offsets)[0]
    migrated = xr.Dataset(
        {
            "echo": (("line", "pulse", "range"), gates),
            "track": (("line", "pulse"), tracks),
        }
        | {name: ("line", values) for name, values in columns.items()},
        {"line": np.arange(len(lines)), "slow_time": ("pulse", source.time), "range": offsets},
    )
    return label(
        migrated, range=("m", "range from the line"), track=("m", "range of the line"), **LINE_LABELS
    )


def read_gate(profiles: Channel, line: Line) -> Gate:
    """The middle gate of `correct_walk` for one line."""
    track = _track(profiles, line)
    return Gate(line, track, _follow(profiles, track[None], np.zeros(1))[0, :, 0])


def _track(profiles: Channel, line: Line) -> NDArray:
    time = profiles.time
    point = profiles.ground_point(line.slant_range)
    migration = profiles.still_migration(profiles.geometry.centre)
    track = line.slant_range - line.radial_velocity * time + migration
    if np.isnan(point).any():
        return track
    # The line already holds the straight part of what differs between its range and the scene centre's.
    difference = profiles.still_migration(point) - migration
    return track + difference - polynomial.polyval(time, polynomial.polyfit(time, difference, 1))


def _follow(profiles: Channel, tracks: NDArray, offsets: NDArray) -> NDArray[np.complex64]:
    """The profiles at `offsets` from each of `tracks` (line, pulse), on (line, pulse, offset)."""
    step = axis_step(profiles.ranges)
    length = len(profiles.ranges)
    delays = tracks - profiles.reference_range - profiles.ranges[0]
    gates = np.empty((*tracks.shape, len(offsets)), np.complex64)
    if not profiles.periodic:
        overhang = max(0, -delays.min(), delays.max() - length * step) + offsets.max()
        length = fft.next_fast_len(length + int(overhang / step) + _GUARD_GATES)
    wavenumbers = 2 * np.pi * fft.fftfreq(length, step)
    to_gates = phasor(np.outer(wavenumbers, offsets))
    block = max(1, _BLOCK_SAMPLES // length)
    for first in range(0, tracks.shape[1], block):
        pulses = slice(first, first + block)
        spectra = fft.fft(profiles.samples[pulses], length, norm="forward")
        for gate, delay in zip(gates, delays, strict=True):
            gate[pulses] = (spectra * phasor(np.outer(delay[pulses], wavenumbers))) @ to_gates
    return gates * phasor(-4 * np.pi / profiles.wavelength * profiles.reference_range)[:, None]


def gates_of(migrated: xr.Dataset) -> list[Gate]:
    """The middle gate of each line that `correct_walk` returned."""
    columns = [migrated[name].values for name in Line.__dataclass_fields__]
    signals = migrated["echo"].values[..., migrated.sizes["range"] // 2]
    return [
        Gate(Line(*values), track, signal)
        for track, signal, *values in zip(migrated["track"].values, signals, *columns, strict=True)
    ]
