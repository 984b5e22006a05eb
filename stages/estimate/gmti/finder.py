"""Growing rigid bodies from a seed, point by point, and describing them."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sarflow.stages.detect.candidates import Candidate, doppler_power, local_noise, strongest_candidate
from sarflow.stages.detect.limits import CleanLimits
from sarflow.stages.detect.strips import RangeStrip
from sarflow.stages.detect.track_search import Search
from sarflow.stages.estimate.gmti.bodies import Chip, Fleet
from sarflow.stages.estimate.gmti.target import Scatterers, Target
from sarflow.stages.estimate.greedy import grow
from sarflow.stages.estimate.misfit import measure_misfit
from sarflow.stages.estimate.tolerances import Budget
from sarflow.stages.kernels.detection import DECISIVE, detection_threshold, search_extents
from sarflow.stages.kernels.sharpness import sharpness
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.model.likelihood import MAX_SNR, standard_errors
from sarflow.stages.model.motion import ACROSS_VELOCITY, ALONG_VELOCITY, Movers, RigidBodies
from sarflow.stages.model.profiles import Profiles
from sarflow.stages.quantities import Metres

ANCHOR_SHARE = 0.01  # of a body's strongest point's energy: weaker points do not move its anchor
_FOREIGN_GAIN = 1.3  # in sharpness at another speed, which says that what is left is another body
_FIRST_POINTS = 6  # of a vehicle: a chip with more peaks of one height is out of focus
_HOPELESS = 0.1  # of the best sharpness: an ambiguity that blurs the body more is not tried
_SPLITS = (3.0, 5.0)  # rad at the aperture's ends
_AMBIGUITIES_FOCUSED = 2
_SURROUNDINGS = 3  # vehicle lengths to each side
_BRIGHT_SHARE = 0.01  # of the brightest cell
_CLEARED = 0.1  # of the level around a point, that may be left once its body is taken out


class BodyLimits(CleanLimits, Budget):
    max_length: Metres = Field(20.0, ge=0, le=1e5)
    """Longest vehicle (m). Points within it that share one velocity are one target; 0 keeps all apart."""
    max_scatterers: int = Field(24, ge=1, le=2000)
    """Most points to fit on one vehicle."""


def strip_model(
    profiles: Profiles, geometry: Geometry, strip: RangeStrip, limits: BodyLimits, *, accelerating: bool
) -> Movers:
    """The motion model for a strip, which reports in the whole pass's frame."""
    model = Movers.on(
        geometry, profiles.band_wavenumber, limits.max_along_track_velocity, accelerating=accelerating
    )
    return replace(model, whole=strip.segment.whole, epoch=strip.segment.time) if strip.segment else model


@dataclass
class BodyFinder:
    """Grows bodies on one echo."""

    profiles: Profiles
    search: Search
    limits: BodyLimits
    strip: RangeStrip
    residual: Profiles  # of the bodies accepted so far
    _latest: tuple[Fleet, Profiles] | None = field(default=None, init=False)

    @property
    def empty(self) -> Fleet:
        return Fleet(RigidBodies(self.search.model), np.empty((0, 5)))

    def residual_of(self, fleet: Fleet) -> Profiles:
        if self._latest is None or self._latest[0] is not fleet:
            self._latest = fleet, fleet.residual(self.profiles)
        return self._latest[1]

    def noise(self, fleet: Fleet) -> float:
        return max(
            self.residual_of(fleet).noise_power if fleet.result else self.residual.noise_power,
            fleet.score / MAX_SNR,
        )

    def floor(self, fleet: Fleet) -> float:
        strongest = float(fleet.energy.max(initial=self.strip.strongest))
        return strongest * 10 ** (-self.limits.dynamic_range_db / 10)

    def least(self, fleet: Fleet) -> float:
        """The energy that one more point of a known body must explain."""
        cells = 2 * self.limits.max_length / self.profiles.resolution
        extents = [*search_extents(cells, 0, 0, []), *search_extents(len(self.search.slots), 0, 0, [])]
        return max(
            self.noise(fleet) * detection_threshold(extents, self.limits.false_alarm_rate), self.floor(fleet)
        )

    def clears(self, fleet: Fleet, seed: Candidate) -> bool:
        """Whether what crowded the seed was its own body's points, and so is gone now. Clutter would stay."""
        spectra = doppler_power(self.residual_of(fleet), seed.history, len(self.search.slots))
        return local_noise(spectra, self.noise(fleet)) < _CLEARED * seed.energy / seed.snr

    def chip(self, residual: Profiles, frame: NDArray) -> Chip:
        return Chip.of(residual, self.search, frame, self.limits.max_length)

    def start_body(self, fleet: Fleet, seed: NDArray) -> Fleet:
        """The fleet with a new body about the seed (1, 5)."""
        body, noise = len(fleet), self.noise(fleet)
        single = fleet.adding(body, seed).fitted(self.profiles, noise)
        if not self.has_more(single):
            return single
        # Its neighbours pull one point's velocity off. The sharpness of them all does better.
        points = max(self._focused(single.frame(body)), key=lambda chip: sharpness(chip.image())).peaks(0)[
            : self.limits.max_scatterers - len(fleet.states)
        ]
        started = fleet.adding(body, points).pruned(self.profiles, noise, self.least(single))
        choices = [single, *self._pairs(fleet, single)]
        if len(started) > body:
            choices.append(self.grow(started, body, self.limits.max_scatterers, wary=True))
        price = self.least(max(choices, key=lambda choice: choice.score))
        return max(choices, key=lambda choice: worth(choice, price))

    def whole_body(self, single: Fleet) -> tuple[Fleet, bool]:
        """The best body about this lone point, and whether another Doppler ambiguity fits all its points as well."""
        noise, most, bodies = self.noise(single), self.limits.max_scatterers, []
        chips = sorted(self._focused(single.frame(0)), key=lambda chip: -sharpness(chip.image()))
        for chip in chips:
            if sharpness(chip.image()) < _HOPELESS * sharpness(chips[0].image()):
                break
            started = self.empty.adding(0, chip.peaks(0)[: min(most, _FIRST_POINTS)]).pruned(
                self.profiles, noise, self.least(single)
            )
            bodies.append(self.grow(started, 0, most, wary=False) if len(started) else started)
            if len(bodies[-1].states) > 1 and not self.has_more(bodies[-1]):
                most = len(bodies[-1].states)  # nothing is left, so a rival that needs more points cannot win
        price = min(map(self.least, bodies))
        best, *others = sorted(bodies, key=lambda each: -worth(each, price))
        return best, any(worth(best, price) - worth(each, price) < DECISIVE * noise for each in others)

    def has_more(self, fleet: Fleet) -> bool:
        """Whether the last body's surroundings hold a further point."""
        return (
            len(self.chip(self.residual_of(fleet), fleet.frame(len(fleet) - 1)).peaks(self.least(fleet))) > 0
        )

    def is_isolated(self, frame: NDArray) -> bool:
        """Whether the bright cells about this frame lie mostly within one vehicle. Rough ground has them all over."""
        image = Chip.of(self.profiles, self.search, frame, _SURROUNDINGS * self.limits.max_length).image()
        margins = [size // _SURROUNDINGS for size in image.shape]
        inside = image[tuple(slice(margin, -margin or None) for margin in margins)]
        level = max(_BRIGHT_SHARE * inside.max(), self.least(self.empty))
        return bool(np.count_nonzero(image > level) <= 2 * np.count_nonzero(inside > level))

    def _pairs(self, fleet: Fleet, single: Fleet) -> list[Fleet]:
        """Two lone points whose Doppler lines cross can pass for one body of many. Try them as such."""
        model, body, noise = self.search.model, len(fleet), self.noise(single)
        other = strongest_candidate(
            self.residual_of(single), self.search, self.limits, self.floor(single), thorough=False
        )
        if other is None or body + 1 >= self.limits.max_targets:
            return []
        found = np.vstack([single.frame(body), model.states(other.parameters[None])[0]])
        # Each may have followed one line up to the crossing and the other after it, so also start wider.
        faster = np.eye(5)[ALONG_VELOCITY]
        curvature_slope = np.ptp(model.rates(found[0] + [0 * faster, faster])[0][:, 2])
        duration = np.ptp(model.geometry.time)
        speed = 8 / (model.wavenumber * duration**2 * curvature_slope)  # for 1 rad at the ends
        starts = [found, *(found.mean(axis=0) + np.outer([-edge, edge], speed * faster) for edge in _SPLITS)]
        return [
            fleet.adding(body, one[None]).adding(body + 1, two[None]).fitted(self.profiles, noise)
            for one, two in starts
        ]

    def _focused(self, frame: NDArray) -> list[Chip]:
        """The sharpest chip at each of the Doppler ambiguities of this frame whose range walk fits best."""
        (_, radial, _), sight = self.search.model.rates(frame)
        blind_speed, fastest = self.search.blind_speed, self.limits.max_radial_velocity
        numbers = np.arange(np.ceil((-fastest - radial) / blind_speed), (fastest - radial) / blind_speed)
        steps = np.union1d(numbers, 0)[:, None] * blind_speed / sight[1] * np.eye(5)[ACROSS_VELOCITY]
        chips = sorted(
            (self.chip(self.residual, frame + step) for step in steps), key=lambda chip: -chip.alignment()
        )
        return [self.chip(self.residual, chip.sharpest()[0]) for chip in chips[:_AMBIGUITIES_FOCUSED]]

    def grow(self, fleet: Fleet, body: int, most: int, *, wary: bool) -> Fleet:
        """Add points to a body until none is left, or, if wary, until the rest focus at another speed."""

        def extend(fleet: Fleet) -> tuple[Fleet, float] | None:
            if len(fleet.states) >= most:
                return None
            chip, least = self.chip(self.residual_of(fleet), fleet.frame(body)), self.least(fleet)
            points = chip.peaks(least)[: most - len(fleet.states)]
            if not len(points) or (wary and chip.sharpest()[1] > _FOREIGN_GAIN):
                return None
            grown = fleet.adding(body, points).pruned(self.profiles, self.noise(fleet), least)
            return (grown, least) if len(grown) == len(fleet) else None

        return grow(fleet, extend)

    def absorb(self, fleet: Fleet) -> Fleet:
        """Drop any body that a stronger one, with more points, explains as well."""
        owner = fleet.model.owner
        order = np.argsort(-np.bincount(owner, fleet.energy)).tolist()
        for rank, minor in reversed(list(enumerate(order))):
            for major in order[:rank]:
                if self.within_reach(fleet, major, minor):
                    rest = fleet.keeping(owner != minor).fitted(self.profiles, self.noise(fleet))
                    merged = self.grow(rest, major - (major > minor), self._room(fleet, major), wary=False)
                    if worth(merged, self.least(merged)) >= worth(fleet, self.least(merged)):
                        return self.absorb(merged)
        return fleet

    def _room(self, fleet: Fleet, body: int) -> int:
        """A body of many points may well have more; a lone point gets no help to mimic another body."""
        points = int(np.count_nonzero(fleet.model.owner == body))
        return self.limits.max_scatterers if points > 2 else len(fleet.states)

    def within_reach(self, fleet: Fleet, body: int, other: int) -> bool:
        frames = np.array([fleet.frame(body), fleet.frame(other)])
        (one, two), jacobian = fleet.model.ranges(frames)
        return bool(np.abs(np.linalg.lstsq(jacobian[0, :, :2], two - one)[0]).max() < self.limits.max_length)

    def centred(self, fleet: Fleet) -> Fleet:
        """With each body anchored at the mean of its points."""
        if len(fleet.states) == len(fleet):
            return fleet
        owner, energy = fleet.model.owner, fleet.energy
        strong = (
            energy
            > ANCHOR_SHARE * np.array([energy[owner == body].max() for body in range(len(fleet))])[owner]
        )
        return fleet.keeping(np.ones(len(owner), bool), strong).fitted(self.profiles, self.noise(fleet))


def worth(fleet: Fleet, price: float) -> float:
    """The energy explained, less a price for each point and each body."""
    return fleet.score - (len(fleet.states) + len(fleet)) * price


def describe_bodies(
    fleet: Fleet, residual: Profiles, noise: float, ambiguous: Collection[int]
) -> list[Target]:
    """Each body as its anchor, with its scatterers as details. `residual` is what they all leave."""
    if fleet.result is None:
        return []
    model, frames, result = fleet.model, fleet.model.frames, fleet.result
    errors = standard_errors(result, model, noise, model.body_quantities)[1]
    anchors = model.split(result.parameters)[0].reshape(len(fleet), -1)
    targets = []
    for body, anchor in enumerate(anchors):
        own = model.owner == body
        histories, amplitudes, gains = result.histories[own], result.amplitudes[own], result.gains[own]
        gram = residual.overlaps(histories, gains, np.empty((*gains.shape, 0)))[0]
        energy = float(np.vdot(amplitudes, gram @ amplitudes).real)
        weights = amplitudes[:, None] * gains
        target = Target(
            model=frames,
            parameters=anchor,
            errors=errors[body],
            gains=gains.mean(axis=0),
            energy=energy,
            noise=noise,
            resolution=residual.resolution,
            misfit=measure_misfit(
                residual, frames.geometry.time, histories, weights, energy=energy, noise=noise
            ),
            ambiguous=body in ambiguous,
            scatterers=Scatterers(fleet.states[own], amplitudes),
        )
        targets.append(target)
    return targets
