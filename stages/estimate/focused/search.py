"""The search for the speed and the Doppler ambiguity that focus one bright target."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph
from scipy.spatial import distance

from sarflow.stages.estimate.focused.chip import Chip
from sarflow.stages.estimate.focused.misfit import METHOD_PHASE, Focus, judge_focus
from sarflow.stages.image.windows import Window
from sarflow.stages.kernels.peaks import image_peaks
from sarflow.stages.model.strip import Pass

WIDEST_GAP = 20.0  # m, between the scatterers of one vehicle or ship
_MOST_AMBIGUITIES = 32  # either way
_AMBIGUITY_EVIDENCE = 12.5  # log-likelihood, or 5 standard deviations
_LEAST_WALK_PHASE = 0.1  # rad rms: a walk of less may be the slant of unresolved scatterers
_ROUNDS = 3  # of the searches for ambiguity and for drift, each of which needs the other's result
_POLISH_PHASE = 0.5  # rad rms of defocus, either way, over which a sharpest drift is sought again
_POLISH_SHARE = 0.05  # of the platform's speed: the most that this may be
_SCATTERER_LEVEL = 0.1  # of the brightest one's power; its sidelobes are lower
_MOST_SCATTERERS = 64
_MOST_NEIGHBOURS = 3  # that are blanked out of one chip
_BLANKED_ROWS = 3  # on each side of a neighbour


class Cut(NamedTuple):
    pixels: NDArray  # (range, cross_range), and 0 outside the image
    slant_range: float  # m, of the middle pixel
    position: float  # m, likewise
    snr_db: float
    beam_offset: float = 0.0  # Hz: the Doppler centroid at its range, less the pass's


@dataclass(frozen=True, kw_only=True)
class Imaging:
    """How the image was formed."""

    strip: Pass
    window: Window
    range_step: float  # m
    focused: float  # m/s: the velocity of the scene, for which it was focused


@dataclass(frozen=True)
class Focused:
    chip: Chip  # at the target's own range, and migrated for its motion
    drift: float
    focus: Focus
    settled: bool = False  # whether the range walk leaves no doubt of the ambiguity
    kept: float = 1.0  # share of the chip that is left once brighter neighbours are blanked

    @cached_property
    def body(self) -> tuple[NDArray, NDArray]:
        """The places (scatterer, 2) and powers of the brightest scatterer and of those that adjoin it."""
        places, levels = _scatterers(self.chip, self.drift)
        _, bodies = csgraph.connected_components(distance.cdist(places, places) < WIDEST_GAP)
        return places[bodies == bodies[0]], levels[bodies == bodies[0]]

    @property
    def explains_the_middle(self) -> bool:
        """Whether that body, before it was refocused, reached to the peak that was detected."""
        reach = self.chip.smear(self.drift, self.focus.weights > 0) + 2 * self.chip.pixel_size + WIDEST_GAP
        return bool((np.abs(self.body[0]) < reach).all(axis=1).any())


def chip_of(cut: Cut, imaging: Imaging) -> Chip:
    return Chip.of(
        cut.pixels,
        imaging.strip,
        slant_range=cut.slant_range,
        range_step=imaging.range_step,
        focused=imaging.focused,
    )


def focus_target(cut: Cut, imaging: Imaging, fastest: float) -> Focused:
    """Focus the target in the middle of the cut. A neighbour that takes the focus for itself is blanked."""
    recorded = np.count_nonzero(cut.pixels)
    focused = _search(chip_of(cut, imaging), cut.pixels != 0, fastest)
    for _ in range(_MOST_NEIGHBOURS):
        if focused.explains_the_middle:
            break
        neighbour = focused.body[0][0] / (2 * focused.chip.pixel_size)
        cut = cut._replace(pixels=_blanked(cut.pixels, neighbour))
        focused = _search(chip_of(cut, imaging), cut.pixels != 0, fastest)
    return replace(focused, kept=np.count_nonzero(cut.pixels) / recorded)


def polishing_reach(focus: Focus, strip: Pass) -> float:
    """How far from a sharp drift a sharper one is sought (m/s)."""
    return min(_POLISH_PHASE / focus.phase_per_speed, _POLISH_SHARE * strip.speed)


def _blanked(pixels: NDArray, neighbour: NDArray) -> NDArray:
    """Without the rows of a neighbour, so many pixels from the middle; or, if the target shares them, its side."""
    rows, columns = (np.arange(size) - size // 2 for size in pixels.shape)
    if abs(neighbour[0]) > 2 * _BLANKED_ROWS:
        return np.where(np.abs(rows[:, None] - neighbour[0]) > _BLANKED_ROWS, pixels, 0)
    return np.where(np.abs(columns) < np.abs(columns - neighbour[1]), pixels, 0)


def _search(original: Chip, recorded: NDArray, fastest: float) -> Focused:
    first_drift = original.sharpest_drift(fastest)
    chip = original
    drift = first_drift
    for _ in range(_ROUNDS):
        ambiguity, phase_left = _sharpest_ambiguity(chip, drift)
        if ambiguity == chip.ambiguity:
            break
        chip = replace(original, ambiguity=ambiguity)
        drift = chip.migrated(drift).sharpest_drift(fastest)
    focused = _polished(chip, drift, recorded)

    by_chance = 2 * _AMBIGUITY_EVIDENCE * (focused.focus.phase_error**2 + METHOD_PHASE**2)
    if ambiguity:
        gain = _phase_left(original, first_drift) - phase_left[ambiguity]
        if gain < max(by_chance, _LEAST_WALK_PHASE**2):
            return _polished(original, first_drift, recorded)
    best, second = sorted(phase_left.values())[:2]
    return replace(focused, settled=bool(second - best > by_chance))


def _phase_left(chip: Chip, drift: float) -> float:
    """To within a constant (rad^2): a phase error of e rad^2 costs a share 2 e of the sharpness."""
    return float(-np.log(-chip.migrated(drift).blur(drift)) / 2)


def _sharpest_ambiguity(chip: Chip, drift: float) -> tuple[int, dict[int, float]]:
    """Step from the chip's own ambiguity while that sharpens it. Also gives `_phase_left` for each one tried."""
    best = chip.ambiguity
    tried: dict[int, float] = {}
    for _ in range(_MOST_AMBIGUITIES):
        for ambiguity in {best - 1, best, best + 1} - tried.keys():
            tried[ambiguity] = _phase_left(replace(chip, ambiguity=ambiguity), drift)
        best = min(tried, key=lambda each: tried[each])
    return best, tried


def _polished(chip: Chip, drift: float, recorded: NDArray) -> Focused:
    """A smeared target is brightest anywhere, so its range, and with it its migration, is known only now."""

    def judged(migrated: Chip, drift: float) -> Focus:
        return judge_focus(migrated.focused_spectrum(drift), migrated.phase_slope(drift), recorded)

    migrated = chip.migrated(drift)
    reach = polishing_reach(judged(migrated, drift), chip.strip)
    for _ in range(2):
        places, _ = _scatterers(migrated, drift)
        migrated = replace(chip, slant_range=chip.slant_range + places[0, 0]).migrated(drift)
        drift = migrated.polished(drift, reach)
    return Focused(migrated, drift, judged(migrated, drift))


def _scatterers(chip: Chip, drift: float) -> tuple[NDArray, NDArray]:
    """The peaks' places (peak, 2), in m from the middle of the refocused chip, and their powers; brightest first."""
    amplitudes = np.abs(chip.image(drift))
    pixels, fractions = image_peaks(amplitudes, np.sqrt(_SCATTERER_LEVEL) * amplitudes.max(), size=3)
    places = ((pixels + fractions).T - np.array(amplitudes.shape) // 2) * chip.pixel_size
    return places[:_MOST_SCATTERERS], amplitudes[*pixels][:_MOST_SCATTERERS] ** 2
