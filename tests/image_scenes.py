"""Focused images, and files that hold them, for the tests of `refocus-image`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial

import sarflow
from sarflow.pipeline.readers.gotcha import read_gotcha

LIGHT = 299_792_458.0
STEADY = {"acceleration": 0}
NO_TOLERANCE = {"track": 0, "acceleration": 0, "offset": 0, "range": 0}


class Refocused(NamedTuple):
    detections: xr.Dataset
    estimates: xr.Dataset
    image: xr.Dataset


def refocus(image, tolerance=STEADY, **search):
    """The steps of the recipe, in memory."""
    detections = sarflow.apply("find_smeared", image, **search)
    windows = sarflow.apply("migrate_chips", image, detections)
    estimates = sarflow.apply("fit_chips", image, windows, tolerance=tolerance)
    return Refocused(detections, estimates, sarflow.apply("paste_chips", image, windows, estimates))


def points(shape, targets, *, band=0.8, centre=0.0, snr_db=np.inf, seed=0):
    """Pixels (range, azimuth) of targets: (row, column, amplitude, coefficients of u^2, u^3, ... in its phase)."""
    down = np.fft.fftfreq(shape[0])[:, None]
    along = np.fft.fftfreq(shape[1])
    inside = (abs(down) <= band / 2) & (abs(along) <= band / 2)
    spectrum = np.zeros(shape, complex)
    for row, column, amplitude, *terms in targets:
        phase = polynomial.polyval(2 * along, [0, 0, *terms]) - 2 * np.pi * (row * down + column * along)
        spectrum += amplitude * np.exp(1j * phase)
    noise = np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0]
    spectrum += noise * np.sqrt(inside.sum() / 2) * 10 ** (-snr_db / 20)
    pixels = np.fft.ifft2(spectrum * inside) / inside.mean()
    return (pixels * np.exp(2j * np.pi * centre * np.arange(shape[1]))).astype(np.complex64)


def as_image(pixels):
    return xr.Dataset(
        {"image": (("range", "cross_range"), pixels)},
        {
            dim: np.arange(float(size))
            for dim, size in zip(("range", "cross_range"), pixels.shape, strict=True)
        },
    )


def blurred(pixels, quadratic, cubic):
    u = np.linspace(-1, 1, pixels.shape[1])
    error = np.fft.ifftshift(np.exp(1j * (quadratic * u**2 + cubic * u**3)))
    return np.fft.ifft(np.fft.fft(pixels) * error).astype(np.complex64)


def mstar_bytes(pixels, **fields):
    header = {
        "PhoenixHeaderLength": "00600",
        "native_header_length": 0,
        "NumberOfColumns": pixels.shape[1],
        "NumberOfRows": pixels.shape[0],
        "RadarPosition": "bottom",
        **dict.fromkeys(("RangeWeighting", "CrossRangeWeighting"), "-35dB_Taylor"),
        **dict.fromkeys(("RangeResolution", "CrossRangeResolution"), 0.3),
        "RangePixelSpacing": 0.2,
        "CrossRangePixelSpacing": 0.25,
    } | fields
    lines = "".join(f"{key}= {value}\n" for key, value in header.items() if value is not None)
    text = f"\n[PhoenixHeaderVer01.04]\n{lines}[EndofPhoenixHeader]\n".encode().ljust(600)
    return text + np.array([abs(pixels), np.angle(pixels) % (2 * np.pi)], ">f4").tobytes()


def read_sicd(path):
    from sarkit import sicd

    with Path(path).open("rb") as file, sicd.NitfReader(file) as reader:
        return reader.metadata, reader.read_image()


def write_sicd(path, metadata, pixels):
    from sarkit import sicd

    with Path(path).open("wb") as file, sicd.NitfWriter(file, metadata) as writer:
        writer.write_image(pixels)
    return path


def sicd_faults(path):
    """The checks of sarkit that the file fails, warnings included."""
    from sarkit.verification import SicdConsistency

    with Path(path).open("rb") as file:
        checker = SicdConsistency.from_file(file)
    checker.check()
    assert checker.passes()
    return list(checker.failures())


def gotcha_with_movers(data, movers, prf=100.0):
    """The car park's echo, with points that drive along track: rows of x, y (m), speed (m/s) and amplitude."""
    echo = read_gotcha(sorted((data / "gotcha").glob("*.mat")))
    track = echo["tx_position"].values
    middle = len(track) // 2
    time = (np.arange(len(track)) - middle) / prf
    heading = (track[middle + 1] - track[middle - 1]) * [1, 1, 0]
    samples = echo["echo"].values.copy()
    for x, y, speed, amplitude in movers:
        places = np.array([x, y, 0]) + np.outer(speed * time, heading / np.linalg.norm(heading))
        ranges = np.linalg.norm(places - track, axis=1) - echo["reference_range"].values
        samples += amplitude * np.exp(-4j * np.pi * np.outer(ranges, echo["frequency"].values) / LIGHT)
    return echo.assign(echo=echo["echo"].copy(data=samples)).assign_coords(slow_time=("pulse", time))


def ground_places(result):
    """The x and y (target, 2) at which each target is imaged."""
    ties = {f"tie_{dim}": result.estimates[f"{dim}_position"] for dim in ("range", "cross_range")}
    return result.image["ground_position"].interp(ties, kwargs={"fill_value": None}).values[:, :2]


def mover_in_sicd(source, path, speed, shape=(24, 384), pulses=256):
    """A SICD with the orbit, grid and apertures of another, and one point that drives along track.

    Each pixel sums the point's echo over its own aperture, along the exact range of its place on the ground.
    """
    from sarkit import sicd, wgs84

    metadata, _ = read_sicd(source)
    root = sicd.ElementWrapper(metadata.xmltree.getroot())
    grid = root["Grid"]
    root["ImageData"].from_dict({"PixelType": "RE32F_IM32F", "NumRows": shape[0], "NumCols": shape[1]})
    first = [root["ImageData"]["FirstRow"], root["ImageData"]["FirstCol"]]
    places = sicd.rowcol_to_xrowycol(metadata.xmltree, np.add(np.moveaxis(np.indices(shape), 0, -1), first))
    up = wgs84.up(root["GeoData"]["SCP"]["LLH"])
    ground = sicd.image_to_ground_plane(metadata.xmltree, places, root["GeoData"]["SCP"]["ECF"], up)[0]
    middles = polynomial.polyval2d(places[..., 0], places[..., 1], grid["TimeCOAPoly"])
    own = shape[0] // 2, shape[1] // 2
    orbit = root["Position"]["ARPPoly"]
    velocity = polynomial.polyval(middles[own], polynomial.polyder(orbit))
    heading = velocity - up * (velocity @ up)
    heading /= np.linalg.norm(heading)
    sight = ground[own] - polynomial.polyval(middles[own], orbit)
    # So much motion across track as keeps it at its place in the image.
    across = np.cross(heading, up)
    motion = speed * (heading - across * (heading @ sight) / (across @ sight))
    carrier = grid["Row"]["KCtr"]
    duration = grid["Col"]["ImpRespBW"] * np.linalg.norm(sight) / (carrier * np.linalg.norm(velocity))
    pixels = np.zeros(shape, complex)
    for share in (np.arange(pulses) + 0.5) / pulses - 0.5:
        time = middles + share * duration
        antenna = np.moveaxis(polynomial.polyval(time, orbit), 0, -1)
        mover = ground[own] + (time - middles[own])[..., None] * motion
        apart = np.linalg.norm(ground - antenna, axis=-1) - np.linalg.norm(mover - antenna, axis=-1)
        pixels += np.sinc(grid["Row"]["ImpRespBW"] * apart) * np.exp(2j * np.pi * carrier * apart)
    for direction in ("Row", "Col"):
        del grid[direction]["WgtFunct"], grid[direction]["WgtType"]
    pixels *= np.exp(-2j * np.pi * carrier * places[..., 0]) / pulses
    return write_sicd(path, metadata, pixels.astype(np.complex64))
