"""The motions and places that the focusing bank tries. Each step follows from the radar, and loses under 1 dB."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.detect.limits import GmtiLimits
from sarflow.stages.kernels.cfar import distinct_share
from sarflow.stages.model.clutter_gates import ClutterGates
from sarflow.stages.model.motion import ACROSS, ALONG, Movers

OVERSAMPLING = 1.5  # of range and of Doppler
NOMINAL_THRESHOLD = 20.0  # the share of peaks that are distinct hardly depends on it
_STEERING_STEP = 0.9  # rad rms over the channels
_CURVATURE_STEP = 2.4  # rad at the aperture's ends
_OVERLAP = 0.6  # of a Doppler step, that each radial velocity covers to each side at least
# In distances from the middle of the beam to the pattern's first null:
_BEAM = 0.7  # out to which movers are sought; there they are 17 dB down
_SKIRTS = 0.9  # out to which their echo is used
_LIT_SPREAD = 0.28  # the rms width of the pattern's power
_FEWEST_BINS = 16


@dataclass(frozen=True)
class BankGrid:
    """For some gates, whose slow time 0 is near their middle."""

    gates: ClutterGates
    model: Movers  # at constant velocity
    limits: GmtiLimits
    band: NDArray  # the gates' range frequencies that hold signal, in whole cycles over all gates

    @cached_property
    def slant_ranges(self) -> NDArray:
        """Of the bank's own gates."""
        given = self.gates.slant_ranges
        count = fft.next_fast_len(int(OVERSAMPLING * len(self.band)))
        places = np.arange(count) * len(given) / count
        return given[places.astype(int)] + places % 1 * self.gates.spacing

    @cached_property
    def velocities(self) -> NDArray:
        """Radial, with 0 in the middle."""
        step = self.doppler_step / self._hertz_per_speed
        count = int(np.ceil(self.limits.max_radial_velocity / step - 0.5))
        return np.arange(-count, count + 1) * step

    @cached_property
    def references(self) -> NDArray:
        """For each radial velocity, the state of a mover in the middle of the swath with no speed along track."""
        return self._in_beam(self._middle_range, radial=self.velocities, along=0.0)

    @cached_property
    def curvatures(self) -> NDArray:
        """Of the range (m/s^2), beyond a reference's."""
        fastest = self.limits.max_along_track_velocity
        speeds = np.array([-fastest, min(fastest, self.model.mirror_speed)])
        corners = np.vstack(
            [self._in_beam(each, radial=0.0, along=speeds) for each in self._on_ground[[0, -1]]]
        )
        steps = (self.model.rates(corners)[0][:, 2] - self._still_curvature) / self.curvature_step
        return np.arange(np.rint(steps.min()), np.rint(steps.max()) + 1) * self.curvature_step

    @cached_property
    def curvature_step(self) -> float:
        return 8 * _CURVATURE_STEP / (self.gates.frame.wavenumber * self.lit_time**2)

    @cached_property
    def doppler_step(self) -> float:
        """From one radial velocity to the next (Hz)."""
        frame = self.gates.frame
        steering = _STEERING_STEP / (2 * np.pi * max(frame.lead.std(), 1e-30))
        return float(min(steering, self.null / 2, 0.5 / frame.interval))

    @cached_property
    def place_band(self) -> float:
        """The Doppler (Hz) to each side of a radial velocity's, that the places in the beam add."""
        frame = self.gates.frame
        gaps = np.diff(np.sort(frame.lead))
        band = _OVERLAP * self.doppler_step
        if np.isfinite(self.null):
            band = max(band, self.sweep / 2, _BEAM * self.null if len(gaps) else 0)
        elif self.model.placed:
            band = max(band, self.sweep / 2, 0.5 / gaps.max())
        return float(min(band, 0.5 / frame.interval))

    @cached_property
    def null(self) -> float:
        """The Doppler (Hz) of the ground in the pattern's first null; infinite if no pattern is known."""
        geometry = self.model.geometry
        if geometry.antenna_length is None:
            return np.inf
        distances = np.linalg.norm(geometry.stations - geometry.centre, axis=1)
        speeds = np.abs(geometry.station_velocities @ geometry.along)
        return float(speeds @ (distances[1] / distances) / geometry.antenna_length)

    @cached_property
    def lit_time(self) -> float:
        """The even aperture (s) that has the rms length of the lit one."""
        return self._duration / max(1, self.sweep / (np.sqrt(12) * _LIT_SPREAD * self.null))

    @cached_property
    def span(self) -> float:
        """The time (s) that the Doppler transform covers."""
        return len(self.gates.frame.doppler) * self.gates.frame.interval

    @cached_property
    def offsets(self) -> NDArray:
        """The Doppler bins that are cut out, from the radial velocity's own."""
        longest_sweep = self.sweep * (1 + self.curvatures.max() / self._still_curvature)
        half = max(self.place_band, min(self.place_band + longest_sweep / 2, _SKIRTS * self.null))
        count = fft.next_fast_len(max(_FEWEST_BINS, int(2 * half * self.span)))
        count = min(count, len(self.gates.frame.doppler))
        return np.arange(count) - count // 2

    @cached_property
    def time(self) -> NDArray:
        """Slow time, as finely as those bins need."""
        return self.model.geometry.time[0] + np.arange(len(self.offsets)) * self.span / len(self.offsets)

    @cached_property
    def length(self) -> int:
        """Of the last FFTs, over slow time."""
        fineness = max(1, OVERSAMPLING * self.lit_time / self._duration)
        return fft.next_fast_len(int(fineness * len(self.offsets)))

    @cached_property
    def output_step(self) -> float:
        """Between their bins (Hz)."""
        return len(self.offsets) / (self.length * self.span)

    @cached_property
    def outputs(self) -> NDArray:
        """Those of their bins that lie in the beam."""
        half = min(int(self.place_band / self.output_step), (self.length - 1) // 2)
        return np.arange(-half, half + 1)

    @cached_property
    def distinct_cells(self) -> float:
        """How many independent chances the curvatures and outputs give noise, in one gate at one radial velocity."""
        even_spread = 2 * np.pi / np.sqrt(12)
        phases = (  # rad rms, between neighbours
            even_spread * len(self.band) / len(self.slant_ranges),
            np.sqrt(4 / 45) * _CURVATURE_STEP,
            even_spread * self.lit_time * self.output_step,
        )
        by_gate, by_curvature, by_output = distinct_share(np.exp(-np.square(phases) / 2), NOMINAL_THRESHOLD)
        curvatures = 1 + (len(self.curvatures) - 1) * by_curvature
        return float(by_gate * curvatures * len(self.outputs) * by_output)

    def state(self, slant_range: float, row: int, curvature: float, doppler: float) -> NDArray:
        """The state (5,) of the mover that a cell of this row of `velocities` stands for; NaN off the ground."""
        model = self._placed
        along = self._offset_along(slant_range, doppler) if self.model.placed else 0.0
        state = np.array([along, float(model.geometry.across_offset(slant_range, along)), 0, 0, 0])
        point = model.parameters(state[None])
        point[1] += self.velocities[row]
        if not self.model.placed:
            point[1] += doppler / self._hertz_per_speed
        point[2] = model.steady_speeds(point[None], model.rates(self.references[row])[0][2] + curvature)[0]
        return model.states(point[None])[0, 0]

    def _offset_along(self, slant_range: float, doppler: float) -> float:
        """Where along track still ground at this range has this Doppler."""
        [middle] = self._in_beam(slant_range, radial=0.0, along=0.0)
        reach = 2 * self.place_band / self.sweep * self.model.geometry.speed * self._duration
        still = np.zeros((33, 5))
        still[:, ALONG] = middle[ALONG] + np.linspace(-reach, reach, len(still))
        still[:, ACROSS] = self.model.geometry.across_offset(slant_range, still[:, ALONG])
        closing = self.model.platform_rates(middle)[0] - self.model.platform_rates(still)[:, 0]
        known = np.isfinite(closing)
        if not known.any():
            return np.nan
        return float(np.interp(doppler / self._hertz_per_speed, closing[known], still[known, ALONG]))

    def _in_beam(self, slant_range: float, *, radial: NDArray | float, along: NDArray | float) -> NDArray:
        """The states (n, 5) of movers in the middle of the beam, with these velocities."""
        geometry = self.model.geometry
        beyond = slant_range - geometry.slant_range(geometry.centre)
        offset = -beyond * (geometry.sight(geometry.centre) @ geometry.along)
        across = geometry.across_offset(slant_range, offset)
        still = np.array([offset, across, 0, 0, 0]) if np.isfinite(across) else np.zeros(5)
        motion = np.column_stack(np.broadcast_arrays(0, np.atleast_1d(radial), along, 0))
        return self._placed.states(self._placed.parameters(still[None]) + motion)[:, 0]

    @cached_property
    def _placed(self) -> Movers:
        return replace(self.model, placed=True)

    @cached_property
    def _on_ground(self) -> NDArray:
        """The gates' ranges that reach the ground, rising."""
        geometry, ranges = self.model.geometry, np.sort(self.gates.slant_ranges)
        ranges = ranges[np.isfinite(geometry.across_offset(ranges))]
        return ranges if len(ranges) else np.atleast_1d(geometry.slant_range(geometry.centre))

    @cached_property
    def _middle_range(self) -> float:
        return float(np.median(self._on_ground))

    @cached_property
    def _still_curvature(self) -> float:
        return float(self.model.rates(self.references[len(self.references) // 2])[0][2])

    @cached_property
    def _hertz_per_speed(self) -> float:
        return self.gates.frame.wavenumber / (2 * np.pi)

    @cached_property
    def _duration(self) -> float:
        return float(np.ptp(self.model.geometry.time))

    @cached_property
    def sweep(self) -> float:
        """The Doppler (Hz) that a still point passes through."""
        return self._hertz_per_speed * self._still_curvature * self._duration
