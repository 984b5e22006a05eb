"""An array and the `[input]` keys, made into the dataset of a focused image."""

import re
import shlex
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.catalogs.recipe import ECHO, Recipe
from sarflow.pipeline.readers.assemble import assemble, levelled
from sarflow.pipeline.readers.contents import Array, shown, text_of
from sarflow.pipeline.readers.keys import Keys
from sarflow.pipeline.readers.lazy import lazy_variable
from sarflow.pipeline.readers.samples import Samples, complex_samples, find_samples
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.labels import note
from sarflow.stages.model.image_dataset import DIMS, STATED, TIE_DIMS, labelled, tie_axes, with_stated

RECIPE = "refocus-image"
_MAKES_IMAGE = {"align_image": True, "simulate": False}
_ACROSS = ("azimuth", "cross_range")  # two names for one axis
_ALWAYS_USED = {"variable", "imaginary", "dims", "zero_level", "conjugate", "iq_order"}
_UNEVEN = 0.01  # of a step, by which a coordinate may be off
_PIXEL_NAMES = {"range": "row", "cross_range": "column"}


def starts_from_image(recipe: Recipe) -> bool | None:
    """Whether the step that a file replaces makes a focused image; None if it is a user's own."""
    stage = recipe.tables.get(ECHO, {}).get("stage")
    return _MAKES_IMAGE.get(stage) if isinstance(stage, str) else None


def read_input(keys: Keys, wants_image: bool | None = None) -> xr.Dataset:
    """An echo or a focused image: what the recipe wants, or else what the file and the keys say that it is."""
    if wants_image is False and is_image(keys):
        raise InputError(
            f"it is a focused image, and no echo, which this recipe starts from. Run `{RECIPE}` on it."
        )
    return assemble_image(keys) if wants_image or is_image(keys) else assemble(keys)


def is_image(keys: Keys) -> bool:
    if keys.options.dims:
        return any(dim in _ACROSS for dim in keys.options.dims)
    array = keys.contents.arrays.get((keys.options.variable or "image").partition("[")[0])
    return array is not None and set(array.dims or ()) == set(DIMS)


def image_advice(path: str, keys: Keys) -> str | None:
    """How a file that holds a focused image is read, and what to run on it; None for any other file."""
    command = f"sarflow run {RECIPE} --input {shlex.quote(path)}"
    if not is_image(keys):
        if keys.contents.format != "TIFF" or keys.options.dims:
            return None
        return f"If it is a focused image with azimuth down and range across: {command} --set input.dims=azimuth,range"
    image = assemble_image(keys)
    sizes = ", ".join(f"{dim}: {size}" for dim, size in image["image"].sizes.items())
    gives = (
        "speeds along track" if "ground_position" in image else "phase errors, since it states no geometry"
    )
    notes = [f"Note: {text}" for text in image.attrs.get("notes", [])]
    return "\n".join([f"--input reads it as a focused image of {sizes}.", *notes, f"For {gives}: {command}"])


def assemble_image(keys: Keys) -> xr.Dataset:
    """The image on (range, cross_range), with its pixels unread, and with what the file states of them."""
    if ground := _ground_image(keys):
        return ground
    samples, array = _pixels(keys)
    axes = {dim: _axis(keys, samples, dim, size) for dim, size in zip(DIMS, array.shape, strict=True)}
    falling = [slice(None, None, -1 if axis.values[0] > axis.values[-1] else 1) for axis in axes.values()]
    axes = {dim: axis[order] for (dim, axis), order in zip(axes.items(), falling, strict=True)}
    image = labelled(xr.Dataset({"image": lazy_variable(array.part(falling))}, axes))
    if in_pixels := [dim for dim in DIMS if image[dim].attrs["units"] == "1"]:
        keys.notes.append(
            f"The {' and the '.join(in_pixels)} are counted in pixels. "
            "For metres, set input.range_step and input.azimuth_step."
        )
    elif keys.given("speed"):
        image = _with_straight_pass(image, keys)
    elif not keys.given("start_range", "range_step", "sample_rate", "azimuth_step"):
        image = _with_own_statements(image, keys)
    if idle := sorted(keys.options.model_dump(exclude_defaults=True).keys() - keys.used - _ALWAYS_USED):
        keys.notes.append(
            f"These keys have no effect on this image: {', '.join(f'input.{key}' for key in idle)}."
        )
    return note(image, *dict.fromkeys(keys.notes))


def _ground_image(keys: Keys) -> xr.Dataset | None:
    """The image of `spotlight`, turned to range and cross-range."""
    arrays = keys.contents.arrays
    if keys.options.dims or "image" not in arrays or arrays["image"].dims != ("y", "x"):
        return None
    if not {"y", "x", "track"} <= arrays.keys():
        return None
    from sarflow.stages.image.align import align_image  # its imaging code is slow to import

    attributes = {name: each.read().tolist() for name, each in arrays.items() if each.attribute}
    coordinates = {
        name: (arrays[name].dims, arrays[name].read()) for name in ("y", "x", "z") if name in arrays
    }
    ground = xr.Dataset({"image": (("y", "x"), arrays["image"].read())}, coordinates, attributes)
    return note(align_image(ground), "The ground image is resampled along range and cross-range.")


def _pixels(keys: Keys) -> tuple[Samples, Array]:
    """Columns are found as the pulses of an echo are, so every way to store complex numbers serves."""
    options = keys.options
    named = keys.contents.arrays.get("image")
    variable = options.variable or ("image" if named and len(named.shape) > 1 else None)
    unnamed = _as_echo(keys, variable, None)
    dims = options.dims or (unnamed.stored and unnamed.stored.dims)
    axes = ["azimuth" if dim in _ACROSS else dim for dim in dims or () if dim != "iq"]
    if sorted(axes) != ["azimuth", "range"]:
        shape = f" of '{unnamed.name}' ({shown(unnamed.stored.shape)})" if unnamed.stored else ""
        raise InputError(
            f"`{RECIPE}` takes a focused image, and needs its axes{shape} in their order. Add "
            "--set input.dims=range,azimuth or --set input.dims=azimuth,range. Echoes need another recipe."
        )
    assert dims
    samples = _as_echo(keys, variable, tuple("pulse" if dim in _ACROSS else dim for dim in dims))
    if "real_beat" in samples.open_keys:
        raise InputError(
            f"'{samples.name}' is real, and magnitudes cannot be refocused. Give complex pixels; or name Q "
            "with input.imaginary, or set input.interleaved=true."
        )
    if samples.open_keys:
        lines = [f"  --set input.{key}={example}  {why}" for key, (example, why) in samples.open_keys.items()]
        raise InputError("\n".join(["the file does not say enough. Add:", *lines]))
    array = levelled(complex_samples(samples, keys), samples, keys)
    return samples, replace(array.transposed([1, 0]), dims=DIMS)


def _as_echo(keys: Keys, variable: str | None, dims: tuple[str, ...] | None) -> Samples:
    typed = keys.options
    keys.options = typed.model_copy(update={"variable": variable, "dims": dims})
    said = len(keys.notes)
    try:
        return find_samples(keys)
    finally:
        keys.options = typed
        if dims is None:  # a first look, which may have guessed at the axes
            del keys.notes[said:]


def _axis(keys: Keys, samples: Samples, dim: str, size: int) -> xr.Variable:
    """In m, from the keys or else from the file; failing both, in pixels."""
    own = _own_axis(keys, samples, dim, size)
    step = _typed_step(keys, dim)
    if step is None and own is not None:
        axis = own
    elif step is None:
        axis = xr.Variable(dim, np.arange(size, dtype=float), {"units": "1"})
    else:
        axis = xr.Variable(dim, (np.arange(size) - size // 2) * step)
    if axis.attrs.get("units") == "1":
        axis.attrs["long_name"] = _PIXEL_NAMES[dim]
    elif dim == "range" and keys.given("start_range"):
        axis = axis - axis[0] + keys.value("start_range")
    return axis


def _typed_step(keys: Keys, dim: str) -> float | None:
    if dim == "range" and keys.given("range_step"):
        return keys.value("range_step")
    if dim == "range" and keys.given("sample_rate"):
        return SPEED_OF_LIGHT / (2 * keys.value("sample_rate"))
    if dim == "cross_range" and keys.given("azimuth_step"):
        return keys.value("azimuth_step")
    if dim == "cross_range" and keys.given("speed") and keys.given("prf"):
        return keys.value("speed") / keys.value("prf")
    return None


def _own_axis(keys: Keys, samples: Samples, dim: str, size: int) -> xr.Variable | None:
    """The file's coordinate, cut as `input.variable` cuts the pixels."""
    arrays = keys.contents.arrays
    name = next((each for each in (_ACROSS if dim in _ACROSS else [dim]) if each in arrays), None)
    if name is None or not arrays[name].is_real or len(arrays[name].long_shape) != 1:
        return None
    array = arrays[name].squeezed()
    if part := re.search(r"\[(.*)\]", keys.options.variable or ""):
        cuts = [each for each in part[1].split(",") if ":" in each]
        order = [each for each in samples.dims or () if each != "iq"]
        cut = dict(zip(order, cuts, strict=False)).get("range" if dim == "range" else "pulse", ":")
        array = keys.locate("range", f"{name}[{cut}]")[1]
    if array.size != size:
        return None
    # A count of pixels, or a Doppler frequency, is no length.
    is_length = array.units == "" or re.fullmatch(r"[kcm]?m|met(re|er)s?", array.units)
    values = keys.in_si("range", array) if is_length else array.read().astype(float)
    even = np.linspace(values[0], values[-1], size)
    if not np.abs(values - even).max() < _UNEVEN * abs(even[1] - even[0]):
        raise InputError(f"'{name}' is not evenly spaced. Resample the image, or give its steps as keys.")
    return (
        xr.Variable(dim, even, {} if is_length else {"units": "1"})
        if is_length or array.units == "1"
        else None
    )


def _with_own_statements(image: xr.Dataset, keys: Keys) -> xr.Dataset:
    """With the spectrum and the geometry of a SICD or a chip, or of a dataset that came from one."""
    arrays = keys.contents.arrays
    for name, dims in STATED.items():
        if name not in arrays or arrays[name].dims != dims:
            continue
        axes = {dim: arrays[dim].read() for dim in dims if dim in arrays and dim not in ("axis", "xyz")}
        values = arrays[name].read()
        rises = all(len(axis) > 1 and (np.diff(axis) > 0).all() for axis in axes.values())
        complete = len(axes) == (len(TIE_DIMS) if TIE_DIMS[0] in dims else 1)
        if not (complete and rises and np.isfinite(values).all()):
            raise InputError(f"'{name}' must hold finite numbers on rising coordinates. Mend it, or drop it.")
        image = image.assign_coords(axes).assign({name: (dims, values)})
    if "ground_position" in image and (frequency := keys.number("carrier_frequency")):
        image.attrs["carrier_frequency"] = frequency
    if "classification" in arrays:
        image.attrs["classification"] = text_of(arrays["classification"].read())
    return labelled(image)


def _with_straight_pass(image: xr.Dataset, keys: Keys) -> xr.Dataset:
    """As a stripmap processor forms it: each pixel lies abreast of the antenna, at its slant range."""
    speed = keys.value("speed")
    height = keys.number("height") or 0.0
    ranges, along = np.meshgrid(*tie_axes(image).values(), indexing="ij")
    if not keys.has("carrier_frequency") or ranges.min() <= abs(height):
        raise InputError(
            "input.speed also needs input.carrier_frequency, and slant ranges beyond input.height: "
            "set input.start_range."
        )
    keys.notes.append("It is taken as a stripmap image from a straight pass, with the beam near broadside.")

    def xyz(*parts: NDArray | float) -> NDArray:
        return np.stack([np.broadcast_to(each, ranges.shape) for each in parts], axis=-1)

    return with_stated(
        image.assign_attrs(carrier_frequency=keys.value("carrier_frequency")),
        aperture_time=along / speed,
        ground_position=xyz(along, np.sqrt(ranges**2 - height**2), 0.0),
        antenna_position=xyz(along, 0.0, height),
        antenna_velocity=xyz(speed, 0.0, 0.0),
        antenna_acceleration=xyz(0.0, 0.0, 0.0),
    )
