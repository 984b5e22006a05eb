"""Rigid bodies' points as they are added, dropped and refitted, and the chip in which more are sought."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.detect.track_search import Search
from sarflow.stages.estimate.greedy import prune
from sarflow.stages.kernels.peaks import image_peaks, peak_offset
from sarflow.stages.kernels.sharpness import sharpness
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.model.likelihood import Fit, fit, fit_history
from sarflow.stages.model.motion import (
    ACROSS,
    ACROSS_ACCELERATION,
    ACROSS_VELOCITY,
    ALONG,
    ALONG_VELOCITY,
    RigidBodies,
)
from sarflow.stages.model.profiles import Profiles

_BRIGHT_GATES = 16  # that the focus is judged on
_PEAK_SHARE = 0.4  # of the highest peak's power: lower ones may be its sidelobes, and wait their turn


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

    @property
    def own_energy(self) -> NDArray:
        return self.result.own_energy if self.result else np.empty(0)

    def frame(self, body: int) -> NDArray:
        """The state of a body's anchor."""
        return self.model.means[body] @ self.states

    def adding(self, body: int, states: NDArray) -> "Fleet":
        """With more points on a body, or on a new one that the first of them anchors. Not yet fitted."""
        owner = np.append(self.model.owner, [body] * len(states))
        anchor = np.append(self.model.anchor, np.zeros(len(states)))
        if body == len(self):
            anchor[len(self.states)] = 1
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
        if not model.frames.placed and np.abs(model.means @ self.states[:, ALONG]).max() > 1e-6:
            # An anchor has moved. Find the velocity that gives the same ranges about the new one.
            histories = model.ranges(self.states)[0]
            start = fit_history(
                model, start, histories, model.frames.wavenumber, np.ones(histories.shape[1])
            )[0]
        result = fit(profiles, model, start, noise)
        return Fleet(model, model.states(result.parameters[None])[0], result)

    def pruned(self, profiles: Profiles, noise: float, least: float) -> "Fleet":
        """Fitted, without the points that explain less than `least` of their own."""

        def without(fleet: Fleet, point: int) -> Fleet:
            return fleet.keeping(np.arange(len(fleet.states)) != point).fitted(profiles, noise)

        return prune(self.fitted(profiles, noise), least, without)

    def residual(self, profiles: Profiles) -> Profiles:
        result = self.result
        return (
            profiles.plus(result.histories, -result.amplitudes[:, None] * result.gains)
            if result
            else profiles
        )


@dataclass(frozen=True)
class Chip:
    """Range gates along the histories of points that move with a frame."""

    search: Search
    states: NDArray  # (gate, 5)
    signal: NDArray  # (channel, gate, slot), with each gate's own history taken out
    shifts: NDArray  # (2, 2): from changes in mean range and in range rate to offsets along and across
    reach: int  # Doppler bins on each side that a body can span
    rows: float

    @classmethod
    def of(cls, profiles: Profiles, search: Search, frame: NDArray, length: float) -> "Chip":
        model, time = search.model, search.model.geometry.time
        slopes = model.ranges(frame[None])[1][0, : len(time), :2]
        by_offset = np.polynomial.polynomial.polyfit(time - time.mean(), slopes, 1)
        step, count = profiles.spacing / abs(by_offset[0, ACROSS]), profiles.samples.shape[1]
        half = min(int(length / step) + 1, (count - 1) // 2 if profiles.periodic else count)
        states = frame + np.outer(np.arange(-half, half + 1) * step, np.eye(5)[ACROSS])
        tracks = profiles.tracks(model.ranges(states)[0])
        gates = np.rint(tracks).astype(int)
        values = profiles.samples[np.arange(gates.shape[1]), gates % count]
        values *= phasor(profiles.wavenumber * profiles.spacing * tracks)
        if not profiles.periodic:
            values[(gates < 0) | (gates >= count)] = 0
        slots = int(search.slots[-1]) + 1
        signal = np.zeros((gates.shape[1] // len(time), len(states), slots), np.complex64)
        signal[..., search.slots] = values.reshape(len(states), -1, len(time)).swapaxes(0, 1)
        bins = length * abs(by_offset[1, ALONG]) * profiles.wavenumber * slots * search.interval / np.pi
        return cls(
            search,
            states,
            signal,
            np.linalg.pinv(by_offset),
            min(int(bins) + 2, slots - 1),
            profiles.live.sum(),
        )

    def image(self, signal: NDArray | None = None) -> NDArray:
        """The energy (..., gate, Doppler bin) of a point in each cell, with Doppler 0 in the middle."""
        signal = self.signal if signal is None else signal
        spectrum = fft.fft(signal, 2 * signal.shape[-1]).take(
            np.arange(-self.reach, self.reach + 1), -1, mode="wrap"
        )
        return power(spectrum.sum(axis=-3)) / self.rows

    def alignment(self) -> float:
        """How well the pulses' range profiles line up, whatever their phase."""
        return float((power(self.signal).sum(axis=(0, 2), dtype=float) ** 2).sum())

    def peaks(self, least: float) -> NDArray:
        """The states (point, 5) of the highest peaks above `least`, highest first."""
        image = self.image()
        level = max(least, _PEAK_SHARE * image.max())
        if image.max() <= level:
            return np.empty((0, 5))
        (gates, bins), offsets = image_peaks(image, level, size=5)
        doppler = bins - self.reach + offsets[1]
        rates = (
            -doppler * np.pi / (self.search.model.wavenumber * self.signal.shape[-1] * self.search.interval)
        )
        states = self.states[gates]
        states[:, :2] += np.outer(rates, self.shifts[:, 1])
        return states

    def sharpest(self) -> tuple[NDArray, float]:
        """The frame whose range curvature gives the greatest sum of |image|^4, and the factor gained."""
        slots = self.signal.shape[-1]
        frames, edges = self._other_curvatures()
        tried = np.arange(np.floor(min(edges.min(), 0)), max(edges.max(), 0) + 1)
        bright = self.signal[:, np.argsort(-self.image().sum(axis=-1))[:_BRIGHT_GATES]]
        parabola = np.linspace(-1, 1, slots) ** 2
        scores = np.array([sharpness(self.image(bright * phasor(edge * parabola))) for edge in tried])
        best = int(scores.argmax())
        edge = tried[best] + peak_offset(scores, best)
        chosen = np.array([np.interp(-edge, -edges, column) for column in frames.T])
        return chosen, float(scores[best] / max(scores[np.abs(tried) <= 1].max(), 1e-300))

    def _other_curvatures(self) -> tuple[NDArray, NDArray]:
        """Frames with the same Doppler shift, and the falling phase (rad) that each adds at the aperture's ends."""
        model, frame = self.search.model, self.states[len(self.states) // 2]
        (_, _, curvature), sight = model.rates(frame)
        to_edge = model.wavenumber * (self.signal.shape[-1] * self.search.interval) ** 2 / 8
        if model.accelerating:
            # A point that sweeps across the whole body in Doppler is the worst start that there can be.
            edges = np.pi / 4 * self.reach * np.array([1.0, -1.0])
            return frame - np.outer(edges / to_edge / sight[1], np.eye(5)[ACROSS_ACCELERATION]), edges
        speeds = np.linspace(-model.max_speed, min(model.max_speed, model.mirror_speed), 201)
        frames = np.tile(frame, (len(speeds), 1))
        frames[:, ALONG_VELOCITY] = speeds
        # Under squint, a change of speed along track must be made up across it to keep the Doppler shift.
        frames[:, ACROSS_VELOCITY] -= (speeds - frame[ALONG_VELOCITY]) * sight[0] / sight[1]
        return frames, to_edge * (model.rates(frames)[0][:, 2] - curvature)
