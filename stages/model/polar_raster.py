"""Where the samples of a turning target lie in the spectrum of its image."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.errors import InputError
from sarflow.stages.kernels.polar import ANGLE_SQUARED, RANGE_CURVATURE, RATE_SLOPE, Aperture, form_image
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.limits import MAX_PIXELS
from sarflow.stages.model.turning import Turning

_MOST_PIXELS = MAX_PIXELS // 8
_LEAST_SIDE = 256
_ALIASED = 0.25  # of a cell's band: a raster may overhang its pixels' band by this much


@dataclass(frozen=True, kw_only=True)
class Frame:
    """The unambiguous scene. Each member is (range, cross-range)."""

    cells: NDArray  # resolution cells
    cell: NDArray  # m; across range Hz, if the rate of turn is not known
    centre: NDArray
    usual_size: NDArray  # pixels

    def image(
        self, samples: NDArray, nodes: tuple[NDArray, NDArray], size: tuple[int, int] | None
    ) -> xr.Dataset:
        """The sum of the samples for each pixel. `nodes` are their phases (rad) for a point one cell out."""
        rows, columns = size or self.usual_size.tolist()
        if rows * columns > _MOST_PIXELS:
            raise InputError(
                f"an image of {rows:,} by {columns:,} pixels is past the limit of {_MOST_PIXELS:,}. Lower 'size'."
            )
        by_row = nodes[0] * self.cells[0] / rows
        by_column = nodes[1] * self.cells[1] / columns
        pixels = form_image(samples, by_row, by_column, (rows, columns))
        extent = self.cells * self.cell
        coordinates = {
            "range": self.centre[0] + (np.arange(rows) - rows // 2) * extent[0] / rows,
            "cross_range": self.centre[1] + (np.arange(columns) - columns // 2) * extent[1] / columns,
        }
        return xr.Dataset({"image": (("range", "cross_range"), pixels)}, coordinates)


@dataclass(frozen=True, kw_only=True)
class Raster:
    """An echo's samples (pulse, frequency) under one focus of `kernels.polar`."""

    aperture: Aperture
    focus: NDArray
    samples: NDArray  # without the phase of the frame's centre
    nodes: tuple[NDArray, NDArray]
    frame: Frame
    turn: float  # rad, from the frame of mid-aperture to this one
    scaled: bool

    @classmethod
    def of(cls, echo: Turning, focus: NDArray, *, migrates: bool, scaled: bool) -> "Raster":
        """If `scaled`, the frame is in metres, and shows the target as it stands at slow time 0."""
        aperture = echo.aperture(migrates)
        by_range, by_cross_range, phase = aperture.nodes(focus)
        cells = np.array([len(echo.wavenumbers), aperture.pulses])
        cell = np.array([2 * np.pi / aperture.band, 1 / echo.duration])
        centre = np.array([echo.middle, 0.0])
        turn = 0.0
        if scaled:
            whole = np.sqrt(focus[ANGLE_SQUARED])
            start = -echo.mid_time / echo.duration
            cell[1] = 2 * np.pi / (aperture.carrier * whole)
            turn = -whole * (start + focus[RATE_SLOPE] * start**2 / 2)
            by_range, by_cross_range = _turned((by_range, by_cross_range), cell, turn)
            pivot = focus[RANGE_CURVATURE] / focus[ANGLE_SQUARED]
            centre += pivot * np.array([1 - np.cos(turn), -np.sin(turn)])
        spans = np.array([np.ptp(by_range), np.ptp(by_cross_range)]) / (2 * np.pi)
        pixels_a_cell = np.maximum(np.ceil(_LEAST_SIDE / cells), np.ceil(spans - _ALIASED)).astype(int)
        return cls(
            aperture=aperture,
            focus=focus,
            samples=echo.samples * phasor(phase),
            nodes=(by_range, by_cross_range),
            frame=Frame(cells=cells, cell=cell, centre=centre, usual_size=cells * pixels_a_cell),
            turn=turn,
            scaled=scaled,
        )

    @classmethod
    def plain(cls, echo: Turning) -> "Raster":
        """That of the range-Doppler image, which takes no account of the rotation."""
        return cls.of(echo, np.zeros(4), migrates=False, scaled=False)

    @classmethod
    def estimated(cls, echo: Turning, estimates: xr.Dataset) -> "Raster":
        """By the estimates' `focus`, or else their `angular_velocity`, `angular_acceleration` and `rotation_centre`."""
        first = xr.Dataset()
        if estimates.sizes.get("target", 1):
            first = estimates.isel(target=0, missing_dims="ignore")
        rate = float(first.get("angular_velocity", np.nan))
        if echo.by_angle:
            rate = 1.0
            first = first.drop_vars("angular_acceleration", errors="ignore")
        focus = np.zeros(4)
        if "focus" in first:
            focus = first["focus"].values
        elif rate > 0:
            acceleration = np.nan_to_num(float(first.get("angular_acceleration", 0)))
            centre = np.nan_to_num(float(first.get("rotation_centre", 0)))
            middle_rate = rate + acceleration * echo.mid_time
            focus[RATE_SLOPE] = acceleration * echo.duration / middle_rate
            focus[ANGLE_SQUARED] = (middle_rate * echo.duration) ** 2
            focus[RANGE_CURVATURE] = focus[ANGLE_SQUARED] * (centre - echo.middle)
        return cls.of(echo, focus, migrates=bool(first.get("migrates", True)), scaled=rate > 0)

    @property
    def angle_places(self) -> NDArray:
        """Each sample's angle, from -1/2 to 1/2 over the whole turn."""
        time = self.aperture.time
        return time + self.focus[RATE_SLOPE] * (time**2 - 0.25) / 2

    def image(self, taper: NDArray | None = None, size: tuple[int, int] | None = None) -> xr.Dataset:
        """A point of amplitude 1 has a peak of 1."""
        return self.frame.image(self.weighted(taper), self.nodes, size)

    def weighted(self, taper: NDArray | None = None) -> NDArray:
        """The samples, each by its share of the angle and of the taper."""
        weights = self.aperture.weights(self.focus) * (
            np.ones(self.samples.shape) if taper is None else taper
        )
        return self.samples * weights / weights.sum()

    def places(self, nodes: tuple[NDArray, NDArray]) -> tuple[NDArray, NDArray]:
        """Where any nodes lie in the band and in the turn, each from -1/2 to 1/2: the inverse of the raster."""
        by_range, by_cross_range = _turned(nodes, self.frame.cell, -self.turn)
        carrier = self.aperture.carrier
        band = self.aperture.band
        whole = np.sqrt(abs(self.focus[ANGLE_SQUARED])) or np.finfo(np.float32).eps
        wavevector = carrier + (by_range * band + 1j * by_cross_range * carrier * whole) / (2 * np.pi)
        return (np.abs(wavevector) - carrier) / band, np.angle(wavevector) / whole - self.focus[
            RATE_SLOPE
        ] / 8


def _turned(nodes: tuple[NDArray, NDArray], cell: NDArray, angle: float) -> tuple[NDArray, NDArray]:
    turned = (nodes[0] / cell[0] + 1j * nodes[1] / cell[1]) * np.exp(1j * angle)
    return turned.real * cell[0], turned.imag * cell[1]
