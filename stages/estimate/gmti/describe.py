"""The last fit of each point and vehicle that CLEAN found, with its errors and its misfit."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sarflow.stages.detect.placement import locate
from sarflow.stages.estimate.gmti.finder import BodyFinder, describe_bodies
from sarflow.stages.estimate.gmti.points import Points, interacting_groups
from sarflow.stages.estimate.gmti.target import WITHIN_CHANCE, Scatterers, Target
from sarflow.stages.estimate.gmti.vehicles import Compound
from sarflow.stages.estimate.misfit import measure_misfit
from sarflow.stages.estimate.rows import (
    UNRESOLVED,
)
from sarflow.stages.kernels.detection import DECISIVE
from sarflow.stages.model.clutter_spectrum import is_clear_of_ground
from sarflow.stages.model.likelihood import Fit, evaluate, fit_history, standard_errors
from sarflow.stages.model.motion import QUANTITIES, Movers
from sarflow.stages.model.profiles import Profiles

_POSITION = [QUANTITIES.index("x_position"), QUANTITIES.index("y_position")]
_RESOLVED_SHARE = 0.2  # of a point's energy, that no other point could explain


def describe_compound(compound: Compound, residual: Profiles, finder: BodyFinder, noise: float) -> Target:
    """Refit it now that all else is subtracted. A point that fades is fitted, and tested, as a steady one."""
    alone, model = residual.plus(compound.histories, compound.weights), finder.search.model
    if compound.body is None:
        point = Points.unsubtracted(
            model.parameters(compound.state[None])[None], np.array([compound.ambiguous])
        )
        return _describe_group(point, model, alone, noise)[0]
    doubted = [0] if compound.ambiguous else []
    finder = replace(finder, profiles=alone, residual=alone)
    body = finder.centred(compound.body.fitted(alone, noise))
    if body.model.frames.held_speed:
        freed = replace(body.model, frames=model)
        [target] = describe_bodies(replace(body, model=freed), body.residual(alone), noise, doubted)
        if target.errors[QUANTITIES.index("along_track_velocity")] > model.max_speed / 4:
            return replace(target, rival_speeds=np.array([np.inf]))
        body = replace(body, model=freed).fitted(alone, noise)
    return describe_bodies(body, body.residual(alone), noise, doubted)[0]


def describe_points(
    points: Points, model: Movers, residual: Profiles, noise: float, *, crowded: bool = False
) -> list[tuple[Target, Points]]:
    """Refit each group now that all others are subtracted. Each target comes with what is subtracted for it.

    Ground that is `crowded` has rivals without end, so speeds along track are left open, but for lone
    points outside its band.
    """
    if not len(points):
        return []
    described: list[tuple[Target, Points]] = []
    for group in interacting_groups(points.histories(model)[0], residual):
        histories = points[group].histories(model)[0]
        hurried = crowded and (len(group) > 1 or not is_clear_of_ground(residual, histories))
        targets = _describe_group(points[group], model, residual, noise, hurried=hurried)
        described += zip(targets, [points[np.array([index])] for index in group], strict=True)
    return described


def _describe_group(
    group: Points, model: Movers, residual: Profiles, noise: float, *, hurried: bool = False
) -> list[Target]:
    if hurried and model.accelerating:
        result, rival_speeds = group.refit(model, residual, noise)[1], [np.array([np.inf])] * len(group)
    else:
        result, rival_speeds = _best_of_rivals(group, model, residual, noise)
    states = model.states(result.parameters[None])[0]
    errors = _errors(result, model, residual, noise, group.envelopes(model))
    # What takes the residual from the points as they were subtracted to these steady ones.
    gains = residual.gains(result.histories, model.pattern(states))
    amplitudes = result.amplitudes * (result.gains * gains).sum(axis=1) / (gains**2).sum(axis=1).clip(1e-300)
    weights, (earlier, subtracted) = amplitudes[:, None] * gains, group.subtracted(model, residual)
    histories = np.vstack([earlier, result.histories])
    targets = []
    for point, state in enumerate(states):
        steady = result.amplitudes[:, None] * result.gains
        steady[point] = weights[point]
        change = histories, np.vstack([subtracted, -steady])
        placement = None
        if model.placed:
            steady[point] = 0
            alone = histories, np.vstack([subtracted, -steady])
            placement = locate(model, residual, state, noise, alone)
            # The pattern shows the place only times the speed past the radar, which may be unknown.
            vague = np.hypot(*errors[point, _POSITION]) > model.offset_spread and placement.allows_abreast
            if placement.abreast or vague:
                lone = Points.unsubtracted(_abreast(model, state)[None], group.ambiguous[[point]])
                [target] = _describe_group(
                    lone, replace(model, placed=False), residual.plus(*alone), noise, hurried=hurried
                )
                targets.append(replace(target, placement=placement if placement.abreast else None))
                continue
        own, energy = slice(point, point + 1), float(result.energy[point])
        misfit = measure_misfit(
            residual,
            model.geometry.time,
            result.histories[own],
            weights[own],
            energy=energy,
            noise=noise,
            restored=change,
        )
        target = Target(
            model=model,
            parameters=result.parameters.reshape(len(group), -1)[point],
            errors=errors[point],
            gains=result.gains[point],
            energy=energy,
            noise=noise,
            resolution=residual.resolution,
            misfit=misfit,
            ambiguous=bool(group.ambiguous[point]),
            rival_speeds=rival_speeds[point],
            placement=placement,
            scatterers=Scatterers(states[own], result.amplitudes[own]),
            doubt=UNRESOLVED if result.own_energy[point] < _RESOLVED_SHARE * energy else "",
        )
        targets.append(target)
    return targets


def _abreast(model: Movers, state: NDArray) -> NDArray:
    """The parameters of the point abreast of the scene centre that has the same range history."""
    moved = model.moved_along(model.parameters(state[None]), np.zeros(1))
    return replace(model, placed=False).parameters(model.states(moved)[0])


def _errors(result: Fit, model: Movers, residual: Profiles, noise: float, envelope: NDArray) -> NDArray:
    """The standard errors (point, quantity). At the mirror speed the slope vanishes, so they are taken beside it."""
    probe = model.off_the_mirror(result.parameters)
    if (probe != result.parameters).any():
        result = evaluate(residual, model, probe, amplitudes=result.amplitudes, envelope=envelope)
    return standard_errors(result, model, noise, lambda batch: model.quantities(model.states(batch)))[1]


def _best_of_rivals(
    group: Points, model: Movers, residual: Profiles, noise: float
) -> tuple[Fit, list[NDArray]]:
    """The group's best fit over the dips of each point's ridge, and the speeds that fit each nearly as well."""
    best = group.refit(model, residual, noise)[1]
    rivalled = [np.empty(0)] * len(group)
    if not model.accelerating:
        return best, rivalled
    for point in range(len(group)):
        start = best.parameters.reshape(len(group), -1)
        history, weights = best.histories[point], best.gains[point] ** 2
        speeds, misfit = model.ridge(start[point], weights)
        allowed = WITHIN_CHANCE * noise / best.energy[point]
        dips = 1 + np.flatnonzero(
            (misfit[1:-1] < misfit[:-2]) & (misfit[1:-1] < misfit[2:]) & (misfit[1:-1] < 1)
        )
        fits = [best]
        for speed in speeds[dips][np.abs(speeds[dips] - start[point, 2]) > 1.5 * (speeds[1] - speeds[0])]:
            rival = start.copy()
            rival[point, 2] = speed
            rival[point] = fit_history(model, rival[point], history, model.wavenumber, weights, allowed)[0]
            fits.append(group.refit(model, residual, noise, rival)[1])
        best = max(fits, key=lambda each: each.score)
        close = [each for each in fits if best.score - each.score < DECISIVE * noise]
        rivalled[point] = np.array([each.parameters[point * model.size + 2] for each in close])
        # A pattern that places the point also shows its speed, which the phase alone would leave open.
        if best is fits[0] and not model.pattern_slopes(model.states(start[point][None])[0]):
            rivalled[point] = np.append(rivalled[point], speeds[misfit < allowed])
    return best, rivalled
