"""Constant false-alarm rate (CFAR) detection of movers in clutter, over the focusing bank."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.stages.contract import IN_PLACE, Tasks, stage
from sarflow.stages.detect.bank import Bank
from sarflow.stages.detect.limits import GmtiLimits
from sarflow.stages.detect.segments import centred_segment
from sarflow.stages.detect.strips import Finding, Findings, RangeStrip, search_in_strips
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.labels import label, note
from sarflow.stages.model.clutter import Canceller, Training
from sarflow.stages.model.clutter_gates import ClutterGates, range_period
from sarflow.stages.model.geometry import Geometry
from sarflow.stages.model.motion import ALONG, ALONG_VELOCITY, QUANTITIES, Movers

COLUMNS = (
    "slant_range",
    "radial_velocity",
    "along_track_velocity",
    "cross_track_velocity",
    "x_position",
    "y_position",
    "range_rate",
)
_GHOST = 0.6  # cells: a peak's amplitude, under any other motion, falls off as this over the distance
_LEAK = 0.2  # of a still point's amplitude, into the filters of movers
_EDGE_CELLS = 3
_SEAM_PHASE = 0.02  # rad of flat-earth phase across periodic profiles
_MAIN_LOBE = 1.5  # cells
_SLOWEST_PASS = 0.1  # of the platform's speed


class Detection(NamedTuple):
    state: NDArray  # (5,), in the strip's own slow time
    snr: float
    at_rest: bool


@dataclass(frozen=True)
class Detector:
    """The bank and its threshold, on one strip."""

    bank: Bank
    strip: RangeStrip
    period: float  # m, of profiles that repeat

    @classmethod
    def of(
        cls, profiles: xr.Dataset, canceller: Canceller, strip: RangeStrip, limits: GmtiLimits
    ) -> "Detector":
        segment = strip.segment
        if segment is None and (segment := centred_segment(profiles, steered=canceller.steered)):
            profiles, centre = segment.cut(profiles), segment.whole.centre
            # The strip's ranges hold at the whole echo's slow time 0.
            moved = Geometry.of(profiles).slant_range(centre) - segment.whole.slant_range(centre)
            strip = replace(strip, searched=(strip.searched[0] + moved, strip.searched[1] + moved))
        gates = ClutterGates.of(profiles, canceller)
        middle = np.average(profiles["range_frequency"].values, weights=profiles["response"].values)
        wavenumber = 4 * np.pi * (profiles.attrs["carrier_frequency"] + middle) / SPEED_OF_LIGHT
        fastest = limits.max_along_track_velocity
        model = Movers.on(gates.frame.geometry, wavenumber, fastest, accelerating=False)
        if segment:
            model = replace(model, whole=segment.whole, epoch=segment.time)
        count = len(gates.slant_ranges)
        cycles = np.arange(count) - count // 2
        frequencies = cycles * SPEED_OF_LIGHT / (2 * count * gates.spacing)
        band = cycles[np.abs(frequencies - middle) <= profiles.attrs["bandwidth"] / 2]
        return cls(Bank(gates, model, limits, band), strip, range_period(profiles))

    def is_inside(self, slant_ranges: NDArray) -> NDArray:
        """False at the ends of the gates, where the channels, once aligned, do not hold the same ground."""
        gates = self.bank.gates
        seamless = self.period and np.abs(np.diff(gates.baseline[:, [0, -1]])).max() < _SEAM_PHASE
        if seamless or len(gates.samples) == 1:
            return np.ones(np.shape(slant_ranges), bool)
        margin = np.abs(gates.frame.shift).max() + _EDGE_CELLS * gates.spacing * gates.gates_per_cell
        to_ends = self._distance(np.subtract.outer(slant_ranges, gates.slant_ranges[[0, -1]]))
        return to_ends.min(axis=-1) > margin

    def detect(self, filtered: NDArray) -> tuple[list[Detection], float]:
        """The peaks that no stronger one can have caused, strongest first, and the threshold on their SNR."""
        bank, (near, far) = self.bank, self.strip.searched
        peaks, ranges = bank.search(filtered), bank.slant_ranges
        owned = ~((ranges < self.strip.owned[0]) | (ranges > self.strip.owned[1]))
        expected = peaks.chances * max(1, int(owned.sum()))
        threshold = bank.threshold(expected / (bank.limits.false_alarm_rate * self.strip.share))
        searched = (ranges >= near) & (ranges <= far) & self.is_inside(ranges)
        rows, gates = np.nonzero((peaks.snr > threshold) & searched)
        snr, curvature, doppler = (each[rows, gates] for each in peaks[:3])
        velocity = bank.velocities[rows]
        at_rest = self._at_rest(velocity, curvature)

        detections, excess = [], np.sqrt(snr) - np.sqrt(threshold)
        cell = bank.gates.spacing * bank.gates.gates_per_cell
        leak = _LEAK if len(filtered) > 1 else 1.0
        for index in np.argsort(-snr):
            if excess[index] <= 0:
                continue
            state = bank.state(ranges[gates[index]], rows[index], curvature[index], doppler[index])
            if np.isfinite(state).all():
                detections.append(Detection(state, float(snr[index]), bool(at_rest[index])))
            cells = self._distance(ranges[gates] - ranges[gates[index]]) / cell
            ghosts = np.sqrt(snr[index]) * np.where(cells < _MAIN_LOBE, 1, _GHOST / np.maximum(cells, 1))
            ghosts[~at_rest & at_rest[index]] *= leak
            excess[excess < ghosts] = 0
        return detections, threshold

    def _at_rest(self, velocity: NDArray, curvature: NDArray) -> NDArray:
        """Whether a cell's filter is that of still ground. One channel can tell only by the curvature and the walk."""
        frame = self.bank.gates.frame
        if len(frame.lead) > 1:
            return velocity == 0
        unfolded = np.abs(velocity) * frame.wavenumber * frame.interval <= np.pi
        return unfolded & (np.abs(curvature) < 1.5 * self.bank.curvature_step)

    def _distance(self, gaps: NDArray) -> NDArray:
        return np.minimum(gaps % self.period, -gaps % self.period) if self.period else np.abs(gaps)


@stage(lazy=True)
def cfar_detect(cancelled: xr.Dataset, parameters: GmtiLimits, tasks: Tasks = IN_PLACE) -> xr.Dataset:
    """Focus the cancelled echo for every allowed velocity and place, and keep the peaks above a CFAR threshold.

    A cell's statistic is |s^H R^-1 x|^2 over its mean, which comes from the gates around it at the same Doppler.
    The threshold follows from the count of distinct peaks on the grid, so that Gaussian clutter and noise give
    `false_alarm_rate` detections in the whole echo, on average. An echo that no built-in canceller made is
    whitened over Doppler first. A wide swath is cut into strips, and a long pass into segments; each is a task.

    Returns, on `detection`, strongest first: the grid's values under the names of the estimates (m, m/s),
    `snr_db` over the local level, and `at_rest` where the filter is that of still ground.
    """
    found, thresholds = search_in_strips(_search_strip, cancelled, parameters, tasks, along_track=True)
    rows = [each.detail for each in found]
    detections = xr.Dataset(
        {name: ("detection", np.array([row[name] for row in rows], float)) for name in (*COLUMNS, "snr_db")},
        {"detection": np.arange(len(rows))},
        parameters.model_dump(exclude_none=True),
    )
    detections["at_rest"] = "detection", np.array([row["at_rest"] for row in rows], bool)
    detections["threshold_db"] = 10 * np.log10(np.mean(thresholds))
    label(
        detections,
        detection=("1", "detection, strongest first"),
        snr_db=("dB", "ratio of the peak to the clutter and noise around it"),
        at_rest=("1", "its filter is that of still ground"),
        threshold_db=("dB", "CFAR threshold"),
    )
    return detections if rows else note(detections, "nothing passes the CFAR threshold")


def _search_strip(cancelled: xr.Dataset, strip: RangeStrip, limits: GmtiLimits, _: Tasks) -> Findings:
    detector = Detector.of(cancelled, Canceller.of(cancelled), strip, limits)
    gates, model = detector.bank.gates, detector.bank.model
    if "clutter_covariance" in cancelled.variables:
        spectra = gates.filtered(gates.spectra(gates.samples, tapered=False), Training.stored_in(cancelled))
    else:
        spectra = gates.spectra(gates.samples)
        spectra = gates.filtered(spectra, gates.training(spectra), times=2)
    detections, threshold = detector.detect(gates.from_spectra(spectra))
    return Findings([_finding(each, model, strip) for each in detections], threshold)


def _finding(detection: Detection, model: Movers, strip: RangeStrip) -> Finding:
    state = detection.state
    row = dict(zip(QUANTITIES, model.quantities(state), strict=True))
    row.update(snr_db=10 * np.log10(detection.snr), at_rest=detection.at_rest)
    whole, at_zero = model.in_whole(state[None])
    speed = model.geometry.speed
    crossing = model.epoch + state[ALONG] / max(speed - state[ALONG_VELOCITY], _SLOWEST_PASS * speed)
    slant_range = model.rates(state)[0][0] if strip.segment else row["slant_range"]
    history = whole.ranges(at_zero)[0][0, : len(whole.geometry.time)]
    return Finding(slant_range, detection.snr, row, crossing, history)
