"""Rigid bodies: the motion model, and a body's points as they are added, dropped and refitted."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from sarflow.stages.estimate.fit import Fit, fit, follow
from sarflow.stages.estimate.ground import ALONG, ALONG_VELOCITY, GroundModel
from sarflow.stages.kernels.climb import Box
from sarflow.stages.profiles import Profiles

_VELOCITY = slice(ALONG_VELOCITY, ALONG_VELOCITY + 2)


@dataclass(frozen=True)
class RigidBodies(GroundModel):
    """Points that share their body's constant velocity.

    The parameters are each body's velocity along and across track, then each point's offsets along and across.
    A shift along track looks like a velocity across it, so each body has an anchor: a weighted mean of its
    points that is abreast of the scene centre at slow time 0.
    """

    owner: NDArray = field(default_factory=lambda: np.empty(0, int))  # (point,): its body
    anchor: NDArray = field(default_factory=lambda: np.empty(0))  # (point,): its weight in that mean

    @property
    def means(self) -> NDArray:
        """The matrix (body, point) that takes the anchors' means."""
        weights = (self.owner == np.arange(self.owner.max() + 1)[:, None]) * self.anchor
        return weights / weights.sum(axis=1, keepdims=True)

    def box(self, parameters: NDArray) -> Box:
        box = Box(*(np.full(len(parameters), value) for value in (-np.inf, np.inf, 1e3)))
        along = slice(0, len(parameters) - 2 * len(self.owner), 2)
        box.lower[along], box.upper[along], box.scale[along] = *self.speed_limits, self.max_speed
        return box

    def states(self, parameters: NDArray) -> NDArray:
        pairs = parameters.reshape(len(parameters), -1, 2)
        states = np.zeros((len(parameters), len(self.owner), 5), parameters.dtype)
        states[..., :2], states[..., _VELOCITY] = pairs[:, -len(self.owner) :], pairs[:, self.owner]
        states[..., ALONG] -= (states[..., ALONG] @ self.means.T)[:, self.owner]
        return states

    def parameters(self, states: NDArray) -> NDArray:
        """The inverse of `states`, for states (point, 5)."""
        firsts = np.unique(self.owner, return_index=True)[1]
        return np.concatenate([states[firsts, _VELOCITY], states[:, :2]]).ravel()

    def body_quantities(self, parameters: NDArray) -> NDArray:
        """(n, parameter) to the QUANTITIES (n, body, quantity) of each body's anchor."""
        return self.quantities(self.means @ self.states(parameters))


@dataclass(frozen=True)
class Fleet:
    """Bodies fitted to the profiles. It may be empty."""

    model: RigidBodies
    states: NDArray  # (point, 5)
    result: Fit | None = None

    def __len__(self) -> int:
        return int(self.model.owner.max(initial=-1)) + 1

    @property
    def score(self) -> float:
        return self.result.score if self.result else 0.0

    @property
    def energy(self) -> NDArray:
        return self.result.energy if self.result else np.empty(0)

    def frame(self, body: int) -> NDArray:
        """The state of a body's anchor."""
        return self.model.means[body] @ self.states

    def adding(self, body: int, states: NDArray) -> "Fleet":
        """With more points on a body, or on a new one that the first of them anchors. Not yet fitted."""
        anchor = np.eye(len(states))[0] * (body == len(self))
        owner, anchor = (
            np.append(self.model.owner, [body] * len(states)),
            np.append(self.model.anchor, anchor),
        )
        return Fleet(replace(self.model, owner=owner, anchor=anchor), np.vstack([self.states, states]))

    def keeping(self, kept: NDArray, anchor: NDArray | None = None) -> "Fleet":
        """Only the points where `kept` is true, with other anchors if given. Not yet fitted."""
        owner = np.unique(self.model.owner[kept], return_inverse=True)[1]
        anchor = (self.model.anchor if anchor is None else anchor)[kept].astype(float)
        adrift = np.bincount(owner, anchor) == 0
        anchor[np.unique(owner, return_index=True)[1][adrift]] = 1
        return Fleet(replace(self.model, owner=owner, anchor=anchor), self.states[kept])

    def fitted(self, profiles: Profiles, noise: float) -> "Fleet":
        if not len(self):
            return self
        model, start = self.model, self.model.parameters(self.states)
        if np.abs(model.means @ self.states[:, ALONG]).max() > 1e-6:
            # An anchor has moved. Find the velocity that gives the same ranges about the new one.
            histories = model.ranges(self.states)[0]
            start = follow(model, start, histories, model.wavenumber, np.ones(histories.shape[1]))[0]
        result = fit(profiles, model, start, noise)
        return Fleet(model, model.states(result.parameters[None])[0], result)

    def pruned(self, profiles: Profiles, noise: float, least: float) -> "Fleet":
        """Fitted, without the points that explain less than `least` of their own."""
        fleet = self.fitted(profiles, noise)
        while fleet.result and fleet.result.own_energy.min() < least:
            kept = np.arange(len(fleet.states)) != fleet.result.own_energy.argmin()
            fleet = fleet.keeping(kept).fitted(profiles, noise)
        return fleet

    def residual(self, profiles: Profiles) -> Profiles:
        result = self.result
        return profiles.without(result.histories, result.amplitudes, result.gains) if result else profiles
