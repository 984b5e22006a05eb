"""Vehicles and fading points, which CLEAN first takes for several points, or for one that fits badly.

Each such cluster is explained in three ways: as the separate points, as one point whose complex amplitude varies,
and as one rigid body. The explanation that leaves least, after a price for its parameters, is kept.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from sarflow.stages.detect.strips import RangeStrip
from sarflow.stages.estimate.gmti.bodies import Fleet
from sarflow.stages.estimate.gmti.calibration import BEAM_SPREADS, moves_radially
from sarflow.stages.estimate.gmti.clean import LEFTOVER_SHARE
from sarflow.stages.estimate.gmti.finder import ANCHOR_SHARE, BodyFinder, worth
from sarflow.stages.estimate.gmti.points import Points
from sarflow.stages.estimate.gmti.target import Target
from sarflow.stages.estimate.misfit import EXTENDED, FADING
from sarflow.stages.kernels.detection import explained_at_rest
from sarflow.stages.kernels.signal import power
from sarflow.stages.model.motion import ALONG, QUANTITIES, Movers
from sarflow.stages.model.profiles import Profiles

_ENVELOPE_TERMS = (4, 8, 16, 32)
_SLOW_TERMS = 8  # an envelope of so few terms spans about two Doppler cells: no body could be resolved in it
_TERMS_PER_POINT = 8  # of an envelope, that cost as much as a point of a body
_HELD_ERROR = 0.1  # of the fastest speed searched
_BRIGHTER_DB = 15.0
_SIDELOBE_SHARE = 0.03  # of the least energy of the strongest point; a two-way sidelobe is 26 dB down
_DOMINANT_SHARE = 0.01  # a point that leaves less than this outshines whatever else its vehicle has
_STEADY_MODULUS = 0.25  # of an envelope's departure from its mean, that may lie in its modulus
_GROUND_PHASE = 0.02  # rad^2: real scatterers at rest depart from a still history by less
_LEAST_DEPTH = 0.05  # range cells
_RESOLVED_SHARE = 0.8


@dataclass(frozen=True, kw_only=True)
class Compound:
    """A target that is more than a steady point, and all that is subtracted for it."""

    histories: NDArray  # (point, row)
    weights: NDArray  # (point, row), complex
    energy: float
    state: NDArray  # of its anchor
    ambiguous: bool
    body: Fleet | None = None  # None for a point that fades

    @property
    def strongest_point(self) -> float:
        """Its strongest point's energy. Points that nearly cancel each other count for what they explain."""
        return min(self.energy, float(power(self.weights).sum(axis=1).max()))


def find_compounds(
    found: list[tuple[Target, Points]], residual: Profiles, finder: BodyFinder
) -> list[Compound]:
    """The vehicles and fading points among these points, each given with what is subtracted for it."""
    model, compounds = finder.search.model, []
    waiting = sorted(found, key=lambda each: -each[0].energy)
    while waiting:
        seed = waiting[0][0]
        near = [_is_part(each, seed, finder) for each, _ in waiting[1:]]
        members = [waiting[0], *(each for each, close in zip(waiting[1:], near, strict=True) if close)]
        waiting = [each for each, close in zip(waiting[1:], near, strict=True) if not close]
        extended = seed.misfit.cause in (FADING, EXTENDED) and seed.misfit.share > _DOMINANT_SHARE
        if len(members) == 1 and not extended:
            continue
        if _is_anothers(seed, finder.strip) or _is_ground(seed):
            continue
        points = Points.join([point for _, point in members])
        cluster = residual.plus(*points.subtracted(model, residual))
        on_cluster = replace(finder, profiles=cluster, residual=cluster)
        if cluster.passband and not on_cluster.is_isolated(model.steadied(seed.state)):
            continue
        compound = _best_compound(seed, points, on_cluster)
        if compound:
            compounds.append(compound)
            residual = cluster.plus(compound.histories, -compound.weights)
    return compounds


def _is_ground(seed: Target) -> bool:
    """Whether the point is all but at rest within the beam. Its neighbours are then the scene, and no vehicle."""
    place, _, phase_error = seed.at_rest
    in_beam = seed.in_doppler_band and abs(place[ALONG]) < BEAM_SPREADS * seed.model.offset_spread
    return (
        in_beam
        and explained_at_rest(phase_error * seed.snr, seed.snr, _GROUND_PHASE)
        and not moves_radially(seed)
    )


def is_short(body: Fleet, length: float) -> bool:
    """Whether its brighter points lie within this length. Clutter would fill all that was searched."""
    places = body.states[body.energy > ANCHOR_SHARE * body.energy.max(), :2]
    return len(body.states) > 1 and bool(np.linalg.norm(places[:, None] - places, axis=-1).max() <= length)


def _depth(body: Fleet) -> float:
    """The rms spread (m) of its points in range."""
    ranges = body.model.frames.rates(body.states)[0][:, 0]
    return float(np.sqrt(np.cov(ranges, aweights=body.energy, ddof=0)))


def could_be_fading(body: Fleet, resolution: float) -> bool:
    """Whether its points lie at one range, and so close that they may only mimic a varying amplitude."""
    return _depth(body) <= _LEAST_DEPTH * resolution and not _is_resolved(body)


def _is_resolved(body: Fleet) -> bool:
    return bool((body.own_energy > _RESOLVED_SHARE * body.energy).all())


def _is_anothers(seed: Target, strip: RangeStrip) -> bool:
    """Whether the point lies far out in a strip's margin, or at the edge or in the sidelobes of a segment's beam."""
    near, far = (np.add(strip.owned, strip.searched) / 2).tolist()
    if not near < seed.slant_range < far:
        return True
    if strip.segment is None:
        return False
    start, end = strip.segment.owned
    return not start <= seed.crossing < end or seed.energy < _SIDELOBE_SHARE * strip.strongest


def _is_part(target: Target, seed: Target, finder: BodyFinder) -> bool:
    """Whether a point may belong to the seed's cluster. Weak points that fit badly may have any motion."""
    distance = finder.profiles.distance(target.slant_range, seed.slant_range)
    debris = bool(target.misfit.cause) and target.energy < LEFTOVER_SHARE * seed.energy
    return is_near(seed.state, target.history, finder) or (
        debris and bool(distance < finder.limits.max_length)
    )


def is_near(state: NDArray, history: NDArray, finder: BodyFinder) -> bool:
    """Whether a history stays, in range and in Doppler, within a vehicle's length of this state's."""
    search, length = finder.search, finder.limits.max_length
    time = search.model.geometry.time
    [own], [slopes] = search.model.ranges(search.model.steadied(state)[None])
    middle = len(time) // 2
    if finder.profiles.distance(own[middle], history[middle]) > length:
        return False
    gaps = np.column_stack([history - own, slopes[:, ALONG]])[: len(time)]
    _, (rate, rate_per_metre), (curvature, _) = np.polynomial.polynomial.polyfit(time - time[middle], gaps, 2)
    # A part may have been fitted at another Doppler ambiguity.
    rate = (rate + search.blind_speed / 2) % search.blind_speed - search.blind_speed / 2
    return bool(max(abs(rate), abs(curvature) * np.ptp(time)) < length * abs(rate_per_metre))


def is_leftover(target: Target, compounds: list[Compound], finder: BodyFinder) -> bool:
    """Whether a point is only what the model of one of these missed."""
    return any(
        target.energy < LEFTOVER_SHARE * each.energy and is_near(each.state, target.history, finder)
        for each in compounds
    )


def _best_compound(seed: Target, points: Points, finder: BodyFinder) -> Compound | None:
    """What explains the cluster in the finder's profiles better than these points do, if anything."""
    model, cluster = finder.search.model, finder.profiles
    # A body's size along track scales with its speed past the radar, which must not wander while it grows.
    finder = replace(
        finder, search=replace(finder.search, model=replace(model, held_speed=model.accelerating))
    )
    single = finder.empty.adding(0, model.steadied(seed.state)[None]).fitted(cluster, seed.noise)
    price = finder.least(single)
    apart = cluster.explained(*points.histories(model))[1] - 2 * len(points) * price
    fading, terms = _fading(cluster, model, single.frame(0), price, seed.ambiguous)
    left = cluster.plus(fading.histories, -fading.weights)
    in_one_cell = not len(finder.chip(left, fading.state).peaks(price))
    if in_one_cell:
        # The envelope explains it all, so only a body of a few points could be the better reading.
        few = min(finder.limits.max_scatterers, terms // 2)
        finder = replace(finder, limits=finder.limits.model_copy(update={"max_scatterers": few}))
    if not in_one_cell or (terms > _SLOW_TERMS and not _is_phase_alone(fading, model, cluster)):
        body, ambiguous = _body(seed, single, finder)
        if body.result:
            other = _fading(cluster, model, body.frame(0), price, ambiguous)
            fading, terms = max(
                (fading, terms), other, key=lambda each: _fading_worth(each[0], each[1], price)
            )
            # An envelope can mimic any body that lies in one range cell, and a body of close points any envelope.
            margin = price if _depth(body) > _LEAST_DEPTH * cluster.resolution else np.inf
            if _is_resolved(body):
                margin = -2 * terms * seed.noise
            better = body.score > fading.energy + margin and worth(body, price) > apart
            if better and is_short(body, finder.limits.max_length):
                result = body.result
                weights = result.amplitudes[:, None] * result.gains
                return Compound(
                    histories=result.histories,
                    weights=weights,
                    energy=body.score,
                    state=body.frame(0),
                    ambiguous=ambiguous,
                    body=body,
                )
    return fading if len(points) > 1 and _fading_worth(fading, terms, price) > apart else None


def _body(seed: Target, single: Fleet, finder: BodyFinder) -> tuple[Fleet, bool]:
    """`BodyFinder.whole_body`. Where the echo shows the speed, it is held only for the brighter points."""
    held, most = finder.search.model, finder.limits.max_scatterers
    if (
        not held.held_speed
        or seed.errors[QUANTITIES.index("along_track_velocity")] > _HELD_ERROR * held.max_speed
    ):
        return finder.whole_body(single)
    shallow = finder.limits.model_copy(update={"dynamic_range_db": _BRIGHTER_DB})
    body, ambiguous = replace(finder, limits=shallow).whole_body(single)
    if not len(body):
        return body, ambiguous
    free = replace(held, held_speed=False)
    finder = replace(finder, search=replace(finder.search, model=free))
    freed = Fleet(replace(body.model, frames=free), body.states).pruned(
        finder.profiles, seed.noise, finder.least(body)
    )
    return (finder.grow(freed, 0, most, wary=False) if len(freed) else freed), ambiguous


def _fading(
    profiles: Profiles, model: Movers, state: NDArray, price: float, ambiguous: bool
) -> tuple[Compound, int]:
    """The point on this track with the most worthwhile complex envelope, and the number of its terms."""
    time, history = model.geometry.time, model.ranges(state[None])[0]
    most = min(_ENVELOPE_TERMS[-1], len(time) // 2)
    polynomials = legendre.legvander(2 * (time - time[0]) / np.ptp(time) - 1, most - 1)
    gains = profiles.gains(history, model.pattern(state[None]))[0]
    basis = np.linalg.qr(np.tile(polynomials, (len(model.geometry.receiver), 1)) * gains[:, None])[0]
    amplitudes = profiles.read(history)[0][0] @ basis
    choices = []
    for terms in _ENVELOPE_TERMS:
        weights = basis[:, :terms] @ amplitudes[:terms]
        energy = float(np.vdot(weights, weights).real)
        point = Compound(
            histories=history, weights=weights[None], energy=energy, state=state, ambiguous=ambiguous
        )
        choices.append((point, terms))
    return max(choices, key=lambda each: _fading_worth(each[0], each[1], price))


def _is_phase_alone(point: Compound, model: Movers, profiles: Profiles) -> bool:
    """Whether the envelope keeps its modulus. Sway and vibration give such paired echoes, and no body does."""
    gains = np.abs(profiles.gains(point.histories, model.pattern(point.state[None]))[0])

    def departure(values: NDArray) -> float:
        return float(np.linalg.norm(values - gains * (gains @ values) / (gains @ gains)))

    return departure(np.abs(point.weights[0])) < _STEADY_MODULUS * departure(point.weights[0])


def _fading_worth(point: Compound, terms: int, price: float) -> float:
    return point.energy - price * (2 + terms / _TERMS_PER_POINT)
