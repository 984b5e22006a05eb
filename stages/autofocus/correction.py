"""Taking an estimated error of phase or of the track out of range profiles, in blocks of pulses."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.contract import stage
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.labels import label, note
from sarflow.stages.model.geometry import antenna_positions, sight_lines


@stage(whole=("range", "range_frequency", "channel", "xyz", "antenna"), lazy=True)
def remove_phase_error(errors: xr.Dataset, profiles: xr.Dataset) -> xr.Dataset:
    """Multiply each pulse by exp(-j phase_error). Errors that hold a corrected `echo` are handed on as they are.

    Any `track_error` (xyz, pulse; m) is added to the positions of the antennas that move. Imaging then takes out
    the share of `phase_error` that `range_error` (m) stands for, so only the rest is taken out here.

    Returns the range profiles, with the errors.
    """
    if "echo" in errors:
        return errors.copy()
    if "phase_error" not in errors or errors["phase_error"].shape != (profiles.sizes["pulse"],):
        raise InputError("autofocus must return corrected profiles, or one `phase_error` for each pulse.")
    if "track_error" in errors:
        moving = errors["antenna_moves"].values if "antenna_moves" in errors else np.ones(2, bool)
        profiles = with_track_error(profiles, errors["track_error"].transpose("pulse", "xyz").values, moving)
    samples = profiles["echo"].values * phasor(-further_phase(errors, profiles))[:, None]
    corrected = profiles.assign(errors.data_vars).assign(echo=profiles["echo"].copy(data=samples))
    return note(corrected, *errors.attrs.get("notes", []))


def track_errors(profiles: xr.Dataset, error: NDArray, phase: NDArray) -> xr.Dataset:
    """What `remove_phase_error` takes, for this error (pulse, xyz) of the track and this further phase."""
    moving = moving_antennas(profiles)
    transmitter, receivers = antenna_positions(profiles)
    gains = range_gains(np.array(profiles.attrs["scene_centre"], float), transmitter, receivers[0], moving)
    range_error = np.vecdot(gains, error)
    variables = {
        "phase_error": ("pulse", phase - _wavenumber(profiles) * range_error),
        "range_error": ("pulse", range_error),
        "track_error": (("xyz", "pulse"), error.T),
        "antenna_moves": ("antenna", moving),
    }
    return label(
        xr.Dataset(variables),
        range_error=("m", "range that the track's error adds at the scene centre"),
        track_error=("m", "true position less the recorded one"),
        antenna_moves=("1", "whether the transmitter, and the receiver, has that error"),
    )


def further_phase(errors: xr.Dataset, profiles: xr.Dataset) -> NDArray:
    """The share of `phase_error` (rad) that no error of the track explains."""
    phase = errors["phase_error"].values
    if "track_error" in errors and "range_error" in errors:
        return phase + _wavenumber(profiles) * errors["range_error"].values
    return phase


def _wavenumber(profiles: xr.Dataset) -> float:
    return 4 * np.pi * profiles.attrs["carrier_frequency"] / SPEED_OF_LIGHT


def moving_antennas(profiles: xr.Dataset) -> NDArray:
    """Whether the transmitter moves, and whether the receiver does. One that stands has no error of its track."""
    transmitter, receivers = antenna_positions(profiles)
    return np.array([np.ptp(each, axis=0).any() for each in (transmitter, receivers[0])])


def range_gains(points: NDArray, transmitter: NDArray, receiver: NDArray, moving: NDArray) -> NDArray:
    """How the half path to points grows as the moving antennas are displaced (..., xyz)."""
    sights = np.array([sight_lines(points, each, each) for each in (transmitter, receiver)])
    return np.tensordot(moving / 2, sights, 1)


def with_track_error(profiles: xr.Dataset, error: NDArray, moving: NDArray) -> xr.Dataset:
    """With the moving antennas displaced by `error` (pulse, xyz)."""
    names = [name for name, moves in zip(("tx_position", "rx_position"), moving, strict=True) if moves]
    return profiles.assign({name: profiles[name].copy(data=profiles[name].values + error) for name in names})
