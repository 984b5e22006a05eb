"""A stripmap pass as overlapping sub-apertures, so that a mover is sought wherever the beam crosses it."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.model.geometry import Geometry

# Times are in dwells: how long the pattern takes from its peak to its first null.
_MARGIN = 0.75  # on each side of a segment's own dwell; beyond it lies under 1 % of a point's energy
_SHORTEST_PASS = 3.0
_LEEWAY = 0.15  # by which two segments may disagree on when the beam crosses a target
_LEAST_PULSES = 16
_OFF_CENTRE = 0.05  # of the record


@dataclass(frozen=True, eq=False)
class Segment:
    """Some pulses, seen as an echo of their own whose slow time 0 is in their middle."""

    name: str
    pulses: tuple[int, int]
    time: float  # s, of that middle in the whole pass
    centre: list[float]  # where the beam then points
    owned: tuple[float, float]  # s: when the beam crosses the targets that it reports
    dwell: float  # s
    whole: Geometry

    def cut(self, profiles: xr.Dataset) -> xr.Dataset:
        part = profiles.isel(pulse=slice(*self.pulses))
        part = part.assign_coords(slow_time=part.variables["slow_time"] - self.time)
        return part.assign_attrs(scene_centre=self.centre)


def centred_segment(profiles: xr.Dataset, *, steered: bool) -> Segment | None:
    """All pulses as one segment, if slow time 0 is not near their middle. A `steered` beam stays on the centre."""
    geometry = Geometry.of(profiles)
    time, middle = geometry.time, len(geometry.time) // 2
    if abs(time[middle]) < _OFF_CENTRE * np.ptp(time):
        return None
    travel = (geometry.receiver[0, middle] - geometry.stations[1]) @ geometry.along
    return Segment(
        name="",
        pulses=(0, len(time)),
        time=float(time[middle]),
        centre=geometry.point(0.0 if steered else travel, 0.0).tolist(),
        owned=(-np.inf, np.inf),
        dwell=float(np.ptp(time)),
        whole=geometry,
    )


def plan_segments(profiles: xr.Dataset) -> list[Segment]:
    """None, unless the antenna's length is known and the pass is several beams long."""
    if "antenna_length" not in profiles.attrs:
        return []
    geometry = Geometry.of(profiles)
    time, receiver = geometry.time, geometry.receiver[0]
    beamwidth = SPEED_OF_LIGHT / (profiles.attrs["carrier_frequency"] * profiles.attrs["antenna_length"])
    dwell = beamwidth * float(np.linalg.norm(geometry.stations[1] - geometry.centre)) / geometry.speed
    dwell = max(dwell, _LEAST_PULSES * float(np.median(np.diff(time))))
    if np.ptp(time) < _SHORTEST_PASS * dwell or not geometry.moving[1]:
        return []
    edges = np.linspace(time[0], time[-1], int(np.ceil(np.ptp(time) / dwell)) + 1)
    segments = []
    for number in range(1, len(edges)):
        start, end = edges[number - 1], edges[number]
        first, middle, last = np.searchsorted(
            time, [start - _MARGIN * dwell, (start + end) / 2, end + _MARGIN * dwell]
        )
        if last - first < _LEAST_PULSES or not first <= middle < last:  # a gap in the record
            continue
        segment = Segment(
            name=f"segment-{number}",
            pulses=(int(first), int(last)),
            time=float(time[middle]),
            centre=(geometry.centre + (receiver[middle] - geometry.stations[1]) * [1, 1, 0]).tolist(),
            owned=(
                start - _LEEWAY * dwell if number > 1 else -np.inf,
                end + _LEEWAY * dwell if number < len(edges) - 1 else np.inf,
            ),
            dwell=dwell,
            whole=geometry,
        )
        segments.append(segment)
    return segments
