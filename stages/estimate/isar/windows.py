"""Choosing the parts of a long record in which a rocking target gives a sharp, wide image."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy import fft

from sarflow.stages.contract import Parameters, stage
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.sharpness import sharpness
from sarflow.stages.kernels.signal import phasor, power
from sarflow.stages.labels import label
from sarflow.stages.migrate.correction import Correction
from sarflow.stages.model.turning import SMALL_TARGET, Turning
from sarflow.stages.quantities import Seconds

_CELLS = 96  # the brightest in range
_SHORTEST = 24  # pulses, by default
_LEAST_PULSES = 8
_GROWTH = 2 ** (1 / 3)  # from one length to the next
_STARTS = 5  # in one length
_BENDS = np.array([0.0, -2.5, 2.5])  # rad at a window's ends: what its own focus will take out
_HOPELESS = 0.5  # of the best merit: when no window of a length reaches it, longer ones are not tried
_SHARPNESS_POWER = 1.25  # blur grows as the length's square, so the best merit then costs about 0.5 dB
_DYNAMIC_RANGE = 0.01  # of the brightest pixel: fainter ones are mostly sidelobes
_TAIL = 0.005  # of the bright pixels' power, that lies beyond each end of the span


class Merit(NamedTuple):
    value: float
    width: float  # Doppler cells, rms
    span: float  # Doppler cells

    @classmethod
    def of(cls, levels: NDArray, pulses: int, energy: float | None = None, missing: float = 0.0) -> "Merit":
        """Sharpness and width of an image's powers (range, Doppler). `energy` is that of all its range cells.

        Sharpness alone would pick the moments when the target stands still, and falls into a few Doppler cells.
        If a share of the pulses is `missing`, that share of each range cell's power lies in streaks.
        """
        floors = noise_floor(levels[:, ::3]) + missing * levels.mean(axis=1, keepdims=True)
        least = np.maximum(floors * np.log(levels.size), _DYNAMIC_RANGE * levels.max())
        bright = np.where(levels > least, levels, 0) / (energy or levels.sum() or 1)
        spectrum = bright.sum(axis=0, dtype=float)
        if not spectrum.any():
            return cls(0.0, 0.0, 0.0)
        turns = np.exp(2j * np.pi * np.arange(len(spectrum)) / len(spectrum))
        cells = np.angle(turns * np.conj(spectrum @ turns)) * pulses / (2 * np.pi)
        width = np.sqrt(np.cov(cells, aweights=spectrum, ddof=0))
        ends = np.quantile(cells, [_TAIL, 1 - _TAIL], weights=spectrum, method="inverted_cdf")
        sharp = sharpness(bright) * len(spectrum) / pulses
        return cls(float(sharp**_SHARPNESS_POWER * width), float(width), float(np.ptp(ends)))


class WindowSearch(Parameters):
    frames: int = Field(4, ge=1, le=1000)
    """Most windows to choose. They do not overlap."""
    min_duration: Seconds | None = Field(None, gt=0)
    """Shortest window (s); by default 24 pulses."""
    max_duration: Seconds | None = Field(None, gt=0)
    """Longest window (s); by default as long as any is worth it."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.min_duration and self.max_duration and self.min_duration > self.max_duration:
            raise ValueError("'min_duration' must not exceed 'max_duration'")
        return self


@stage(needs_whole=SMALL_TARGET)
def choose_windows(profiles: xr.Dataset, parameters: WindowSearch) -> xr.Dataset:
    """Rank windows of every length and start by sharpness^1.25 x the target's rms width in Doppler cells.

    Sharpness is sum |image|^4 / (sum |image|^2)^2 of the window's range-Doppler image.
    It needs the target's echo whole.

    Returns `start_time`, `duration` (s) and `merit` on `frame`, best first, and `window_merit`: the merit on
    (length, time), by each window's length and middle (s).
    """
    echo = Turning.of(profiles.drop_vars("aspect_angle", errors="ignore"))
    even = Correction.none(echo)
    cells = even.cells(len(echo.wavenumbers))
    record = cells.shape[1]
    interval = np.ptp(echo.time) / (record - 1)
    found: list[tuple[float, int, int]] = []
    rows = {}
    for pulses in _lengths(parameters, interval, record):
        firsts = np.linspace(0, record - pulses, 1 + _STARTS * (record - pulses) // pulses).astype(int)
        merits = [_merit(cells[:, first : first + pulses]) for first in firsts]
        found += [(merit, first, pulses) for merit, first in zip(merits, firsts, strict=True)]
        rows[pulses] = firsts + pulses / 2, merits
        if max(merits) < _HOPELESS * max(found)[0] and len(rows) > 1 / np.log2(_GROWTH):
            break

    chosen: list[tuple[float, int, int]] = []
    for merit, first, pulses in sorted(found, key=lambda each: -each[0]):
        apart = all(first + pulses <= other or other + length <= first for _, other, length in chosen)
        if apart and (merit or not chosen) and len(chosen) < parameters.frames:
            chosen.append((merit, first, pulses))
    best, starts, lengths = np.transpose(chosen)
    middles = np.linspace(0, record, min(record, 200))
    plane = [np.interp(middles, *row, left=0, right=0) for row in rows.values()]
    windows = xr.Dataset(
        {
            "start_time": ("frame", echo.time[0] + starts * interval),
            "duration": ("frame", lengths * interval),
            "merit": ("frame", best),
            "window_merit": (("length", "time"), plane),
        },
        {"length": np.array(list(rows)) * interval, "time": echo.time[0] + middles * interval},
    )
    return label(
        windows,
        window_merit=("1", "merit of each window"),
        length=("s", "length of the window"),
        time=("s", "middle of the window"),
    )


def _lengths(parameters: WindowSearch, interval: float, record: int) -> list[int]:
    longest = min(record, round((parameters.max_duration or record * interval) / interval))
    shortest = (
        round(parameters.min_duration / interval) if parameters.min_duration else min(_SHORTEST, longest)
    )
    if not _LEAST_PULSES <= shortest <= longest:
        raise InputError(
            f"no window fits: one needs {_LEAST_PULSES} pulses, {_LEAST_PULSES * interval:g} s, and the record lasts "
            f"{record * interval:g} s. Change 'min_duration' or 'max_duration'."
        )
    count = 1 + round(np.log(longest / shortest) / np.log(_GROWTH))
    return np.unique(np.rint(np.geomspace(shortest, longest, count))).astype(int).tolist()


def _merit(cells: NDArray) -> float:
    """Of the sharpest of a few focuses. `cells` are brightest first."""
    pulses = cells.shape[1]
    received = cells.any(axis=0)
    if received.sum() < _LEAST_PULSES:
        return 0.0
    length = fft.next_fast_len(2 * pulses)
    chirps = phasor(np.outer(_BENDS, np.linspace(-1, 1, pulses) ** 2))
    levels = max((power(fft.fft(cells[:_CELLS] * chirp, length)) for chirp in chirps), key=sharpness)
    return Merit.of(levels, pulses, length * float(power(cells).sum()), 1 - received.mean()).value
