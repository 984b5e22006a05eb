"""A ground image as Sensor Independent Complex Data (NGA.STND.0024), version 1.3, through sarkit."""

import json
import warnings
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial, polynomial
from numpy.typing import NDArray
from scipy import fft

from sarflow.pipeline.readers.sicd import require_sarkit
from sarflow.stages.image.align import align_image
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.quality import point_response
from sarflow.stages.model.aperture import Aperture
from sarflow.stages.model.image_dataset import DIMS, TIE_DIMS

_NAMESPACE = "urn:SICD:1.3.0"
_OFFSET_DEGREE = 3  # of the polynomials for the middle of the spectrum
_UNIFORM_WIDTH = 0.8859  # of a point at -3 dB, times the bandwidth
_RESPONSE_SAMPLES = 1024
_LONGEST_SOURCE = 42  # letters
_CLASSES = "TSCR"  # the first letters of NITF's markings, but for U
_UNPLACED = "The echo states no place or date, so the scene is put at latitude 0 and longitude 0, in 1970."
_DEFAULTS = {
    "collector": "UNKNOWN",
    "name": "UNKNOWN",
    "classification": "UNCLASSIFIED",
    "start": "1970-01-01T00:00:00Z",
    "origin": [0.0, 0.0, 0.0],
    "zero_time": 0.0,
}


def write_sicd(ground: xr.Dataset, path: Path) -> None:
    """The image of `spotlight`, resampled by `align_image`, in the ground plane."""
    require_sarkit()
    from sarkit import sicd

    aperture = Aperture.of(ground)
    image = align_image(ground.compute())
    stated = json.loads(ground.attrs.get("collection", "{}"))
    collection = _DEFAULTS | stated
    if "origin" not in stated:
        warnings.warn(_UNPLACED, stacklevel=3)
    tree = _metadata(image, aperture, collection, placed="origin" in stated)
    letter = collection["classification"][0].upper()
    security = sicd.NitfSecurityFields(clas=letter if letter in _CLASSES else "U")
    source = collection["collector"].encode("ascii", "replace").decode()[:_LONGEST_SOURCE]
    metadata = sicd.NitfMetadata(
        xmltree=tree,
        file_header_part=sicd.NitfFileHeaderPart(ostaid="sarflow", security=security),
        im_subheader_part=sicd.NitfImSubheaderPart(isorce=source, security=security),
        de_subheader_part=sicd.NitfDeSubheaderPart(security=security),
    )
    with path.open("wb") as file, sicd.NitfWriter(file, metadata) as writer:
        writer.write_image(image["image"].values)


def _metadata(image: xr.Dataset, aperture: Aperture, collection: dict[str, Any], *, placed: bool) -> Any:
    from lxml import etree
    from sarkit import sicd, wgs84

    place = collection["origin"]
    to_earth = np.stack([wgs84.east(place), wgs84.north(place), wgs84.up(place)])
    origin = wgs84.geodetic_to_cartesian(place)
    corners = image["ground_position"].values[[0, 0, -1, -1], [0, -1, -1, 0]] @ to_earth + origin
    axes = [(corner - corners[0]) / np.linalg.norm(corner - corners[0]) for corner in corners[[3, 1]]]
    centre = corners[0] - sum(image[dim].values[0] * axis for dim, axis in zip(DIMS, axes, strict=True))

    # SICD counts time from the start of the collection.
    middle = max(collection["zero_time"] + aperture.middle_time, aperture.duration / 2)
    track = aperture.track @ to_earth
    track[0] += origin
    track = np.transpose([_delayed(each, middle) for each in track.T])
    sight = centre - polynomial.polyval(middle, track)
    carrier = 2 * aperture.carrier_frequency / SPEED_OF_LIGHT * (sight @ axes[0]) / np.linalg.norm(sight)
    lowest, highest = aperture.carrier_frequency + aperture.bandwidth * np.array([-0.5, 0.5])
    size = dict(zip(("NumRows", "NumCols"), image["image"].shape, strict=True))

    tree = etree.Element(f"{{{_NAMESPACE}}}SICD", nsmap={None: _NAMESPACE}).getroottree()
    root = sicd.ElementWrapper(tree.getroot())
    root["CollectionInfo"] = {
        "CollectorName": collection["collector"],
        "CoreName": collection["name"],
        "CollectType": "MONOSTATIC",
        "RadarMode": {"ModeType": "SPOTLIGHT"},
        "Classification": collection["classification"],
        "Parameter": [] if placed else [("NOTE", _UNPLACED)],
    }
    root["ImageCreation"] = {"Application": "sarflow"}
    root["ImageData"] = {
        "PixelType": "RE32F_IM32F",
        **size,
        "FirstRow": 0,
        "FirstCol": 0,
        "FullImage": size,
        "SCPPixel": [int(np.abs(image[dim].values).argmin()) for dim in DIMS],
    }
    root["GeoData"] = {
        "EarthModel": "WGS_84",
        "SCP": {"ECF": centre, "LLH": wgs84.cartesian_to_geodetic(centre)},
        "ImageCorners": wgs84.cartesian_to_geodetic(corners)[:, :2],
    }
    root["Grid"] = {
        "ImagePlane": "GROUND",
        "Type": "PLANE",
        "TimeCOAPoly": np.array([[middle]]),
        "Row": _direction(image, 0) | {"UVectECF": axes[0], "KCtr": carrier},
        "Col": _direction(image, 1) | {"UVectECF": axes[1], "KCtr": 0.0},
    }
    start = datetime.fromisoformat(collection["start"])
    root["Timeline"] = {
        "CollectStart": start.replace(tzinfo=start.tzinfo or UTC),
        "CollectDuration": middle + aperture.duration / 2,
    }
    root["Position"] = {"ARPPoly": track}
    root["RadarCollection"] = {
        "TxFrequency": {"Min": lowest, "Max": highest},
        "TxPolarization": "UNKNOWN",
        "RcvChannels": {"@size": 1, "ChanParameters": [{"@index": 1, "TxRcvPolarization": "UNKNOWN"}]},
    }
    root["ImageFormation"] = {
        "RcvChanProc": {"NumChanProc": 1, "ChanIndex": [1]},
        "TxRcvPolarizationProc": "UNKNOWN",
        "TStartProc": middle - aperture.duration / 2,
        "TEndProc": middle + aperture.duration / 2,
        "TxFrequencyProc": {"MinProc": lowest, "MaxProc": highest},
        "ImageFormAlgo": "OTHER",
        **dict.fromkeys(("STBeamComp", "ImageBeamComp", "RgAutofocus"), "NO"),
        "AzAutofocus": "GLOBAL" if aperture.autofocused else "NO",
    }
    root["SCPCOA"] = sicd.compute_scp_coa(tree)
    return tree


def _delayed(coefficients: NDArray, delay: float) -> NDArray:
    """Those of p(t - delay)."""
    shifted = Polynomial(coefficients)(Polynomial([-delay, 1])).coef
    return np.pad(shifted, (0, len(coefficients) - len(shifted)))


def _direction(image: xr.Dataset, axis: int) -> dict[str, Any]:
    """The sampling, the spectrum and the weighting along one axis."""
    dim = DIMS[axis]
    step = float(image[dim][1] - image[dim][0])
    bandwidth = float(np.ptp(image[f"{dim}_band"].values))
    weights = image[f"{dim}_weight"].values
    offsets = image["spectrum_centre"].values[..., axis]
    at_corners = offsets[[0, 0, -1, -1], [0, -1, -1, 0]]
    support = np.array([at_corners.min() - bandwidth / 2, at_corners.max() + bandwidth / 2])
    if np.abs(support).max() > 1 / (2 * step):  # it wraps
        support = np.array([-1, 1]) / (2 * step)
    direction = {
        "SS": step,
        "ImpRespWid": _UNIFORM_WIDTH / bandwidth,
        "Sgn": -1,
        "ImpRespBW": bandwidth,
        "DeltaK1": support[0],
        "DeltaK2": support[1],
        "DeltaKCOAPoly": _fitted(image, offsets),
        "WgtType": {"WindowName": "UNIFORM"},
    }
    if np.ptp(weights):
        response = fft.fftshift(fft.ifft((weights[1:] + weights[:-1]) / 2, _RESPONSE_SAMPLES))
        width = point_response(response, (len(weights) - 1) / (_RESPONSE_SAMPLES * bandwidth)).width
        name = image.attrs["window"].upper()
        direction |= {"ImpRespWid": width, "WgtType": {"WindowName": name}, "WgtFunct": weights}
    return direction


def _fitted(image: xr.Dataset, values: NDArray) -> NDArray:
    """The coefficients of a polynomial in range and cross-range, from its values at the tie points."""
    for tie in TIE_DIMS:
        values = polynomial.polyfit(image[tie].values, values, _OFFSET_DEGREE).T
    return values
