"""The Doppler centroid of a stripmap echo, with its ambiguity, from the data."""

from dataclasses import asdict, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft, ndimage

from sarflow.stages.contract import Parameters, stage
from sarflow.stages.echo import ALIASED, axis_step
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.labels import label, note
from sarflow.stages.model.geometry import slow_time
from sarflow.stages.model.profiles import require_profiles
from sarflow.stages.model.strip import Pass
from sarflow.stages.prepare.centroid_curve import Cells, centroid_curve, ground_share
from sarflow.stages.prepare.straight_line import Line
from sarflow.stages.quantities import Angle, Hertz

_MOST_PULSES = 4096  # in one window of the echo
_MOST_SAMPLES = 2**22
_COHERENT = 8.0  # standard deviations of noise by which neighbouring pulses must correlate
_LOOKS = 24
_DECISIVE = 4.0  # standard deviations by which an ambiguity must beat that of the geometry
_LEAST_CURVE_PULSES = 32
_DROPPED = 1.5  # pulse intervals: a longer step is a gap
_FLOOR_QUANTILE = 0.25
_BRIGHT = 4.0  # times the floor
_LEAST_CORRELATION = 0.15  # between pulses: that of a beam which fills 1.15 times the PRF
_CURVE_KNOTS = 1025
_TREND_CELLS = 65  # a look's mean over so many cells is brightness, not structure


class CentroidParameters(Parameters):
    doppler_centroid: Hertz | None = None
    """The centroid with its ambiguity (Hz), if it is known."""
    max_squint: Angle = Field(np.radians(10), gt=0, lt=1.4)
    """How far the beam may point from the scene centre (rad)."""


@stage(lazy=True)
def doppler_centroid(profiles: xr.Dataset, parameters: CentroidParameters) -> xr.Dataset:
    """Estimate the Doppler centroid from the phase between pulses, and its ambiguity from range migration.

    Each multiple of the PRF implies its own migration. The right one lines the Doppler looks up best in range.
    Where the scene cannot tell them apart, the multiple nearest to the scene centre's Doppler is taken.
    Of a large echo it reads the middle. Only if that holds noise alone does it seek the best window of all.
    The pass is the straight line that fits the track best, and the track's sway about it is taken out first.

    Returns `doppler_centroid` (Hz, positive ahead) at the scene centre's range, `ambiguity` (PRFs), the pass's
    speed (m/s) and timing, and `alignment_curve` over the candidates. A centroid that varies with range, as under
    a yawed antenna, comes as `centroid_curve` (Hz), and a crooked track as `sway` (m).
    """
    require_profiles(profiles)
    line = Line.of(profiles)
    strip = line.strip
    expected = line.centroid
    doubts = list(line.doubts)
    time = slow_time(profiles)
    ranges = profiles["range"].values + strip.reference_range
    window, samples = _lit_window(profiles["echo"].variable)
    samples = line.steadied(samples, window["pulse"], profiles["range"].values[window["range"]])
    cells = _cells(profiles, line, window, samples)
    curve = centroid_curve(
        cells, line.height, expected / strip.prf / ground_share(line.centre_range, line.height)
    )
    if "antenna_length" not in profiles.attrs and _is_aliased(cells):
        doubts.append(
            f"{ALIASED}, it seems: the bright cells' Doppler spectrum is nearly flat. Bright points then get "
            "ghosts along track, and the centroid is in doubt. Check the PRF, and that no pulses are missing."
        )
    knots = np.linspace(ranges[0], ranges[-1], _CURVE_KNOTS)
    change = np.zeros(len(knots))
    if curve is not None:
        anchor = line.centre_range if ranges[0] < line.centre_range < ranges[-1] else ranges.mean()
        change = strip.prf * (curve(knots) - curve(anchor))
    variation = np.interp(ranges[window["range"]], knots, change)
    if curve is not None:
        samples = samples * phasor(-2 * np.pi * np.outer(time[window["pulse"]] - time[0], variation))
    slots = np.rint((time[window["pulse"]] - time[window["pulse"]][0]) * strip.prf).astype(int)
    even = np.zeros((slots[-1] + 1, samples.shape[1]), np.complex64)
    even[slots] = samples

    baseband = float(np.angle(np.vecdot(even[:-1], even[1:]).sum(dtype=complex))) * strip.prf / (2 * np.pi)
    reach = strip.speed * strip.wavenumber / (2 * np.pi) * np.sin(parameters.max_squint)
    nearest = round((expected - baseband) / strip.prf)
    candidates = baseband + strip.prf * (
        nearest + np.arange(-int(reach / strip.prf) - 1, int(reach / strip.prf) + 2)
    )
    scores, spread = _alignments(
        even,
        ranges[window["range"]],
        replace(strip, doppler_centroid=baseband),
        candidates,
        variation,
    )
    best = int(scores.argmax())
    geometric = len(candidates) // 2
    if scores[best] - scores[geometric] < _DECISIVE * spread:
        best = geometric
    if parameters.doppler_centroid is None and np.sort(scores)[-2] > scores[best] - _DECISIVE * spread / 2:
        doubts.append(
            "The scene does not settle the Doppler ambiguity. If the image is blurred, set 'doppler_centroid'."
        )
    centroid = candidates[best] if parameters.doppler_centroid is None else parameters.doppler_centroid
    strip = replace(strip, doppler_centroid=centroid)

    # A point's echo lasts this long within the PRF's band, and must not wrap round.
    ends = strip.sine(strip.doppler_centroid + change[-1] + np.array([-0.5, 0.5]) * strip.prf)
    aperture = np.ptp(np.tan(np.arcsin(ends))) * ranges[-1] * strip.prf / strip.speed
    aperture += 2 * np.ptp(line.sway.offsets[:, 0]) * strip.prf / strip.speed if line.crooked else 0
    strip = replace(
        strip, padded_pulses=fft.next_fast_len(strip.pulses + int(min(aperture / 2, strip.pulses)))
    )
    values = asdict(strip) | {
        "ambiguity": round((strip.doppler_centroid - baseband) / strip.prf),
        "alignment_curve": ("candidate", scores),
        "nominal_centroid": expected if parameters.doppler_centroid is None else parameters.doppler_centroid,
        "height": line.height,
    }
    coordinates = {"candidate": candidates}
    if curve is not None:
        values["centroid_curve"] = ("curve_range", centroid + change)
        coordinates["curve_range"] = knots
    if line.crooked:
        values |= line.sway.variables()
    return note(
        label(
            xr.Dataset(values, coordinates),
            centroid_curve=("Hz", "Doppler centroid"),
            curve_range=("m", "range"),
            speed=("m/s", "speed of the platform"),
            nominal_centroid=("Hz", "Doppler centroid that was given, or else the scene centre's"),
            height=("m", "height of the platform over the scene centre"),
            prf=("Hz", "pulse repetition frequency"),
            wavenumber=("rad/m", "4 pi over the wavelength"),
            doppler_centroid=("Hz", "Doppler centroid"),
            ambiguity=("1", "whole PRFs in the centroid"),
            start_time=("s", "slow time of the first pulse"),
            pulses=("1", "pulses, gaps included"),
            padded_pulses=("1", "length of the FFT along slow time"),
            alignment_curve=("1", "correlation of the Doppler looks in range"),
            candidate=("Hz", "Doppler centroid"),
        ),
        *doubts,
    )


def _lit_window(echo: xr.Variable) -> tuple[dict[str, slice], NDArray]:
    """A window that shows the beam, and its samples, scaled to a peak of 1."""
    echo = echo.isel({"channel": 0}, missing_dims="ignore")
    pulses = min(echo.sizes["pulse"], _MOST_PULSES)
    counts = {"pulse": pulses, "range": min(echo.sizes["range"], _MOST_SAMPLES // pulses)}

    def read(window: dict[str, slice]) -> NDArray:
        samples = echo.isel(window).values
        return samples / (np.abs(samples).max() or 1)

    def tiling(dim: str) -> list[slice]:
        size = echo.sizes[dim]
        starts = np.linspace(0, size - counts[dim], -(-size // counts[dim])).astype(int)
        return [slice(start, start + counts[dim]) for start in starts]

    middle = {dim: slice((echo.sizes[dim] - n) // 2, (echo.sizes[dim] + n) // 2) for dim, n in counts.items()}
    samples = read(middle)
    if samples.size == echo.size or _coherence(samples) > _COHERENT:
        return middle, samples
    windows = [{"pulse": rows, "range": cells} for rows in tiling("pulse") for cells in tiling("range")]
    best = max(windows, key=lambda window: _coherence(read(window)))
    return best, read(best)


def _cells(profiles: xr.Dataset, line: Line, window: dict[str, slice], samples: NDArray) -> Cells:
    """From a window and its steadied samples. If it is narrower than the swath, fewer pulses are read whole."""
    count = profiles.sizes["range"]
    rows = window["pulse"]
    if samples.shape[1] < count:
        length = min(len(samples), max(_LEAST_CURVE_PULSES, _MOST_SAMPLES // count))
        first = rows.start + (len(samples) - length) // 2
        rows = slice(first, first + length)
        samples = profiles["echo"].variable.isel(channel=0, pulse=rows, missing_dims="ignore").values
        samples = line.steadied(samples / (np.abs(samples).max() or 1), rows, profiles["range"].values)
    neighbours = np.diff(slow_time(profiles)[rows]) * line.strip.prf < _DROPPED
    return Cells(
        ranges=profiles["range"].values + line.strip.reference_range,
        lagged=(samples[1:] * samples[:-1].conj()).sum(axis=0, where=neighbours[:, None], dtype=complex),
        power=power(samples).sum(axis=0, dtype=float),
        pulses=len(samples),
        pairs=int(neighbours.sum()),
        resolution=SPEED_OF_LIGHT / (2 * profiles.attrs["bandwidth"]),
    )


def _is_aliased(cells: Cells) -> bool:
    """Whether the cells that stand clear of the noise hardly correlate from pulse to pulse."""
    floor = np.quantile(cells.power, _FLOOR_QUANTILE)
    bright = cells.power > _BRIGHT * floor
    signal = (cells.power[bright] - floor).sum()
    return bool(np.abs(cells.lagged[bright]).sum() < _LEAST_CORRELATION * cells.pairs / cells.pulses * signal)


def _coherence(samples: NDArray) -> float:
    """The correlation between neighbouring pulses, in standard deviations of that of white noise."""
    correlation = abs(np.vecdot(samples[:-1], samples[1:]).sum(dtype=complex))
    return float(correlation * np.sqrt(samples.size) / (power(samples).sum(dtype=float) or 1))


def _alignments(
    samples: NDArray, ranges: NDArray, strip: Pass, candidates: NDArray, variation: NDArray
) -> tuple[NDArray, float]:
    """For each candidate, the mean correlation between looks once migrated; and its scatter for pure speckle.

    The centroid's `variation` over the ranges (Hz) has been taken out of the samples.
    """
    dopplers = strip.dopplers(len(samples))
    levels = power(fft.fft(samples, axis=0))
    bands = np.array_split(np.argsort(dopplers), min(_LOOKS, len(samples)))
    looks = np.sqrt(np.array([levels[band].mean(axis=0) for band in bands], float))
    looks -= ndimage.uniform_filter1d(looks, _TREND_CELLS, axis=1)
    looks /= np.maximum(looks.std(axis=1, keepdims=True), 1e-300)
    offsets = np.array([dopplers[band].mean() for band in bands]) - strip.doppler_centroid
    scores = []
    for centroid in candidates:
        local = centroid + variation
        stretches = replace(strip, doppler_centroid=local).stretch(local + offsets[:, None])
        places = np.rint((stretches * ranges - ranges[0]) / axis_step(ranges)).astype(int)
        aligned = np.take_along_axis(looks, places % len(ranges), axis=1)
        scores.append(
            (aligned.sum(axis=0) ** 2 - (aligned**2).sum(axis=0)).mean() / (len(looks) * (len(looks) - 1))
        )
    return np.array(scores), float(np.sqrt(4 / (len(looks) * (len(looks) - 1) * len(ranges))))
