"""CLEAN as published: take the strongest mover, estimate it, subtract it, and repeat. Nothing is refitted.

Zhou, Zhao and Yang, doi:10.11999/JEIT150679. The paper is given the number of movers; the rules that end the
search are ours.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.detect.candidates import SIDELOBE_MARGIN
from sarflow.stages.detect.hough import MAX_LINES, HoughWalk, Line, find_lines
from sarflow.stages.detect.limits import StripLimits
from sarflow.stages.detect.strips import Finding, Findings, RangeStrip, search_in_strips
from sarflow.stages.estimate.gmti.clean import LEFTOVER_SHARE
from sarflow.stages.estimate.greedy import Passes, run_passes, with_state
from sarflow.stages.estimate.published.cubic_phase import NAMES, on_all_channels
from sarflow.stages.estimate.published.lpft import Lpft, lpft_target
from sarflow.stages.estimate.rows import clean_estimates, marked_if_cluttered
from sarflow.stages.kernels.signal import power
from sarflow.stages.migrate.walk import read_gate
from sarflow.stages.model.clutter_spectrum import MOST_ON_GROUND, ClutterSpectrum
from sarflow.stages.model.likelihood import MAX_SNR
from sarflow.stages.model.profiles import Channel, Profiles
from sarflow.stages.quantities import Decibels

_SPARE_LINES = 3  # tried beyond one for each target's leftovers, when the strongest line holds nothing new
_LEFTOVER_DRIFT = 4.0  # cycles of phase over the aperture, within which an echo is in step with a target


class PlainClean(StripLimits, Lpft):
    """The search for each mover, and when CLEAN stops."""

    max_targets: int = Field(100, ge=1, le=10_000)
    """Most points to find."""
    dynamic_range_db: Decibels = Field(35.0, gt=0, le=200)
    """Points this far below the strongest are not sought (dB): no model of a pulse is better than that."""


@dataclass(frozen=True)
class _Component:
    """One point that a pass found."""

    row: dict[str, Any]  # for `estimates_dataset`
    energy: float


class _State(NamedTuple):
    found: list[_Component]
    residual: Profiles
    energy: list[float]  # of the residual, before the first pass and after each

    def less(self, component: _Component, source: Channel, strip: RangeStrip) -> "_State":
        history, pattern = component.row["range_history"], _pattern(source, component.row)
        residual = self.residual.without(history, self.residual.amplitudes(history, pattern), pattern)
        return _State([*self.found, component], residual, [*self.energy, strip.energy(residual)])


@stage(lazy=True)
def plain_clean(profiles: xr.Dataset, parameters: PlainClean, tasks: Tasks = IN_PLACE) -> xr.Dataset:
    """Find points one at a time by the Hough transform and the LPFT, and subtract each before the next.

    A pass estimates the cubic range R(t) of the strongest line as `lpft` does, and takes
    A h(range - R(t)) exp(-j 4 pi R(t) / wavelength) from the profiles, with A the focused peak. It passes over
    a line that holds only what an earlier subtraction left. CLEAN ends when no line passes the detection
    threshold. Each pass is kept as `pass-N`, and a rerun goes on from the last that was kept. A wide swath
    is cut into strips of range, each a task with its own passes.

    Returns `estimates` on `target` (m, m/s, m/s^2; radial is positive toward the radar), with still points
    marked `still`, and `residual_energy` (dB) after each `clean_pass`.
    """
    found, energies = search_in_strips(_clean_strip, profiles, parameters, tasks)
    estimates = clean_estimates(
        profiles, [each.detail for each in found], energies, parameters.max_targets, NAMES
    )
    return marked_if_cluttered(estimates, profiles)


def _clean_strip(profiles: xr.Dataset, strip: RangeStrip, parameters: PlainClean, tasks: Tasks) -> Findings:
    source = Channel.of(profiles)
    parameters = parameters.model_copy(update={"false_alarm_rate": parameters.false_alarm_rate * strip.share})
    most = parameters.max_targets
    if ClutterSpectrum.of(profiles).ratio > 1:
        most = min(most, MOST_ON_GROUND)

    def advance(state: _State) -> _State | None:
        if len(state.found) >= most or not state.residual.live.any():
            return None
        component = _next_component(source, state.residual, state.found, strip, parameters)
        return None if component is None else state.less(component, source, strip)

    whole = Profiles.of(profiles)
    passes = Passes(
        tasks,
        partial(_pass_dataset, profiles),
        lambda state, kept: state.less(_recalled(kept), source, strip),
    )
    found, residual, energy = run_passes(_State([], whole, [strip.energy(whole)]), advance, passes)
    # Movers that were still in the echo lifted the floor under the first ones.
    noise = max(residual.noise_power, _strongest(found, strip) / MAX_SNR)
    for each in found:
        each.row["snr_db"] = 10 * np.log10(each.energy / noise)
    return Findings([Finding(each.row["slant_range"], each.energy, each.row) for each in found], energy)


def _strongest(found: list[_Component], strip: RangeStrip) -> float:
    return max([strip.strongest, *(each.energy for each in found)])


def _next_component(
    source: Channel, residual: Profiles, found: list[_Component], strip: RangeStrip, parameters: PlainClean
) -> _Component | None:
    """The point on the strongest line that holds a new one."""
    floor = _strongest(found, strip) * 10 ** (-parameters.dynamic_range_db / 10)
    channel = replace(source, samples=residual.samples[: len(source.time), :: residual.oversampling])
    for first, last in ((0, 1), (1, min(1 + _SPARE_LINES + len(found), MAX_LINES))):
        search = HoughWalk(max_radial_velocity=parameters.max_radial_velocity, max_lines=last)
        lines = find_lines(channel, search, strip)
        for line in lines[first:]:
            component = _focus_line(line, channel, residual, parameters)
            if component is None or component.energy <= floor:
                continue
            if not _is_leftover(component, found, source, residual):
                return component
        if not lines:
            break
    return None


def _focus_line(
    line: Line, channel: Channel, residual: Profiles, parameters: PlainClean
) -> _Component | None:
    row = lpft_target(channel, read_gate(channel, line), parameters)
    if row is None:
        return None
    row["range_history"] = on_all_channels(channel, row)
    gains = residual.gains(row["range_history"], _pattern(channel, row))
    focused = (gains * residual.read(row["range_history"])[0]).sum()
    return _Component(row, float(power(focused) / (gains**2).sum()))


def _pattern(source: Channel, row: dict[str, Any]) -> NDArray | float:
    """The antenna's gain on each row of the profiles, as far as the target's motion is known."""
    geometry, point = source.geometry, source.ground_point(row["slant_range"])
    if geometry.antenna_length is None or np.isnan(point).any():
        return 1.0
    along = np.nan_to_num(row.get("along_track_velocity", 0.0))
    track = point + np.outer(along * source.time, geometry.along)
    return geometry.gain(track, source.wavelength).ravel()


def _is_leftover(component: _Component, found: list[_Component], source: Channel, profiles: Profiles) -> bool:
    """Whether an error in a stronger point's model explains the component.

    Such an error leaves echoes under the point's own range response, nearly in step with its phase.
    """
    for parent in found:
        gap = (component.row["range_history"] - parent.row["range_history"])[0]
        # A Doppler shift of one PRF does not show in the phase.
        drift = np.ptp(np.unwrap(profiles.wavenumber * gap)) / (2 * np.pi)
        level = SIDELOBE_MARGIN * profiles.sidelobe_level(np.abs(gap).min())
        if drift < _LEFTOVER_DRIFT and component.energy < min(LEFTOVER_SHARE, level) * parent.energy:
            return True
    return False


def _pass_dataset(profiles: xr.Dataset, state: _State) -> xr.Dataset:
    """The residual as range profiles, with the point that this pass took from it."""
    row = state.found[-1].row | {"energy": state.found[-1].energy}
    variables: dict[str, tuple] = {name: ((), row.get(name, np.nan)) for name in (*NAMES, "still", "energy")}
    variables["range_history"] = (("clean_channel", "pulse"), row["range_history"])
    return with_state(state.residual.to_dataset(profiles), variables).assign_attrs(clean_flag=row["flag"])


def _recalled(kept: xr.Dataset) -> _Component:
    row = {name: kept[f"clean_{name}"].values[()] for name in (*NAMES, "still", "range_history")}
    return _Component(row | {"flag": kept.attrs["clean_flag"]}, float(kept["clean_energy"].values))
