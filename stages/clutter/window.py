"""The part of an echo that the clutter's frame and the channels' mismatch are learnt from."""

import xarray as xr

from sarflow.stages.model.clutter_spectrum import ClutterSpectrum
from sarflow.stages.model.gates import range_gates
from sarflow.stages.model.profiles import Profiles, require_profiles

_MOST_PULSES = 2048
_MOST_SAMPLES = 2**21


def middle_window(profiles: xr.Dataset) -> tuple[xr.Dataset, ClutterSpectrum]:
    """The pulses about slow time 0 and the gates in the middle of the swath, in memory, with their spectrum."""
    require_profiles(profiles)
    if profiles.sizes["pulse"] > _MOST_PULSES and "slow_time" in profiles.variables:
        zero = int(abs(profiles.variables["slow_time"].values).argmin())
        first = min(max(0, zero - _MOST_PULSES // 2), profiles.sizes["pulse"] - _MOST_PULSES)
        profiles = profiles.isel(pulse=slice(first, first + _MOST_PULSES))
    count = profiles.sizes["range"]
    gates = _MOST_SAMPLES * count // profiles.variables["echo"].size
    window = (
        profiles.compute()
        if gates >= count
        else range_gates(profiles, (count - gates) // 2, (count + gates) // 2)
    )
    return window, ClutterSpectrum.of(window, Profiles.of(window))
