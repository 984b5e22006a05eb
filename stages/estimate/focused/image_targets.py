"""The targets of a focused image, each refocused for its phase error and its speed along track."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.detect.bright import DYNAMIC_RANGE
from sarflow.stages.estimate.focused.image_motion import QUANTITIES, motion_row
from sarflow.stages.estimate.focused.misfit import LARGE_MISFIT
from sarflow.stages.estimate.focused.shares import leading_share
from sarflow.stages.estimate.focused.window import PhaseFit, fit_phase
from sarflow.stages.estimate.rows import Row, add_flag
from sarflow.stages.estimate.tolerances import Budget
from sarflow.stages.estimates import estimates_dataset, strongest_first
from sarflow.stages.kernels.chip_autofocus import frequencies
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.peaks import image_peaks
from sarflow.stages.kernels.quality import entropy
from sarflow.stages.labels import label, note
from sarflow.stages.model.box import Box
from sarflow.stages.model.cutouts import Cutout, cutouts_of, stacked
from sarflow.stages.model.focused_image import FocusedImage
from sarflow.stages.model.image_dataset import DIMS

PHASE_LEFT = "its phase has more than a quadratic part, so its errors are widened"
NO_GAIN = "refocusing does not lower the entropy about it, so the image is left as it was"
NO_GEOMETRY = (
    "The image states no geometry, so speeds are NaN: read 'quadratic_phase' and 'phase_error'. For a straight "
    "pass, give input.carrier_frequency, input.speed, input.prf, input.start_range and input.range_step."
)

_LEAST_SNR_DB = 14.0  # of a box's peak: speckle passes it in 1 pixel of 10^11
_SPECKLE_GAIN = 4.0  # in entropy, times the root of the pixels: a search on speckle gains less
_LEAST_GAIN = 1e-4  # in entropy
_SAME_FOCUS = 5.0  # standard errors
_CURVE = np.linspace(-1, 1, 129)  # where the phase error is given
_NAMES = (
    "slant_range",
    *(f"{dim}_position" for dim in DIMS),
    "aperture_time",
    *(name + suffix for name in QUANTITIES for suffix in ("", "_std", "_systematic")),
    "quadratic_phase",
    "quadratic_phase_std",
    "misfit",
    "entropy_before",
    "entropy_after",
)


@stage(lazy=True)
def fit_chips(
    image: xr.Dataset, windows: xr.Dataset, parameters: Budget, tasks: Tasks = IN_PLACE
) -> xr.Dataset:
    """Refocus each target as a task, and turn its defocus into a speed where the geometry allows.

    The spectrum along cross-range holds exp(+j phase_error), with phase_error = quadratic_phase u^2 + higher
    orders, and u from -1 to 1 over the sampled band. The greatest sum |chip|^4 of the unweighted band gives
    `quadratic_phase`. Higher orders come from the least entropy, in a box or where `misfit` is large. A target
    at v along track and w across it has a range acceleration ((speed - v)^2 + w^2 - speed^2) / R beyond a still
    point's. w is taken to give no radial velocity.

    Returns `estimates` on `target`, in m, s and rad. `along_track_velocity` (positive in the platform's
    direction) and `range_acceleration` hold at `aperture_time`, each with `_std` and `_systematic`.
    `range_position` and `cross_range_position` are the place of the peak in the image. `sharp` is the window
    at baseband, and `refocused` says whether it is pasted back.
    """
    focused = FocusedImage(image)
    cutouts = cutouts_of(windows)
    jobs = [
        (cutout, cutout.own(each.values)) for cutout, each in zip(cutouts, windows["window"], strict=True)
    ]
    fitted = tasks.map(_refocus, jobs, tasks.share(image), parameters)
    rows = _distinct([row | {"detection": index} for index, row in enumerate(fitted) if row])
    extra = {
        "detection": ("target", np.array([row["detection"] for row in rows], int)),
        "refocused": ("target", np.array([row["refocused"] for row in rows], bool)),
        "phase_error": (
            ("target", "band"),
            np.reshape([row["phase_error"] for row in rows], (-1, len(_CURVE))),
        ),
        "band": ("band", _CURVE),
        "sharp": stacked([row["sharp"] for row in rows]),
    }
    estimates = label(
        estimates_dataset(image, rows, _NAMES, extra),
        **{f"{dim}_position": (image[dim].attrs.get("units", "m"), f"{dim} in the image") for dim in DIMS},
        aperture_time=("s", "middle of the target's aperture"),
        quadratic_phase=("rad", "quadratic phase error at the edge of the sampled band"),
        phase_error=("rad", "phase error that the spectrum held"),
        band=("1", "cross-range frequency, over half the sampled band"),
        entropy_before=("1", "entropy about the target before refocusing"),
        entropy_after=("1", "entropy about the target after refocusing"),
        detection=("1", "row of the detections"),
        refocused=("1", "the window is pasted into the image"),
        sharp=("1", "the refocused window"),
    )
    if rows and not all(fitted) and cutouts[0].boxed:
        note(estimates, f"{fitted.count({})} of the boxes hold nothing to focus on, and have no row.")
    if rows and focused.view(focused.box.middle) is None:
        note(estimates, NO_GEOMETRY)
    return note(estimates, *leading_share([row for row in rows if "shares" in row]))


def _distinct(rows: list[Row]) -> list[Mapping]:
    """Strongest first. Windows that overlap may have found one body."""

    def repeats(row: Mapping, other: Mapping) -> bool:
        error = np.hypot(row["quadratic_phase_std"], other["quadratic_phase_std"])
        unlike = abs(row["quadratic_phase"] - other["quadratic_phase"]) / error
        return not row["peak"].overlap(other["box"]).is_empty and unlike < _SAME_FOCUS

    kept: list[Mapping] = []
    for row in strongest_first(rows):
        if not any(repeats(row, other) for other in kept):
            kept.append(row)
    return kept


def _refocus(job: tuple[Cutout, NDArray], image: xr.Dataset, parameters: Budget) -> Row:
    """A target's row, or an empty one for a window that holds nothing to focus on."""
    cutout, window = job
    focused = FocusedImage(image)
    if (fit := fit_phase(window, cutout, focused)) is None:
        return {}
    reach, change = cutout.change(focused, window, fit.sharp)
    pixels = reach.read(focused.pixels)
    inside = focused.box.within(reach)
    before = entropy(pixels[inside])
    after = entropy((pixels + change)[inside])
    amplitudes = np.abs(fit.sharp).astype(float)
    snr_db = _peak_over_floor(amplitudes) if cutout.boxed else cutout.snr_db
    if cutout.boxed and snr_db < _LEAST_SNR_DB and before - after < _SPECKLE_GAIN / np.sqrt(window.size):
        return {}

    peaks, fractions = image_peaks(amplitudes, 0.0, size=3)
    brightest = cutout.box[:2] + peaks[:, 0]
    peak = brightest + fractions[:, 0]
    # Along a long smear lie other things, which sway the entropy more than a weak target does.
    gains = after < before - _LEAST_GAIN or cutout.is_long(focused)
    refocused = gains and (cutout.boxed or not fit.is_in_focus)
    row: Row = {
        **{f"{dim}_position": each for dim, each in zip(DIMS, focused.place(peak), strict=True)},
        "box": cutout.box,
        "peak": Box(*brightest, *brightest + 1),
        "snr_db": snr_db,
        "quadratic_phase": fit.quadratic_phase,
        "quadratic_phase_std": fit.error,
        "phase_error": _curve(fit, focused),
        "misfit": fit.focus.misfit,
        "entropy_before": before,
        "entropy_after": after if refocused else before,
        "refocused": refocused,
        "sharp": fit.sharp,
    }
    if view := focused.view(peak):
        row |= motion_row(fit, view, parameters.tolerance, range_cell=focused.steps[0] / focused.bands[0])
    else:
        row["still"] = fit.is_in_focus
    if fit.focus.misfit > LARGE_MISFIT:
        add_flag(row, PHASE_LEFT)
    if not (refocused or fit.is_in_focus):
        add_flag(row, NO_GAIN)
    return row


def _peak_over_floor(amplitudes: NDArray) -> float:
    levels = (amplitudes / amplitudes.max()) ** 2
    return float(-10 * np.log10(max(noise_floor(levels), DYNAMIC_RANGE)))


def _curve(fit: PhaseFit, image: FocusedImage) -> NDArray:
    """The phase error at _CURVE; NaN beyond the stated band."""
    phase = fit.quadratic_phase * _CURVE**2 + np.interp(_CURVE, frequencies(len(fit.higher)), fit.higher)
    return np.where(np.abs(_CURVE) <= image.bands[1], phase, np.nan)
