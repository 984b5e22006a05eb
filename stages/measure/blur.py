"""Whether the image of a still scene is blurred, or holds Doppler ghosts."""

import numpy as np
import xarray as xr

from sarflow.stages.contract import stage
from sarflow.stages.echo import axis_step
from sarflow.stages.image.blur import Direction, blur_loss, blur_notes
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.labels import label, note
from sarflow.stages.measure.quality import measure
from sarflow.stages.model.geometry import antenna_positions, sight_lines

_TRY_REFINED = "If the track is in error, set autofocus.method=refined."
_CHECK_GROUND = "If the ground is not level, set image.height."
_CHECK_SCENE = "Autofocus needs still, bright points all over the scene, and a track that is nearly right."
_MOST_BANDS = 1.5  # PRFs of Doppler across an image; a default grid may span 4/3
_MIDDLE_PULSES = 16


@stage(lazy=True)
def spotlight_blur(image: xr.Dataset, profiles: xr.Dataset) -> xr.Dataset:
    """Measure the least that the bright points lose to blur across the line of sight, as `blur_loss` (dB).

    A blurred image gets a note. So does a grid so wide that the scene comes back in it as a ghost.
    `profiles` are those that were imaged; only their track is read. The loss is NaN unless the image is on (y, x).
    """
    if image["image"].dims != ("y", "x") or min(image["image"].shape) < 2 or profiles.sizes["pulse"] < 2:
        return _noted(np.nan, "")
    remedy = _CHECK_SCENE if "track_error" in profiles else _TRY_REFINED
    first = max(0, (profiles.sizes["pulse"] - _MIDDLE_PULSES) // 2)
    middle = profiles.isel(pulse=slice(first, first + _MIDDLE_PULSES))
    loss = blur_loss(image["image"], _cross_range(image, middle))
    return note(_noted(loss, f"{remedy} {_CHECK_GROUND}"), *_ghost_notes(image, middle))


@stage(lazy=True)
def squint_blur(image: xr.Dataset, errors: xr.Dataset) -> xr.Dataset:
    """Measure the least that the bright points lose to blur in cross-range, as `blur_loss` (dB).

    A blurred image gets a note. `errors` are what autofocus found.
    """
    solved = "transverse_error" in errors and errors["transverse_error"].values.any()
    remedy = _CHECK_SCENE if solved else _TRY_REFINED
    remedy += " A large error can also take the Doppler band past the PRF."
    return _noted(blur_loss(image["image"], str(image["image"].dims[1])), remedy)


@stage(lazy=True)
def measure_stripmap(image: xr.Dataset, doppler: xr.Dataset | None = None) -> xr.Dataset:
    """Measure an image, and the least that its bright points lose to blur along track, as `blur_loss` (dB).

    A blurred image gets a note. `doppler` is the pass for which it was focused.
    """
    remedy = _CHECK_SCENE if doppler is not None and "sway_error" in doppler else _TRY_REFINED
    remedy += " Points that move are blurred too, and so are hills under a crooked track."
    blur = _noted(blur_loss(image["image"], str(image["image"].dims[1])), remedy)
    return blur.assign(measure(image).data_vars)


def _noted(loss: float, remedy: str) -> xr.Dataset:
    result = label(
        xr.Dataset({"blur_loss": loss}), blur_loss=("dB", "least loss of the bright points to blur")
    )
    return note(result, *blur_notes(loss, remedy))


def _cross_range(image: xr.Dataset, middle: xr.Dataset) -> Direction:
    """Along the line of equal range at mid-aperture."""
    transmitter, receivers = antenna_positions(middle)
    y = image["y"].values
    x = image["x"].values

    def direction(row: int, column: int) -> tuple[float, float]:
        point = np.array([x[column], y[row], middle.attrs["scene_centre"][2]])
        sight = sight_lines(point, transmitter, receivers[0]).mean(axis=0)
        return sight[0] / axis_step(y), -sight[1] / axis_step(x)

    return direction


def _ghost_notes(image: xr.Dataset, middle: xr.Dataset) -> list[str]:
    transmitter, receivers = antenna_positions(middle)
    ends = np.array([image[dim].values[[0, -1]] for dim in "xy"])
    centre = np.append(ends.mean(axis=1), middle.attrs["scene_centre"][2])
    turn = np.median(np.diff(sight_lines(centre, transmitter, receivers[0]), axis=0), axis=0)[:2]
    wavelength = SPEED_OF_LIGHT / middle.attrs["carrier_frequency"]
    # Along the line in cross-range through the middle, which leaves the grid by its nearer edge.
    cycles_a_metre = 2 * np.linalg.norm(turn) / wavelength / len(receivers)
    width = (np.ptp(ends, axis=1) * np.linalg.norm(turn) / np.maximum(np.abs(turn), 1e-300)).min()
    if width * cycles_a_metre <= _MOST_BANDS:
        return []
    return [
        f"The image is {width:.3g} m wide in cross-range, but the PRF tells only {1 / cycles_a_metre:.3g} m apart. "
        "Each point comes back that far away as a Doppler ghost. Lower image.size to leave the ghosts out."
    ]
