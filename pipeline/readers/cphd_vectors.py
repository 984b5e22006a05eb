"""The vectors of a CPHD channel as vendors write them: some empty, with guard bands, and on a band that moves."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sarflow.pipeline.readers.contents import Array, Window
from sarflow.stages.errors import InputError

_NEEDED = ("TxTime", "RcvTime", "TxPos", "RcvPos", "SRPPos", "SC0", "SCSS")
_ROUNDING = 1e-3  # of a step; a band that moves less leaves a phase error under 0.004 rad


def mend_vectors(vectors: NDArray) -> tuple[NDArray, NDArray]:
    """The per-vector parameters with those of unusable vectors filled in from their neighbours, and which are empty."""
    names = vectors.dtype.names or ()
    if absent := [name for name in _NEEDED if name not in names]:
        raise InputError(
            f"its vectors lack the parameters {', '.join(absent)}. Write them, as the standard requires."
        )
    known = (vectors["SCSS"] > 0) & vectors["TxPos"].any(axis=1) & vectors["RcvPos"].any(axis=1)
    for name in _NEEDED:
        known &= np.isfinite(vectors[name]).reshape(len(vectors), -1).all(axis=1)
    if known.sum() < 2:
        raise InputError(
            "fewer than 2 of its vectors have times, positions and frequencies. Fetch the file again."
        )
    empty = ~known
    if "AmpSF" in names:
        empty |= ~np.isfinite(vectors["AmpSF"])
    if "SIGNAL" in names and vectors["SIGNAL"].any():  # a writer that never sets it leaves it 0
        empty |= vectors["SIGNAL"] == 0
    mended = vectors.copy()
    for name in _NEEDED if not known.all() else ():
        mended[name][~known] = _continued(vectors[name], known)
    return mended, empty


def _continued(values: NDArray, known: NDArray) -> NDArray:
    """The unknown rows, each on the line through the nearest two known ones."""
    at = np.flatnonzero(known)
    wanted = np.flatnonzero(~known)
    after = np.clip(np.searchsorted(at, wanted), 1, len(at) - 1)
    first = at[after - 1]
    second = at[after]
    share = (wanted - first) / (second - first)
    return values[first] + (share * (values[second] - values[first]).T).T


@dataclass(frozen=True)
class Band:
    """One axis of frequencies for all vectors, over the band that the signal of a typical one fills."""

    frequency: NDArray
    first: NDArray  # (vector,): frequency of sample 0, Hz
    step: NDArray  # (vector,)
    edges: NDArray  # (2, vector): the first and last sample with signal
    moves: bool

    @classmethod
    def of(cls, vectors: NDArray, empty: NDArray, samples: int) -> "Band":
        first = vectors["SC0"].astype(float)
        step = vectors["SCSS"].astype(float)
        edges = np.outer([0, samples - 1.0], np.ones(len(vectors)))
        if {"FX1", "FX2"} <= set(vectors.dtype.names or ()):
            stated = np.clip((np.array([vectors["FX1"], vectors["FX2"]]) - first) / step, 0, samples - 1)
            edges = np.where(stated[1] - stated[0] >= 1, stated, edges)  # some writers leave them 0
        for each in (first, step, *edges) if not empty.all() else ():
            each[empty] = np.median(each[~empty])
        start = np.median(first)
        spacing = np.median(step)
        drift = np.abs(first - start) + samples * np.abs(step - spacing)
        moves = bool(drift.max() > _ROUNDING * spacing)
        ends = (first + edges * step - start) / spacing
        lowest = np.ceil(np.median(ends[0]) - _ROUNDING)
        highest = np.floor(np.median(ends[1]) + _ROUNDING)
        if ends[0].max() > highest or ends[1].min() < lowest:
            raise InputError(
                "its vectors lie on bands far apart (SC0, SCSS). Save each band as a channel of its own."
            )
        return cls(start + spacing * np.arange(lowest, highest + 1), first, step, edges, moves)

    def laid_out(self, signal: Array) -> Array:
        """The vectors' samples on this axis, and zero outside each one's own band."""

        if not self.moves and not np.ptp(self.edges, axis=1).any():
            skipped = round((self.frequency[0] - np.median(self.first)) / np.median(self.step))
            return signal.part([slice(None), slice(skipped, skipped + len(self.frequency))])

        def fetch(window: Window) -> NDArray:
            from sarflow.stages.kernels.point_response import (
                interpolator,
                read_tracks,
            )  # numba is slow to import

            rows = window[0]
            places = (self.frequency[window[1], None] - self.first[rows]) / self.step[rows]
            stored = np.ascontiguousarray(signal.read((rows, slice(None))))
            values, _ = read_tracks(stored, places, 0.0, False, interpolator())
            inside = (places > self.edges[0, rows] - 0.5) & (places < self.edges[1, rows] + 0.5)
            # A vector that is NaN throughout must stay so, to count as dropped.
            return (values * inside).T.astype(np.complex64)

        return replace(signal, shape=(signal.shape[0], len(self.frequency)), fetch=fetch)

    def notes(self, samples: int) -> list[str]:
        notes = []
        if self.moves:
            notes.append(
                f"The band moves by {np.ptp(self.first):.4g} Hz over the vectors, so each is resampled to one axis."
            )
        if (guard := samples - np.median(np.ptp(self.edges, axis=0)) - 1) >= 1:
            notes.append(
                f"{guard:.0f} of each vector's {samples} samples lie outside FX1 to FX2, and are left out."
            )
        return notes
