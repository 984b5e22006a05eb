"""Bright targets of a stripmap image, each refocused for its speed along track."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.detect.bright import BrightSearch, Peak, find_bright
from sarflow.stages.echo import axis_step
from sarflow.stages.estimate.focused.calibration import Platform, calibrate
from sarflow.stages.estimate.focused.history import History, measure_history
from sarflow.stages.estimate.focused.misfit import LARGE_MISFIT
from sarflow.stages.estimate.focused.motion import QUANTITIES, motion_row
from sarflow.stages.estimate.focused.search import Cut, Imaging, chip_of, focus_target
from sarflow.stages.estimate.focused.shares import leading_share
from sarflow.stages.estimate.rows import Row, add_flag
from sarflow.stages.estimate.tolerances import Budget
from sarflow.stages.estimates import estimates_dataset, strongest_first
from sarflow.stages.image.windows import Window
from sarflow.stages.kernels.detection import explained_at_rest
from sarflow.stages.kernels.quality import contrast, entropy
from sarflow.stages.labels import label, note
from sarflow.stages.model.box import Box
from sarflow.stages.model.strip import Pass, unsheared

AT_THE_EDGE = "the sharpest focus lies at the edge of the search; raise 'max_along_track_velocity'"
NO_GAIN = "no speed sharpens it by both contrast and entropy, so its chip is left as it was"
PHASE_LEFT = "phase of third to fifth order is left over its Doppler band, so its errors are widened"

_TARGET_PIXELS = 64  # in range, by default
_LEAST_HALF = 16  # pixels
_SMEAR_BANDS = 64  # of Doppler, in which the delay of a defocused target is taken
_NAMES = (
    "slant_range",
    "along_track_position",
    *(name + suffix for name in QUANTITIES for suffix in ("", "_std", "_systematic")),
    "relative_velocity",
    "relative_velocity_std",
    "doppler_offset",
    "doppler_offset_std",
    "misfit",
)
_SHARPNESS = ("contrast_before", "contrast_after", "entropy_before", "entropy_after")


class BrightTargets(BrightSearch, Budget):
    """Which targets are refocused, and what their echoes cannot show."""


class _Refocused(NamedTuple):
    history: History | None
    row: Row
    sharpened: bool


@stage(lazy=True)
def refocus_bright(
    image: xr.Dataset, doppler: xr.Dataset, parameters: BrightTargets, tasks: Tasks = IN_PLACE
) -> xr.Dataset:
    """Cut out each target that stands above its clutter, and find the motion that sharpens it most.

    A target at u along track and w across it focuses as if the platform flew at hypot(speed - u, w). The
    greatest sum |chip|^4 gives that speed, the range walk the Doppler ambiguity, and the antenna's pattern in
    the target's spectrum w. `misfit` tests the phase of third to fifth order that is left; a large one widens
    `_std`. The drift that the scene's still points share is taken out, and `still` is judged against them.

    Returns `estimates` on `target`, in m, m/s and m/s^2. `along_track_velocity` (positive in the platform's
    direction), `range_rate` and `range_acceleration` hold at slow time 0, each with `_std` and `_systematic`.
    `slant_range` and `along_track_position` are the place in the image, and `snr_db` the peak over the clutter.
    `relative_velocity` is relative to the scene as it was focused, and `doppler_offset` (Hz) to the beam's
    Doppler centroid. Each `chip` is refocused, with its contrast and entropy before and after.
    """
    strip = Pass.of(doppler)
    steps = np.array([axis_step(image[dim].values) for dim in ("range", "cross_range")])
    imaging = Imaging(
        strip=strip,
        window=Window(**{key: image.attrs[key] for key in Window.model_fields if key in image.attrs}),
        range_step=steps[0],
        focused=image.attrs.get("scene_velocity", 0.0),
    )
    fastest = min(parameters.max_along_track_velocity, strip.speed / 2)
    halves = _chip_halves(image, strip, steps, parameters.target_size, fastest)
    found = find_bright(image["image"].variable, halves, parameters)
    cuts = [_in_its_beam(_cut(image, peak, halves), imaging, doppler) for peak in found.peaks]
    targets = tasks.map(_refocus, cuts, imaging, fastest)

    targets, ghosts = _without_ghosts(targets)
    histories = [target.history for target in targets if target.history]
    platform, notes = calibrate(image, doppler, histories, found.centroid_share)
    rows = strongest_first([_row(target, imaging, platform, parameters) for target in targets])
    chips = np.reshape([row["chip"] for row in rows], (-1, *4 * halves)).astype(np.complex64)
    extra: dict[str, tuple] = {"chip": (("target", "range", "cross_range"), chips)}
    for dim, half, step in zip(("range", "cross_range"), halves, steps, strict=True):
        extra[dim] = (dim, np.arange(-2 * half, 2 * half) * step / 2)
    estimates = label(
        estimates_dataset(image, rows, _NAMES + _SHARPNESS, extra),
        chip=("1", "complex image of the refocused target"),
        range=("m", "range from the target"),
        cross_range=("m", "cross-range from the target"),
        doppler_offset=("Hz", "Doppler centroid of the target less the beam's"),
        along_track_position=("m", "cross-range in the image"),
        **{name: ("1", name.replace("_", " of the chip ") + " refocusing") for name in _SHARPNESS},
    )
    if ghosts:
        notes.append(f"Left out as azimuth ambiguities of listed targets: {ghosts} of the image's peaks.")
    if found.crowded:
        notes.append(f"Only the {len(rows)} brightest targets are listed. Raise 'max_targets' for more.")
    return note(estimates, *notes, *_notes([row for row in rows if "shares" in row]))


def _chip_halves(
    image: xr.Dataset, strip: Pass, steps: NDArray, target_size: float | None, fastest: float
) -> NDArray:
    """Half the sides (pixels) of a chip that holds the fastest target's smear."""
    size = target_size or _TARGET_PIXELS * steps[0]
    halves = np.maximum(np.ceil(size / 2 / steps), _LEAST_HALF).astype(int)
    band = strip.doppler_centroid + np.linspace(-0.5, 0.5, _SMEAR_BANDS + 1) * strip.prf
    defocus = strip.refocusing_phase(band, image["range"].values[-1], fastest)
    halves[1] += int(np.abs(np.diff(defocus)).max() * _SMEAR_BANDS / (2 * np.pi))
    halves = np.minimum(halves, np.array(image["image"].shape) // 2 + 1)
    return np.array([fft.next_fast_len(int(half)) for half in halves])


def _cut(image: xr.Dataset, peak: Peak, halves: NDArray) -> Cut:
    box = Box(*peak.pixel - halves, *peak.pixel + halves)
    return Cut(
        pixels=box.read(image["image"].variable),
        slant_range=image["range"].values[peak.pixel[0]],
        position=image["cross_range"].values[peak.pixel[1]],
        snr_db=peak.snr_db,
    )


def _in_its_beam(cut: Cut, imaging: Imaging, doppler: xr.Dataset) -> Cut:
    """For the Doppler centroid at its own range."""
    ranges = cut.slant_range + (np.arange(len(cut.pixels)) - len(cut.pixels) // 2) * imaging.range_step
    pixels = np.where(cut.pixels == 0, 0, unsheared(cut.pixels, ranges, doppler, imaging.focused))
    offset = Pass.over(doppler, cut.slant_range).doppler_centroid - imaging.strip.doppler_centroid
    return cut._replace(pixels=pixels, beam_offset=offset)


def _refocus(cut: Cut, imaging: Imaging, fastest: float) -> _Refocused:
    centroid = imaging.strip.doppler_centroid + cut.beam_offset
    imaging = replace(imaging, strip=replace(imaging.strip, doppler_centroid=centroid))
    scale = np.abs(cut.pixels).max()
    cut = cut._replace(pixels=cut.pixels / scale)  # its fourth power must not overflow
    focused = focus_target(cut, imaging, fastest)
    history = measure_history(focused, cut, imaging.window) if abs(focused.drift) < fastest else None
    before = chip_of(cut, imaging).image(0.0)
    after = focused.chip.image(focused.drift)
    sharpened = contrast(after) >= contrast(before) and entropy(after) <= entropy(before)
    if not sharpened:
        after = before
    row = {
        "slant_range": cut.slant_range,
        "along_track_position": cut.position,
        "snr_db": cut.snr_db,
        "chip": scale * after,
        "contrast_before": contrast(before),
        "contrast_after": contrast(after),
        "entropy_before": entropy(before),
        "entropy_after": entropy(after),
    }
    return _Refocused(history, row, sharpened)


def _without_ghosts(targets: Sequence[_Refocused]) -> tuple[list[_Refocused], int]:
    """The targets, strongest first, that are no azimuth ambiguity of a stronger one; and how many were."""
    kept: list[_Refocused] = []
    for target in targets:
        stronger = [each.history for each in kept if each.history]
        if not (target.history and any(map(target.history.is_ghost_of, stronger))):
            kept.append(target)
    return kept, len(targets) - len(kept)


def _row(target: _Refocused, imaging: Imaging, platform: Platform, parameters: BrightTargets) -> Row:
    row, history = dict(target.row), target.history
    if history is None:
        add_flag(row, AT_THE_EDGE)
        return row
    row |= motion_row(history, platform, parameters.tolerance)
    drift_in_the_image = imaging.strip.speed - imaging.focused - platform.speed
    row["relative_velocity"] = row["along_track_velocity"] + drift_in_the_image
    row["relative_velocity_std"] = np.sqrt(row["along_track_velocity_std"] ** 2 - platform.speed_error**2)
    row["misfit"] = history.focus.misfit
    if row["misfit"] > LARGE_MISFIT:
        add_flag(row, PHASE_LEFT)
    needs_no_gain = explained_at_rest((row["relative_velocity"] / row["relative_velocity_std"]) ** 2 / 2)
    if not (target.sharpened or row["still"] or needs_no_gain):
        add_flag(row, NO_GAIN)
    if not history.settled:
        row |= dict.fromkeys(("range_rate", "range_rate_std", "range_rate_systematic"), np.nan)
    return row


def _notes(rows: Sequence[Mapping]) -> Iterator[str]:
    """What the measured targets' values rest on, and why some are NaN."""
    yield from leading_share(rows)
    if count := sum(np.isnan(row["range_rate"]) for row in rows):
        yield f"'range_rate' is NaN for {count} of the targets: the range walk does not settle the Doppler ambiguity."
    if count := sum(np.isnan(row["doppler_offset"]) for row in rows):
        yield f"'doppler_offset' is NaN for {count} of the targets: the spectrum does not show the beam's middle."
