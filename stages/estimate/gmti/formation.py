"""The `refined` estimate from a formation: coherent maximum likelihood over all channels."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.detect.limits import SpeedSpan
from sarflow.stages.detect.placement import locate
from sarflow.stages.estimate.budget import dominant_causes
from sarflow.stages.estimate.gmti.calibration import calibrated, drift_note
from sarflow.stages.estimate.gmti.target import FROM_PLACE, Target
from sarflow.stages.estimate.misfit import DISCORDANT, measure_misfit
from sarflow.stages.estimate.rows import (
    STEADY_VARIABLES,
    marked_if_cluttered,
    withhold,
)
from sarflow.stages.estimate.tolerances import Budget, Tolerances
from sarflow.stages.estimates import estimates_dataset
from sarflow.stages.kernels.peaks import peak_offset
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.labels import note
from sarflow.stages.migrate.gates import Gates
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.model.likelihood import fit, standard_errors
from sarflow.stages.model.motion import Movers
from sarflow.stages.model.profiles import Profiles

_FIT_BLOCKS = 24  # once the start has made the phase flat, these few sums hold all that the fit needs
_LEAST_GAIN = 1e-6
_SEED_STEP = 1.2  # rad at the aperture's ends, between the speeds tried


class FormationParameters(SpeedSpan, Budget):
    """The span of the search, and the tolerances."""


@stage(lazy=True)
def fit_formation(profiles: xr.Dataset, gates: xr.Dataset, parameters: FormationParameters) -> xr.Dataset:
    """Fit each line's range and constant velocity by maximum likelihood, coherently over all channels.

    The ranges are exact, for each channel's own positions on each pulse, so baselines may drift. The target is
    taken to be abreast of `scene_centre` at slow time 0, unless the phase between the channels says otherwise.

    Returns `estimates` on `target` (m, m/s, Hz/s), with errors and `misfit` as in `fit_movers`.
    """
    lines, max_speed = Gates.all_of(gates), parameters.max_along_track_velocity
    tolerances = getattr(parameters, "tolerance", Tolerances())  # released callers pass a bare SpeedSpan
    scene = calibrated(
        lambda geometry: [fit_line(line, geometry, max_speed) for line in lines],
        Geometry.of(profiles),
        tolerances,
    )
    rows = scene.body_rows()
    for row in rows:
        if DISCORDANT in row["flag"]:
            withhold(row, *FROM_PLACE)
    estimates = marked_if_cluttered(estimates_dataset(profiles, rows, STEADY_VARIABLES), profiles)
    return note(estimates, *drift_note([scene.calibration.drift]), *dominant_causes(rows))


def fit_line(line: Gates, geometry: Geometry, max_speed: float) -> Target:
    """The pulses are summed in blocks along a start's history, and the general fit runs on the sums."""
    whole = Movers(geometry, line.like.band_wavenumber, max_speed, accelerating=False)
    start = _start(line, whole)
    history = whole.ranges(whole.states(start[None])[0])[0].reshape(line.track.shape)

    length = max(1, len(geometry.time) // _FIT_BLOCKS) | 1  # odd, so that each block has a middle pulse
    pattern = np.multiply(whole.pattern(whole.states(start[None])[0]), np.ones(history.size))
    weights = (line.signal != 0) * pattern.reshape(history.shape)
    turns = _in_blocks(phasor(whole.wavenumber * history) * weights.astype(np.float32), length)
    firsts = np.arange(turns.shape[1]) * length
    middles = (firsts + np.minimum(firsts + length, len(geometry.time)) - 1) // 2
    gains = np.sqrt(power(turns).sum(axis=-1))
    sums = (turns[..., None, :] @ _in_blocks(line.samples, length))[..., 0, :]
    sums *= (phasor(whole.wavenumber * (line.track - history)[:, middles]) / np.maximum(gains, 1e-30))[
        ..., None
    ]
    origin = line.track[:, middles].ravel() - sums.shape[-1] // 2 * line.like.spacing
    blocks = replace(
        line.like, samples=sums.reshape(len(origin), -1), origin=origin, live=np.ones(len(origin))
    )
    model = replace(whole, geometry=geometry.at_pulses(middles), whole=geometry)
    # The sums are weighted by the pattern abreast, so what is left of it is the size of each block.
    sizes = gains.ravel() / np.maximum(np.ravel(model.pattern(model.states(start[None])[0])), _LEAST_GAIN)
    target = _fitted(blocks, model, start, sizes, line.noise)
    if model.shows_place:
        placed = replace(model, placed=True)
        weighted = replace(blocks, samples=blocks.samples * sizes[:, None].astype(np.float32))
        placement = locate(placed, weighted, target.state, line.noise, counts=sizes**2)
        if not placement.abreast:
            elsewhere = _fitted(blocks, placed, placement.parameters, sizes, line.noise)
            # If no place makes the channels agree, they are out of balance, and say nothing of it.
            target = target if elsewhere.misfit.cause == DISCORDANT == target.misfit.cause else elsewhere
        target = replace(target, placement=placement)
    return target


def _fitted(blocks: Profiles, model: Movers, start: NDArray, sizes: NDArray, noise: float) -> Target:
    result = fit(blocks, model, start, noise, sizes)
    errors = standard_errors(result, model, noise, lambda batch: model.quantities(model.states(batch)))[1]
    histories, weights = result.histories, result.amplitudes[:, None] * result.gains
    misfit = measure_misfit(
        blocks.plus(histories, -weights),
        model.geometry.time,
        histories,
        weights,
        energy=result.score,
        noise=noise,
        clutter=False,
    )
    return Target(
        model=model,
        parameters=result.parameters,
        errors=errors[0],
        gains=result.gains[0],
        energy=result.score,
        noise=noise,
        resolution=blocks.resolution,
        misfit=misfit,
    )


def _start(line: Gates, model: Movers) -> NDArray:
    """The parameters whose chirp gives the highest Doppler peak, with the channels summed coherently."""
    time = model.geometry.time
    nodes = np.array([-model.max_speed, 0, min(model.max_speed, model.mirror_speed)])
    states = model.states(np.column_stack([np.tile(line.start, (3, 1)), nodes]))[:, 0]
    curvatures = model.rates(states)[0][:, 2]
    edges = model.wavenumber * (curvatures - curvatures[1]) * np.ptp(time) ** 2 / 8
    tried = np.arange(np.floor(edges.min() / _SEED_STEP), edges.max() / _SEED_STEP + 1) * _SEED_STEP

    # Blocks short enough for the steepest chirp, and a little Doppler shift.
    length = max(1, int(len(time) / (1.5 * np.abs(edges).max() + 16)))
    slots = np.rint((time - time[0]) / np.diff(time).min()).astype(int)
    signal = np.zeros((1, slots[-1] + 1), np.complex64)
    signal[0, slots] = (line.signal * phasor(model.wavenumber * line.track)).sum(axis=0)
    sums = _in_blocks(signal, length)[0].sum(axis=-1)
    place = (np.arange(len(sums)) * length + (length - 1) / 2) / slots[-1] * 2 - 1
    plane = power(fft.fft(sums * phasor(np.outer(tried, place**2)), 2 * fft.next_fast_len(len(sums))))
    best, doppler = np.unravel_index(plane.argmax(), plane.shape)
    edge = tried[best] + _SEED_STEP * peak_offset(plane[:, doppler], best)
    turns = (doppler + peak_offset(plane[best], doppler, "wrap")) / plane.shape[1]

    # The curvature is a parabola in the speed, and falls as the speed rises.
    speeds = np.linspace(nodes[0], nodes[2], 65)
    bends = np.linalg.solve(np.vander(nodes), edges) @ np.vander(speeds, 3).T
    shift = ((turns + 0.5) % 1 - 0.5) * 2 * np.pi * slots[-1] / (length * np.ptp(time) * model.wavenumber)
    middle = (time[0] + time[-1]) / 2 * 8 * edge / (model.wavenumber * np.ptp(time) ** 2)
    return np.array([line.start[0], line.start[1] + shift + middle, np.interp(-edge, -bends, speeds)])


def _in_blocks(values: NDArray, length: int) -> NDArray:
    """(channel, pulse, ...) as (channel, block, pulse of the block, ...), with zeros to fill the last."""
    if spare := -values.shape[1] % length:
        values = np.concatenate(
            [values, np.zeros((len(values), spare, *values.shape[2:]), values.dtype)], axis=1
        )
    return values.reshape(len(values), -1, length, *values.shape[2:])
