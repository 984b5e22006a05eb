"""Autofocus for the squint chain: one phase for the scene, or a phase that varies over it."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import special

from sarflow.stages.autofocus.invariant import NOT_SHARPER, Invariant, common_phase
from sarflow.stages.autofocus.regions import Local, Region, choose_regions, local_phase
from sarflow.stages.autofocus.swath import Strip, Swath
from sarflow.stages.contract import IN_PLACE, Parameters, Tasks, stage
from sarflow.stages.image.squint import Azimuth
from sarflow.stages.kernels.autofocus import detrended, pulse_weights
from sarflow.stages.kernels.signal import power
from sarflow.stages.kernels.trilateration import FREE, Sightings, solve_track, track_curves
from sarflow.stages.labels import label, note
from sarflow.stages.model.flight import Flight
from sarflow.stages.model.track_error import (
    POLYNOMIAL_TERMS,
    PULSES_A_TERM,
    Errors,
    envelope_shift,
    without_common,
)

ONLY_COMMON = (
    "The sub-regions gave no sharper image than one phase for the whole scene, so only that is applied."
)

_STRONGEST_SHARE = 0.1  # of the range cells, for the common phase
_LEAST_ROWS = 64
_JUDGED_BLOCKS = 16  # spread over the swath, on which entropy is compared
_JUDGED_ROWS = 24
_LEAST_CONTRAST = 0.25
_LEAST_REGIONS = 5  # for the polynomial, whose quadratic term has so many coefficients
_RIDGE = 1e-6  # holds near 0 a term of the polynomial that the sub-regions cannot tell
_TRACK_ITERATIONS = 10  # of the sparse method, in each round
_PHASE_NOISE = 0.05  # rad rms, of a sub-region's estimate
_SETTLED = 0.05  # rad rms: what is left after so small a change moves a sidelobe by under 1 dB


class Variant(Parameters):
    iterations: int = Field(30, ge=1, le=10_000)
    """Of the sparse method."""


class TrackFit(Parameters):
    order: int = Field(16, ge=2, le=200)
    """Of the Legendre series for the track's error across the line of sight."""
    rounds: int = Field(8, ge=1, le=20)
    """The most times that the sub-regions are estimated and the track is fitted. It stops once the track settles."""


@dataclass
class _Scene:
    """Migrated data, and the nominal operator."""

    swath: Swath
    design: Azimuth
    energy: NDArray  # (range,)
    weights: NDArray  # (time,)

    @classmethod
    def of(cls, profiles: xr.Dataset, flight: xr.Dataset, tasks: Tasks = IN_PLACE) -> "_Scene":
        swath, energy = Swath.surveyed(profiles, tasks)
        weights = pulse_weights(np.sqrt(energy.by_pulse)[None])
        return cls(swath, Azimuth.design(Flight.of(flight)), energy.by_gate, weights)

    def common(self, parameters: Invariant) -> Errors:
        count = max(_LEAST_ROWS, min(int(_STRONGEST_SHARE * len(self.energy)), self.swath.most_gates))
        gates = np.sort(np.argsort(-self.energy)[:count])
        operator = self.design.operator(self.swath.ranges[gates])
        return Errors.common(common_phase(self.swath.gates(gates), operator, parameters))

    def locals(
        self, corrected: Swath, regions: list[Region], errors: Errors, iterations: int, tasks: Tasks
    ) -> list[Local]:
        work = [(region, corrected.strip(region.rows)) for region in regions]
        found = tasks.map(local_phase, work, self.design, errors.transverse, iterations)
        return [each for each in found if each.contrast > _LEAST_CONTRAST]

    def entropy(self, errors: Errors) -> float:
        """Of the strongest few gates in each part of the swath."""
        design = self.design
        if errors.polynomial.any():
            corrected_design = Azimuth.design(design.flight, correction=errors.polynomial)
            design = replace(corrected_design, length=design.length)
        energy = np.add.reduceat(self.energy, np.arange(0, len(self.energy), _JUDGED_ROWS))
        parts = np.array_split(np.arange(len(energy)), min(_JUDGED_BLOCKS, len(energy)))
        firsts = [_JUDGED_ROWS * part[energy[part].argmax()] for part in parts]
        corrected = self.swath.corrected(errors)
        strips = [corrected.strip(slice(first, first + _JUDGED_ROWS)) for first in firsts]
        total, spread = np.sum(self.swath.tasks.map(_entropy_sums, strips, design, errors.transverse), axis=0)
        return float(spread / total + np.log(total)) if total > 0 else np.nan

    def result(
        self, common: Errors, variant: Errors | None = None, regions: list[Local] | None = None
    ) -> xr.Dataset:
        """The best of the candidates. A worse image is never returned, and never refused in silence."""
        best = Errors.common(np.zeros(len(self.weights)))
        notes = []
        before = after = self.entropy(best)
        tried = [self.entropy(each) for each in (common, variant) if each]
        if min(tried) < before:
            best = variant if variant and tried[-1] <= tried[0] else common
            after = min(tried)
            if regions is not None and best is not variant:
                notes.append(ONLY_COMMON)
        else:
            notes.append(NOT_SHARPER.format(before, min(tried)))
        dataset = best.dataset(self.design.flight).assign(entropy_before=before, entropy_after=after)
        if regions:
            dataset["region_range"] = ("region", [each.range_offset for each in regions])
            dataset["region_doppler"] = ("region", [each.doppler_offset for each in regions])
            dataset["region_error"] = (("region", "pulse"), [each.phase for each in regions])
        return note(
            label(
                dataset,
                entropy_before=("1", "entropy of some strong range cells before"),
                entropy_after=("1", "entropy of the same cells after"),
                region_range=("m", "range offset of the sub-region"),
                region_doppler=("Hz", "Doppler offset of the sub-region"),
                region_error=("rad", "phase error of each sub-region, beyond the common one"),
            ),
            *notes,
        )


def _entropy_sums(strip: Strip, design: Azimuth, transverse: NDArray) -> tuple[float, float]:
    """Sum P and -sum P ln P over the strip's image, with P the power of a pixel."""
    levels = power(design.block(strip.ranges, transverse).forward(strip.read())).astype(float)
    return levels.sum(), special.entr(levels).sum()


@stage(lazy=True)
def no_autofocus(profiles: xr.Dataset, flight: xr.Dataset) -> xr.Dataset:
    """Take the recorded track to be right: `phase_error` (rad) is 0 on every pulse."""
    return Errors.common(np.zeros(profiles.sizes["pulse"])).dataset(Flight.of(flight))


@stage(lazy=True)
def common_autofocus(profiles: xr.Dataset, flight: xr.Dataset, parameters: Invariant) -> xr.Dataset:
    """Estimate one phase error for the whole scene, from the strongest tenth of the range cells.

    Of a large echo it takes fewer cells, and holds only those.

    Returns `phase_error` (rad) on `pulse`: the data hold exp(+j phase_error). It is 0 if it would not sharpen.
    """
    scene = _Scene.of(profiles, flight)
    return scene.result(scene.common(parameters))


@stage(lazy=True)
def polynomial_autofocus(
    profiles: xr.Dataset, flight: xr.Dataset, parameters: Variant, tasks: Tasks = IN_PLACE
) -> xr.Dataset:
    """The paper's method: a sparse common phase, then a polynomial through the phases of nine sub-regions.

    The polynomial has the powers 2 to 4 of time, each varying with Doppler offset and range. Its ten terms are
    fitted together, and `azimuth_filters` builds them into the operator.

    Returns `phase_error` (rad), `polynomial`, and each sub-region's place and phase.
    """
    scene = _Scene.of(profiles, flight, tasks)
    common = scene.common(Invariant(algorithm="sparse", iterations=parameters.iterations))
    corrected = scene.swath.corrected(common)
    regions = choose_regions(corrected, scene.design)
    found = scene.locals(corrected, regions, common, parameters.iterations, tasks)
    if len(found) < _LEAST_REGIONS:
        return scene.result(common, None, found)
    terms = _fit_polynomial(found, scene.weights, scene.design.flight)
    return scene.result(common, replace(common, polynomial=terms), found)


def _fit_polynomial(found: list[Local], weights: NDArray, flight: Flight) -> NDArray:
    """The POLYNOMIAL_TERMS that explain the regions' phases. The fit counts offsets in units of the scene."""
    units = np.array([flight.time[-1], flight.doppler_reach(), flight.swath / 2])
    places = np.array([[1, each.doppler_offset, each.range_offset] for each in found]) / [1, *units[1:]]
    gains = (places[:, None] ** POLYNOMIAL_TERMS).prod(axis=-1)  # (region, term)
    curves = detrended((flight.time / units[0]) ** POLYNOMIAL_TERMS[:, :1], weights) * np.sqrt(weights)
    system = (gains[..., None] * curves).swapaxes(1, 2).reshape(-1, len(curves))
    phases = np.concatenate([each.phase * np.sqrt(weights) for each in found])
    terms = np.linalg.solve(system.T @ system + _RIDGE * len(phases) * np.eye(len(curves)), system.T @ phases)
    return terms / (units**POLYNOMIAL_TERMS).prod(axis=1)


@stage(lazy=True)
def track_autofocus(
    profiles: xr.Dataset, flight: xr.Dataset, parameters: TrackFit, tasks: Tasks = IN_PLACE
) -> xr.Dataset:
    """Estimate the error of the track in three dimensions, from the phases of nine sub-regions.

    A region seen along u has the phase -4 pi u . track_error / wavelength. The part along the line of sight to
    the centre is free on every pulse; the rest is smooth. Constant and linear errors cannot be seen.

    Returns `track_error` (m) on (xyz, pulse), and its parts as imaging needs them: `phase_error` (rad),
    `range_error` and `transverse_error` (m); and each sub-region's place and phase.
    """
    scene = _Scene.of(profiles, flight, tasks)
    model = scene.design.flight
    common = scene.common(Invariant(algorithm="wpga"))
    errors = replace(common, shift=envelope_shift(common.phase, scene.weights, model))
    regions: list[Region] = []
    first = None
    for _ in range(parameters.rounds):
        corrected = scene.swath.corrected(errors)
        regions = regions or choose_regions(corrected, scene.design)
        found = scene.locals(corrected, regions, errors, _TRACK_ITERATIONS, tasks)
        del corrected
        first = found if first is None else first
        if not found:
            return scene.result(common, None, found)
        phase, transverse, change = _fit_track(found, scene.weights, model, parameters.order)
        phase += errors.phase
        errors = Errors(phase, envelope_shift(phase, scene.weights, model), errors.transverse + transverse)
        if change < _SETTLED:
            break
    return scene.result(common, errors, first)


def _fit_track(
    found: list[Local], weights: NDArray, flight: Flight, order: int
) -> tuple[NDArray, NDArray, float]:
    """The common phase and the transverse error (time, 3) that explain the regions' phases.

    The last value is the most (rad rms) that the error's smooth part explains of any region's phase.
    """
    points = flight.points([each.range_offset for each in found], [each.doppler_offset for each in found])
    phases = np.array([each.phase for each in found])
    gains = -flight.wavenumber * flight.sight(points, flight.time)
    place = np.clip(flight.time / flight.nodes[-1], -1, 1)
    orders = np.arange(2, min(order, len(place) // PULSES_A_TERM) + 1)
    sightings = Sightings(
        time=place,
        phases=phases,
        gains=gains,
        own=np.broadcast_to(FREE * np.vander(flight.time / flight.time[-1], 2), (*phases.shape, 2)),
        weights=np.broadcast_to(weights, phases.shape),
        noise=_PHASE_NOISE,
    )
    solution = solve_track(sightings, orders)
    error = track_curves(place, orders) @ solution.terms
    sight = flight.sight(flight.centre, flight.time)
    along = np.vecdot(error, sight)
    transverse = error - (along / np.vecdot(sight, sight))[:, None] * sight
    explained = detrended(np.vecdot(gains, error), weights)
    change = np.sqrt(np.average(explained**2, axis=1, weights=weights).max())
    return detrended(solution.common - flight.wavenumber * along, weights), transverse, float(change)


@stage(whole=("range",))
def remove_common_error(profiles: xr.Dataset, errors: xr.Dataset) -> xr.Dataset:
    """Multiply each pulse by exp(-j phase_error), and shift its envelope back by `range_error` (m).

    Returns `echo` on (pulse, range).
    """
    corrected = without_common(profiles["echo"].values, Errors.of(errors), profiles["range"].values)
    return profiles.assign(echo=profiles["echo"].copy(data=corrected))
