"""The `refined` estimate of ground movers: maximum likelihood on the exact range history."""

from dataclasses import dataclass, field, replace
from typing import Literal

import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.detect.strips import Findings, RangeStrip, search_in_strips
from sarflow.stages.detect.track_search import Search
from sarflow.stages.estimate.budget import dominant_causes
from sarflow.stages.estimate.gmti.calibration import calibrated, drift_note
from sarflow.stages.estimate.gmti.clean import clean, is_clutter_limited, noise_power
from sarflow.stages.estimate.gmti.describe import describe_compound, describe_points
from sarflow.stages.estimate.gmti.finder import BodyFinder, BodyLimits, strip_model
from sarflow.stages.estimate.gmti.target import Target, doubted_in_clutter
from sarflow.stages.estimate.gmti.vehicles import Compound, find_compounds, is_leftover
from sarflow.stages.estimate.rows import (
    VARIABLES,
    clean_estimates,
    stopped_by_clutter,
)
from sarflow.stages.labels import note
from sarflow.stages.model.clutter_spectrum import (
    MOST_ON_GROUND,
    ClutterSpectrum,
    clutter_note,
    is_clear_of_ground,
)
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.model.profiles import Profiles

_ASTRAY = 3.0  # a point that leaves this many times its own energy beside it lies on no target
_ROUNDS = 3  # of CLEAN, each on what the vehicles found so far leave


class MoverParameters(BodyLimits):
    motion: Literal["accelerating", "constant-velocity"] = "accelerating"
    """The motion model. Constant velocity gives a far sharper along-track velocity, if it holds."""


@stage(lazy=True)
def fit_movers(profiles: xr.Dataset, parameters: MoverParameters, tasks: Tasks = IN_PLACE) -> xr.Dataset:
    """Find every target above the detection threshold, and fit its motion by maximum likelihood.

    A point is at p + v t + a t^2 / 2 on the ground, with a across track. Its signal is
    A h(range - R(t)) exp(-j 4 pi R(t) / wavelength) for the exact half path R. The points of a vehicle share v
    and a. A target is placed along track if an antenna pattern or a second channel shows where it is, and is else
    taken to be abreast of `scene_centre` at t = 0. Still points correct the track.
    A wide swath is cut into strips of range, and a pass of several beams into segments.
    Each is a task that reads its own gates and keeps its own passes.

    Returns `estimates` on `target` (m, m/s, m/s^2; radial is positive toward the radar). `<name>_std` is the error
    that the echo shows, widened by any `misfit`; `<name>_systematic` is that of the tolerances. `residual_energy`
    (dB) is what is left after each `clean_pass`. With a vehicle, the points lie on `scatterer`, as in `fit_ships`.
    """
    found, summaries = search_in_strips(
        _search_strip, profiles, parameters, tasks, extent=parameters.max_length, along_track=True
    )
    energies, drifts, ratios, stopped = zip(*summaries, strict=True)
    rows = [each.detail for each in found]
    estimates = clean_estimates(profiles, rows, energies, parameters.max_targets, VARIABLES)
    if any(stopped):
        note(estimates, stopped_by_clutter(profiles, "max_clutter_points"))
    return note(estimates, *clutter_note(profiles, max(ratios)), *drift_note(drifts), *dominant_causes(rows))


def _search_strip(
    profiles: xr.Dataset, strip: RangeStrip, parameters: MoverParameters, tasks: Tasks
) -> Findings:
    """The strip's targets, with the energy left by each pass, the track's drift, and what the clutter did."""
    data = Profiles.of(profiles)
    clutter = ClutterSpectrum.of(profiles)
    rounds = _Rounds(profiles, clutter.whitened(data), strip, parameters, tasks)
    scene = calibrated(rounds.find, Geometry.of(profiles), parameters.tolerance, fewest=1)
    found = [target.finding(row) for target, row in zip(scene.targets, scene.point_rows(), strict=True)]
    return Findings(found, (rounds.energies[0], scene.calibration.drift, clutter.ratio, rounds.stopped))


@dataclass
class _Rounds:
    """Runs of CLEAN on one strip. The first keeps its passes as `pass-N`, and a later one as `round-K.pass-N`."""

    dataset: xr.Dataset
    profiles: Profiles
    strip: RangeStrip
    limits: MoverParameters
    tasks: Tasks
    energies: list[NDArray] = field(default_factory=list)  # of each round, by pass
    stopped: bool = False  # by clutter

    def find(self, geometry: Geometry) -> list[Target]:
        limits, strip, profiles = self.limits, self.strip, self.profiles
        accelerating = limits.motion == "accelerating"
        model = strip_model(profiles, geometry, strip, limits, accelerating=accelerating)
        search = Search.plan(profiles, model, limits, strip)
        compounds: list[Compound] = []
        for number in range(1, _ROUNDS + 1):
            tasks = self.tasks.part(f"round-{len(self.energies) + 1}" if self.energies else "")
            parents = [(history, each.energy) for each in compounds for history in each.histories]
            points, residual, energy = clean(
                self.dataset, profiles, search, strip, limits, tasks, parents=parents
            )
            self.energies.append(energy)
            self.stopped = is_clutter_limited(points, model, profiles, limits)
            noise = noise_power(residual, points, strip)
            finder = BodyFinder(
                profiles=residual, search=search, limits=limits, strip=strip, residual=residual
            )
            found = []
            crowded = profiles.passband is not None and len(points) >= MOST_ON_GROUND
            for target, point in describe_points(points, model, residual, noise, crowded=crowded):
                if is_leftover(target, compounds, finder):
                    residual = residual.plus(*point.subtracted(model, residual))
                else:
                    found.append((target, point))
            astray = min((each.misfit.share for each, _ in found), default=0) > _ASTRAY
            if astray and not (limits.exhaustive or profiles.passband):
                # The screening by power can send the search past an extended target.
                self.limits = limits.model_copy(update={"exhaustive": True})
                return self.find(geometry)
            seeds = found
            if crowded:  # neighbours inside the clutter's band are then ground, and no vehicle
                seeds = [each for each in found if is_clear_of_ground(profiles, each[0].history[None])]
            more = find_compounds(seeds, residual, finder) if number < _ROUNDS and limits.max_length else []
            if not more:
                break
            compounds += more
            for each in more:
                profiles = profiles.plus(each.histories, -each.weights)
            strongest = max(strip.strongest, *(each.strongest_point for each in more))
            strip = replace(strip, strongest=strongest, last_resort=False)
        targets = [target for target, _ in found]
        targets += [describe_compound(each, residual, finder, noise) for each in compounds]
        return doubted_in_clutter(targets, profiles, stopped=self.stopped)
