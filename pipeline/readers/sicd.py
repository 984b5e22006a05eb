"""Sensor Independent Complex Data (NGA.STND.0024), versions 1.1 to 1.4, through sarkit."""

import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from sarflow.pipeline.readers.contents import Array, Contents, Window, as_complex, damaged
from sarflow.stages.errors import InputError
from sarflow.stages.limits import MAX_AXIS
from sarflow.stages.model.image_dataset import DIMS, WEIGHT_PLACES, tie_axes, with_stated, with_weighting

START = re.compile(rb"NITF02\.10|NSIF01\.00")
_DIRECTIONS = dict(zip(DIMS, ("Row", "Col"), strict=True))
_PHASE_STEPS = 256  # in a turn, of 8-bit pixels
_DESCRIPTION = {
    "collector": "CollectionInfo/CollectorName",
    "mode": "CollectionInfo/RadarMode/ModeType",
    "classification": "CollectionInfo/Classification",
    "polarisation": "ImageFormation/TxRcvPolarizationProc",
}
_HAMMING = 0.54

# sarkit's NITF parser logs each blank field of a header, which would otherwise reach the terminal.
logging.getLogger("jbpy").addHandler(logging.NullHandler())

Load = Callable[[str], Any]  # the value at a path of the XML, or None


def require_sarkit() -> None:
    try:
        import sarkit  # noqa: F401
    except ImportError:
        raise InputError("SICD needs sarkit. Install it: pip install sarkit.") from None


def open_sicd(path: Path) -> Contents:
    """The pixels as `image`, in m from the scene centre point, with all that the file states of them."""
    require_sarkit()
    from sarkit import sicd

    with path.open("rb") as file:
        try:
            reader = sicd.NitfReader(file)
        except (IndexError, KeyError, ValueError) as error:
            raise InputError(
                "it is NITF with no whole SICD in it: another product, or a truncated file. Give a SICD."
            ) from error
    tree = reader.metadata.xmltree
    version = _as_known_version(tree)
    helper = sicd.XmlHelper(tree)

    def load(names: str) -> Any:
        return helper.load("{*}" + names.replace("/", "/{*}"))

    shape = load("ImageData/NumRows"), load("ImageData/NumCols")
    if not 2 <= min(shape) <= max(shape) <= MAX_AXIS:
        raise InputError(f"it has {shape[0]:,} by {shape[1]:,} pixels. Give from 2 to {MAX_AXIS:,} a side.")
    stated = _spectrum(_axes(load, shape), load, tree)
    geometry, notes = _geometry(stated, load, tree)
    contents = Contents.of(geometry, f"SICD {version}")
    contents.arrays["image"] = _pixels(_segments(path, reader.jbp, load, shape), load)
    contents.add_attributes("", {key: text for key, names in _DESCRIPTION.items() if (text := load(names))})
    contents.notes += notes
    if load("Grid/Row/Sgn") > 0:
        contents.notes.append("Its phase grows with range (Sgn is +1), so the pixels are conjugated.")
    return contents


def _as_known_version(tree: Any) -> str:
    """The file's version. The tree is moved to the next one that sarkit knows: 1.2.0 is read as 1.2.1."""
    from sarkit import sicd

    own = tree.getroot().tag[1:].partition("}")[0]
    known = next((each for each in sicd.VERSION_INFO if each >= own), None)
    if not own.startswith("urn:SICD:1.") or known is None:
        raise InputError(f"it is of the version {own[:40]!r}. Convert it to a SICD from 1.1 to 1.4.")
    for element in tree.iter(f"{{{own}}}*") if known != own else ():
        element.tag = element.tag.replace(own, known)
    return own.rpartition(":")[2]


def _segments(path: Path, nitf: Any, load: Load, shape: tuple[int, int]) -> Array:
    """The stored pixels. A large image is cut into segments of rows."""
    from sarkit import sicd

    stored = sicd.PIXEL_TYPES[load("ImageData/PixelType")]["dtype"].newbyteorder(">")
    named = {each["subheader"]["IID1"].value: each for each in nitf["ImageSegments"]}
    segments = [named[name] for name in sorted(named) if name.startswith("SICD")]
    if any(each["subheader"]["IC"].value != "NC" for each in segments):
        raise InputError("its pixels are compressed or masked. Convert it to a plain SICD.")
    parts = [
        Array.mapped(path, each["Data"].get_offset(), (each["subheader"]["NROWS"].value, shape[1]), stored)
        for each in segments
    ]
    tops = np.cumsum([0, *(part.shape[0] for part in parts)])
    sizes = [each["Data"].size for each in segments]
    if tops[-1] != shape[0] or sizes != [part.size * stored.itemsize for part in parts]:
        raise damaged("its segments do not hold the pixels that its XML counts")

    def fetch(window: Window) -> NDArray:
        rows = range(shape[0])[window[0]]
        blocks = []
        for top, part in zip(tops, parts, strict=False):
            own = rows[max(0, -(-(top - rows.start) // rows.step)) :]
            blocks.append(part.read((slice(own.start - top, max(0, own.stop - top), own.step), window[1])))
        return np.concatenate(blocks)

    return Array(shape, stored, fetch, DIMS)


def _pixels(stored: Array, load: Load) -> Array:
    """As complex numbers whose phase falls with range."""
    table = load("ImageData/AmpTable")
    amplitudes = np.arange(_PHASE_STEPS) if table is None else np.asarray(table)
    turns = np.exp(2j * np.pi * np.arange(_PHASE_STEPS) / _PHASE_STEPS)
    conjugate = load("Grid/Row/Sgn") > 0

    def fetch(window: Window) -> NDArray:
        if stored.is_complex:
            values = as_complex(stored).read(window)
        else:
            codes = stored.read(window)
            values = (amplitudes[codes["amp"]] * turns[codes["phase"]]).astype(np.complex64)
        return values.conj() if conjugate else values

    return Array(stored.shape, np.dtype(np.complex64), fetch, DIMS)


def _axes(load: Load, shape: tuple[int, int]) -> xr.Dataset:
    axes = {}
    for (dim, direction), size, centre in zip(
        _DIRECTIONS.items(), shape, load("ImageData/SCPPixel"), strict=True
    ):
        step = load(f"Grid/{direction}/SS")
        if not 0 < step < np.inf:
            raise damaged(f"its pixel spacing is {step:g} m")
        axes[dim] = (load(f"ImageData/First{direction}") - centre + np.arange(size)) * step
    return xr.Dataset(coords=axes)


def _tie_points(image: xr.Dataset) -> tuple[NDArray, NDArray]:
    rows, columns = np.meshgrid(*tie_axes(image).values(), indexing="ij")
    return rows, columns


def _spectrum(image: xr.Dataset, load: Load, tree: Any) -> xr.Dataset:
    offsets = [load(f"Grid/{direction}/DeltaKCOAPoly") for direction in _DIRECTIONS.values()]
    centres = [
        polynomial.polyval2d(*_tie_points(image), np.zeros((1, 1)) if each is None else each)
        for each in offsets
    ]
    image = with_stated(image, spectrum_centre=np.stack(centres, axis=-1))
    for dim, direction in _DIRECTIONS.items():
        weights = load(f"Grid/{direction}/WgtFunct")
        if weights is None:
            weights = _named_weights(tree.find(f"{{*}}Grid/{{*}}{direction}/{{*}}WgtType"))
        image = with_weighting(image, dim, load(f"Grid/{direction}/ImpRespBW"), weights)
    return image


def _named_weights(kind: Any) -> NDArray:
    """Of a weighting that is given only by name. One that is not known stays on the image."""
    from scipy.signal import windows  # slow to import, and seldom needed

    if kind is None:
        return np.ones(len(WEIGHT_PLACES))
    name = kind.findtext("{*}WindowName", "").upper()
    try:
        values = {each.get("name").upper(): abs(float(each.text)) for each in kind.findall("{*}Parameter")}
    except (TypeError, ValueError):
        values = {}
    count = len(WEIGHT_PLACES)
    if name == "TAYLOR":
        return windows.taylor(count, int(values.get("NBAR", 4)), values.get("SLL", 35))
    if name == "HAMMING":
        return windows.general_hamming(count, values.get("COEFFICIENT", _HAMMING))
    if name == "KAISER" and "BETA" in values:
        return windows.kaiser(count, values["BETA"])
    return windows.hann(count) if name in ("HANN", "HANNING") else np.ones(count)


def _geometry(image: xr.Dataset, load: Load, tree: Any) -> tuple[xr.Dataset, list[str]]:
    """The image with its tie points, east, north and up from the scene centre point; or why there are none."""
    from sarkit import sicd, wgs84

    if load("CollectionInfo/CollectType") == "BISTATIC":
        return image, ["It is bistatic, so its geometry is not used."]
    if load("RadarCollection/RefFreqIndex"):
        return image, ["Its frequencies are offsets from one that it withholds, so its geometry is not used."]
    origin = load("GeoData/SCP/ECF")
    place = wgs84.cartesian_to_geodetic(origin)
    axes = np.stack([wgs84.east(place), wgs84.north(place), wgs84.up(place)], axis=1)
    ties = _tie_points(image)
    with np.errstate(invalid="ignore"):
        ground = sicd.image_to_ground_plane(tree, np.stack(ties, axis=-1), origin, wgs84.up(place))[0]
    if not np.isfinite(ground).all():
        return image, ["Its corners do not project to the ground, so its geometry is not used."]
    time = polynomial.polyval2d(*ties, load("Grid/TimeCOAPoly"))
    position, velocity, acceleration = (
        np.moveaxis(polynomial.polyval(time, polynomial.polyder(load("Position/ARPPoly"), order)), 0, -1)
        for order in range(3)
    )
    image = with_stated(
        image,
        aperture_time=time - load("Grid/TimeCOAPoly")[0, 0],
        ground_position=(ground - origin) @ axes,
        antenna_position=(position - origin) @ axes,
        antenna_velocity=velocity @ axes,
        antenna_acceleration=acceleration @ axes,
    )
    band = [load(f"ImageFormation/TxFrequencyProc/{end}Proc") for end in ("Min", "Max")]
    return image.assign_attrs(carrier_frequency=sum(band) / 2), []
