"""From one detection in clutter to a fitted target: its place, its Doppler fold, its points, and whether it moves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sarflow.stages.detect.strips import UNCUT
from sarflow.stages.detect.track_search import Search
from sarflow.stages.estimate.gmti.bodies import Fleet
from sarflow.stages.estimate.gmti.finder import BodyFinder, BodyLimits, describe_bodies, worth
from sarflow.stages.estimate.gmti.target import Target
from sarflow.stages.estimate.gmti.vehicles import could_be_fading, is_short
from sarflow.stages.kernels.detection import DECISIVE
from sarflow.stages.kernels.peaks import parabolic_offset
from sarflow.stages.kernels.signal import power
from sarflow.stages.model.likelihood import evaluate, fit
from sarflow.stages.model.motion import ACROSS, ACROSS_VELOCITY, ALONG, Movers, StillPoints
from sarflow.stages.model.whitened import WhitenedProfiles

_CLEAR_WALK = 3.0  # range cells of walk past which the bank itself tells two folds apart
_STEPS_PER_LOBE = 8
_MOST_STEPS = 100  # on each side
_MOST_PLACES = 3  # peaks along track that are fitted
_HOPELESS = 0.02  # of a mover's energy: a still point that starts from less is not fitted
_RIVAL_SHARE = 0.8  # of the best peak's energy


@dataclass(frozen=True)
class Fitted:
    """A point or a vehicle, and the other readings of it that fit nearly as well."""

    body: Fleet
    snr: float  # over clutter and noise
    ambiguous: bool = False  # in its Doppler fold
    rival_places: tuple[float, ...] = ()  # m along track

    @property
    def state(self) -> NDArray:
        return self.body.frame(0)

    @property
    def points(self) -> tuple[NDArray, NDArray]:
        """The histories and complex weights (point, row) that put it back into a residual."""
        result = self.body.result
        assert result is not None
        return result.histories, result.amplitudes[:, None] * result.gains


@dataclass(frozen=True)
class Vetting:
    """Fits on the gates about one target."""

    profiles: WhitenedProfiles
    model: Movers
    limits: BodyLimits

    @cached_property
    def finder(self) -> BodyFinder:
        frame, profiles = self.profiles.gates.frame, self.profiles
        search = Search(self.model, (), frame.slots, frame.interval, np.empty((0, 0), bool), 0.0)
        return BodyFinder(
            profiles=profiles, search=search, limits=self.limits, strip=UNCUT, residual=profiles
        )

    def focused_on(self, state: NDArray) -> "Vetting":
        """With the profiles scaled for a point in this state, as the search for a vehicle's points needs."""
        history, gains = self._signals(state[None])
        return replace(self, profiles=self.profiles.normalised(history[0], gains[0]))

    def snr(self, states: NDArray) -> NDArray:
        """What a point in each of these states (n, 5) explains, with no fit."""
        histories, gains = self._signals(states)
        matches = (gains * self.profiles.read(histories)[0]).sum(axis=1)
        energies = self.profiles.losses(histories, gains) * (gains**2).sum(axis=1)
        return power(matches) / np.maximum(energies, 1e-300) / self.profiles.noise

    def loss(self, state: NDArray) -> float:
        """The share of this point's energy that the filter lets through."""
        return float(self.profiles.losses(*self._signals(state[None]))[0])

    def ground_share(self, state: NDArray) -> float:
        """The share of this point's whitened energy that lies in the direction of the ground at its Doppler."""
        return self.profiles.ground_share(*self._signals(state[None]))

    def nearest(self, state: NDArray) -> Fitted:
        """The point at the likelihood's nearest peak."""
        body = self.finder.empty.adding(0, state[None]).fitted(self.profiles, self.profiles.noise)
        return Fitted(body, body.score / self.profiles.noise)

    def best_rival(self, point: Fitted) -> Fitted:
        """The best point over the places and Doppler folds that share this one's Doppler."""
        folds = [self._placed(each) for each in (point, *map(self.nearest, self._other_folds(point.state)))]
        best, *others = sorted(folds, key=lambda each: -each.snr)
        return replace(best, ambiguous=any(best.snr - each.snr < DECISIVE for each in others))

    def vehicle(self, point: Fitted, *, on_ground: bool) -> Fitted:
        """The rigid body about this point, if more points are there and share its velocity."""
        scaled = self.focused_on(point.state)
        finder, noise = scaled.finder, scaled.profiles.noise
        single = point.body.fitted(scaled.profiles, noise)
        if not finder.has_more(single) or (on_ground and not finder.is_isolated(point.state)):
            return point
        body, ambiguous = finder.whole_body(single)
        price = finder.least(single)
        if worth(body, price) <= worth(single, price) or not is_short(body, self.limits.max_length):
            return point
        if could_be_fading(body, self.profiles.resolution):
            return point
        body = finder.centred(body)
        return replace(point, body=body, snr=body.score / noise, ambiguous=ambiguous)

    def refitted(self, fitted: Fitted) -> tuple[Fitted, Target]:
        """The fit afresh, with its errors and its misfit."""
        profiles = self.focused_on(fitted.state).profiles
        body = fitted.body.fitted(profiles, profiles.noise)
        [target] = describe_bodies(body, body.residual(profiles), profiles.noise, [0] * fitted.ambiguous)
        return replace(fitted, body=body, snr=body.score / profiles.noise), target

    def at_rest(self, target: Target) -> tuple[float, float, float]:
        """The still point with the nearest history: its SNR, its offset along track, and the filter's loss for it."""
        model, noise = self.model, self.profiles.noise
        still = StillPoints(model.geometry, model.wavenumber, model.max_speed)
        place = target.at_rest[0]
        # The pattern's sidelobes are not known well enough to rule a still point out.
        evenly_lit = replace(still, geometry=replace(model.geometry, antenna_length=None))
        models = [evenly_lit] if model.geometry.antenna_length is None else [evenly_lit, still]
        best = evaluate(self.profiles, evenly_lit, place)
        if best.score / noise > _HOPELESS * target.energy / target.noise:
            best = max(
                (fit(self.profiles, each, place, noise) for each in models), key=lambda each: each.score
            )
        return best.score / noise, best.parameters[ALONG], self.profiles.losses(best.histories, best.gains)[0]

    def _signals(self, states: NDArray) -> tuple[NDArray, NDArray]:
        histories = self.model.ranges(states)[0]
        return histories, self.profiles.gains(histories, self.model.pattern(states))

    def _other_folds(self, state: NDArray) -> NDArray:
        """The states, one PRF apart in Doppler, that the range walk does not plainly rule out."""
        (_, radial, _), sight = self.model.rates(state)
        blind_speed, duration = self.finder.search.blind_speed, np.ptp(self.model.geometry.time)
        reach = int(_CLEAR_WALK * self.profiles.resolution / duration / blind_speed)
        shifts = np.arange(-reach, reach + 1) * blind_speed
        shifts = shifts[(np.abs(radial + shifts) <= self.limits.max_radial_velocity) & (shifts != 0)]
        return state + np.outer(shifts / sight[ACROSS], np.eye(5)[ACROSS_VELOCITY])

    def _placed(self, first: Fitted) -> Fitted:
        """The best of the likelihood's peaks along track. Blind speeds repeat there, as grating lobes do."""
        if not self.model.placed:
            return first
        span, lobe = self.model.place_span
        steps = int(min(_STEPS_PER_LOBE * span / lobe, _MOST_STEPS)) + 1
        offsets = np.linspace(-span, span, 2 * steps + 1)
        parameters = self.model.parameters(first.state[None])
        scores = self.snr(self.model.states(self.model.moved_along(parameters, offsets))[:, 0])
        before, after = np.append(0, scores[:-1]), np.append(scores[1:], 0)
        peaks = np.flatnonzero(
            (scores >= before) & (scores >= after) & (scores > _RIVAL_SHARE * first.snr - DECISIVE)
        )
        step = span / steps
        places = offsets[peaks] + step * parabolic_offset(before[peaks], scores[peaks], after[peaks])
        places = places[np.argsort(-scores[peaks])]
        places = places[np.abs(places - first.state[ALONG]) > step][:_MOST_PLACES].clip(-span, span)
        fits = [first]
        if len(places):
            fits += [
                self.nearest(each)
                for each in self.model.states(self.model.moved_along(parameters, places))[:, 0]
            ]
        # Of peaks that fit alike, the one nearest to the middle of the beam comes first.
        best = max(fits, key=lambda each: each.snr - (each.state[ALONG] / self.model.offset_spread) ** 2 / 2)
        rivals = [each.state[ALONG] for each in fits if each is not best and best.snr - each.snr < DECISIVE]
        return replace(best, rival_places=tuple(rivals))
