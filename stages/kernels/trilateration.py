"""The error of a track in three dimensions, from the phases that it gives places seen in different directions."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

FREE = 1e3  # rad: a size at which a place's own term is held by nothing but the data
_LARGEST_ERROR = 4.0  # m, over the square of a term's order: its size where the places cannot tell
_LINEAR_ERROR = 0.05  # m: held small, since most of it would only move the image
_REWEIGHTINGS = 4
_LEAST_MISFIT = 1e-6  # rad^2


class Sightings(NamedTuple):
    """Phases of some places. Each is gains . error, plus some amount of each of the place's own terms."""

    time: NDArray  # (time,), from -1 to 1 over the aperture
    phases: NDArray  # (place, time), rad, unwrapped
    gains: NDArray  # (place, time, xyz), rad/m
    own: NDArray  # (place, time, term), rad: each at the size that it is expected to have
    weights: NDArray  # (place, time), from 0 to 1
    noise: float  # rad: how well the mean of all phases is known


class Solution(NamedTuple):
    terms: NDArray  # (order, xyz), m: the error is track_curves @ terms
    own: NDArray  # (place, term)
    common: NDArray  # (time,), rad: what the places still share, being too quick for the curves


def track_curves(time: NDArray, orders: NDArray) -> NDArray:
    """Legendre polynomials (time, order), for times from -1 to 1."""
    return legendre.legvander(time, orders.max())[:, orders]


def solve_track(sightings: Sightings, orders: NDArray, known: NDArray | None = None) -> Solution:
    """The smooth error that explains the phases, by reweighted least squares.

    It is a Legendre series of these `orders`. `known` are terms that were taken out before the phases were measured;
    the solution is what to add to them. What the places cannot tell stays small, and the more so at high orders.
    """
    count = len(orders)
    curves = track_curves(sightings.time, orders)
    known = np.zeros((count, 3)) if known is None else known
    sizes = np.where(orders == 1, _LINEAR_ERROR, _LARGEST_ERROR / orders**2)
    prior = np.repeat(sightings.noise / sizes, 3) ** 2
    weights = sightings.weights / max(sightings.weights.sum(axis=1).mean(), 1e-300)

    # Each place's own terms are eliminated from its normal equations. The last column is its phase.
    normals = []
    explainers = []
    for phase, gain, own, weight in zip(
        sightings.phases, sightings.gains, sightings.own, weights, strict=True
    ):
        system = np.column_stack([(curves[:, :, None] * gain[:, None]).reshape(len(phase), -1), phase])
        ridge = sightings.noise**2 * len(weights) * np.eye(own.shape[1])
        overlap = (own.T * weight) @ system
        explainers.append(np.linalg.solve((own.T * weight) @ own + ridge, overlap))
        normals.append((system.T * weight) @ system - overlap.T @ explainers[-1])

    trust = np.full(len(weights), 1 / len(weights))
    for _ in range(_REWEIGHTINGS):
        normal = np.tensordot(trust, normals, 1)
        flat = np.linalg.solve(normal[:-1, :-1] + np.diag(prior), normal[:-1, -1] - prior * known.ravel())
        terms = flat.reshape(count, 3)
        amounts = np.array(explainers) @ np.append(-flat, 1)
        left = sightings.phases - np.einsum("ptx,tx->pt", sightings.gains, curves @ terms)
        left -= np.einsum("pto,po->pt", sightings.own, amounts)
        # A place that strays from the others has locked onto a false focus, and counts less.
        strays = (left - np.median(left, axis=0)) ** 2
        misfit = (strays * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-300)
        trust = 1 / (misfit + np.median(misfit) + _LEAST_MISFIT) ** 2
        trust /= trust.sum()
    return Solution(terms, amounts, trust @ left)
