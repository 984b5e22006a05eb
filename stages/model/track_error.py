"""What autofocus finds in a squinted echo, and the operators that take it out."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.echo import axis_step
from sarflow.stages.kernels.operators import Chain, Fourier, Multiply, Operator, Resample, VaryingFilter
from sarflow.stages.kernels.signal import phasor, row_blocks
from sarflow.stages.labels import label
from sarflow.stages.model.flight import Flight

# The paper's space-variant phase: each term's powers of time, Doppler offset and range offset.
POLYNOMIAL_TERMS = np.array(
    [
        (2, 0, 0),
        (2, 1, 0),
        (2, 2, 0),
        (2, 0, 1),
        (2, 0, 2),
        (3, 0, 0),
        (3, 1, 0),
        (3, 0, 1),
        (4, 0, 0),
        (4, 0, 1),
    ]
)
_EXACT_SHARE = 0.87  # of the Doppler reach, where the warp is exact: the outer of three Chebyshev nodes
_RANGE_STEP = 1e-3  # m, so that a single row has a slope too
_ENVELOPE_ORDER = 20
PULSES_A_TERM = 8  # at least, for a series fitted over the aperture
_BLOCK_SAMPLES = 2**17


@dataclass(frozen=True)
class Errors:
    """Over the times after Keystone. The data hold exp(+j phase) at the scene centre."""

    phase: NDArray
    shift: NDArray  # m, of the range envelope
    transverse: NDArray  # (time, 3): the antennas' offset across the line of sight to the centre (m)
    polynomial: NDArray = field(default_factory=lambda: np.zeros(len(POLYNOMIAL_TERMS)))

    @classmethod
    def common(cls, phase: NDArray) -> "Errors":
        return cls(phase, np.zeros(len(phase)), np.zeros((len(phase), 3)))

    @classmethod
    def of(cls, errors: xr.Dataset) -> "Errors":
        """From a stage's result. A user's autofocus need only give `phase_error`."""
        none = cls.common(errors["phase_error"].values)
        return cls(
            none.phase,
            errors["range_error"].values if "range_error" in errors else none.shift,
            errors["transverse_error"].values.T if "transverse_error" in errors else none.transverse,
            errors["polynomial"].values if "polynomial" in errors else none.polynomial,
        )

    def dataset(self, flight: Flight) -> xr.Dataset:
        along_sight = -self.phase[:, None] / flight.wavenumber * flight.sight(flight.centre, flight.time)
        variables = {
            "phase_error": ("pulse", self.phase),
            "range_error": ("pulse", self.shift),
            "polynomial": ("term", self.polynomial),
            "transverse_error": (("xyz", "pulse"), self.transverse.T),
            "track_error": (("xyz", "pulse"), (self.transverse + along_sight).T),
        }
        return label(
            xr.Dataset(variables, {"slow_time": ("pulse", flight.time + flight.mid_time)}),
            phase_error=("rad", "phase error at the scene centre"),
            range_error=("m", "shift of the range envelope"),
            polynomial=("rad", "terms of the space-variant phase, in powers of s, Hz and m"),
            transverse_error=("m", "error of the track across the line of sight"),
            track_error=("m", "true position less the recorded one"),
        )


def envelope_shift(phase: NDArray, weights: NDArray, flight: Flight) -> NDArray:
    """Keystone turns a range error e(t) into the shift e - t de/dt. It is smoothed, to keep noise out."""
    place = flight.time / flight.time[-1]
    order = min(_ENVELOPE_ORDER, len(place) // PULSES_A_TERM)
    terms = legendre.legfit(place, -phase / flight.wavenumber, order, w=np.sqrt(weights))
    place = np.clip(place, *flight.nodes[[0, -1]] / flight.time[-1])
    return legendre.legval(place, terms) - place * legendre.legval(place, legendre.legder(terms))


def common_operator(phase: NDArray, shift: NDArray, ranges: NDArray) -> Operator:
    """Takes the phase and the envelope's shift out of (time, range)."""
    if not shift.any():
        return Multiply(phasor(-phase)[:, None])
    count = len(ranges)
    turns = np.outer(shift, 2 * np.pi * fft.fftfreq(count, axis_step(ranges))) - phase[:, None]
    return Chain((Fourier(count, count), Multiply(phasor(turns)), Fourier(count, count, inverse=True)))


def without_common(samples: NDArray, errors: Errors, ranges: NDArray) -> NDArray:
    """`common_operator` on (time, range), a few pulses at a time to save memory."""
    corrected = np.empty(samples.shape, np.result_type(samples, np.complex64))
    for pulses in row_blocks(len(samples), max(1, _BLOCK_SAMPLES // len(ranges))):
        operator = common_operator(errors.phase[pulses], errors.shift[pulses], ranges)
        corrected[pulses] = operator.forward(samples[pulses])
    return corrected


def variant_phases(points: NDArray, transverse: NDArray, flight: Flight) -> NDArray:
    """The phase (..., time) that a transverse error gives ground points, beyond the scene centre's."""
    turned = flight.sight(points, flight.time) - flight.sight(flight.centre, flight.time)
    return -flight.wavenumber * (turned * transverse).sum(axis=-1)


def warp_operator(ranges: NDArray, transverse: NDArray, flight: Flight) -> Operator:
    """Takes a transverse error out of a block of neighbouring rows (range, time).

    At Doppler offset 0 the error is a phase. Its growth with the offset is a shift in time, undone by resampling.
    At high squint it grows with the offset's square too, which a filter that changes with time undoes.
    """
    time = flight.time
    near = ranges[0]
    middle = (ranges[0] + ranges[-1]) / 2
    far = ranges[-1] + _RANGE_STEP
    offset = _EXACT_SHARE * flight.doppler_reach()
    points = flight.points([middle, middle, middle, near, far], [0, -offset, offset, 0, 0])
    errors = variant_phases(points, transverse, flight)
    histories = flight.phases(points[:3], time)
    # Beside the middle point, error = rate delay + rate^2 curvature, with the rate of the phase in rad/s.
    rates = np.gradient(histories[1:] - histories[0], time, axis=1)
    slopes = (errors[1:3] - errors[0]) / rates
    curvature = (slopes[1] - slopes[0]) / (rates[1] - rates[0])
    delay = slopes[0] - curvature * rates[0]
    served = np.minimum(
        np.abs(2 * np.pi * fft.fftfreq(len(time), flight.interval)), np.abs(rates).max() / _EXACT_SHARE
    )
    sources = np.interp(time, time + delay, time, left=np.nan, right=np.nan)
    sources = np.where(np.isnan(sources), time - delay, sources)
    by_range = np.outer(ranges - middle, (errors[4] - errors[3]) / (far - near))
    positions = (sources - time[0]) / flight.interval
    return Chain(
        (
            Multiply(phasor(-histories[0] - errors[0] - by_range)),
            VaryingFilter.of_phase(-curvature, served**2),
            Resample(positions),
            Multiply(phasor(histories[0])),
        )
    )
