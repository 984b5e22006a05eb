"""Backprojection under a beam that moves: each pixel takes only the pulses that light it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sarflow.stages.image.windows import Window
from sarflow.stages.kernels.backprojection import Plane
from sarflow.stages.model.footprint import Footprint

_STEPS = 48  # in which a pixel's weight follows the window over its dwell
_ROUGH_POINTS = 9  # a side, which show at little cost that the beam is elsewhere
_OUT_OF_SIGHT = 0.55  # PRFs


def lit_sum(
    form: Callable[[Plane, range], NDArray],
    plane: Plane,
    aperture: range,
    footprint: Footprint,
    window: Window,
) -> tuple[NDArray[np.complex64], float]:
    """The weighted sum of some pulses on a plane, and their share of the weight that a whole dwell has.

    `form` gives the unweighted sum of a run of pulses. In a strip, the window lies over each pixel's own Doppler
    band. If the middle of the scene is lit from first to last, it lies over the pulses, as for a fixed beam.
    """
    count = len(footprint.centres)
    doppler, lit = footprint.passage(footprint.middle)
    is_strip = not lit.all()
    over_pulses = window.weights(count)
    dwell_weight = (window.taper(doppler) * lit if is_strip else over_pulses).sum()
    points = plane.point(*np.indices(plane.shape))
    few_points = plane.point(*np.meshgrid(*(np.linspace(0, size - 1, _ROUGH_POINTS) for size in plane.shape)))
    image = np.zeros(plane.shape, np.complex64)
    length = max(1, int(lit.sum()) // _STEPS)
    for first in range(aperture.start - aperture.start % length, aperture.stop, length):
        middle = min(first + length // 2, count - 1)
        rough, _ = footprint.view(few_points, middle)
        if rough.min() > _OUT_OF_SIGHT or rough.max() < -_OUT_OF_SIGHT:
            continue
        doppler, lit = footprint.view(points, middle)
        if not lit.any():
            continue
        box = _span(lit, 0), _span(lit, 1)
        weights = lit[box] * (window.taper(doppler[box]) if is_strip else over_pulses[middle])
        run = range(max(first, aperture.start), min(first + length, aperture.stop))
        image[box] += weights.astype(np.float32) * form(plane.part(*box), run)
    return image, float(dwell_weight * len(aperture) / count)


def _span(marked: NDArray, axis: int) -> slice:
    places = np.flatnonzero(marked.any(axis=1 - axis))
    return slice(places[0], places[-1] + 1)
