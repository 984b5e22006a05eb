"""Range alignment: taking a turning target's translation out of its envelopes."""

import numpy as np
import xarray as xr
from numpy.polynomial import legendre
from pydantic import Field
from scipy import fft

from sarflow.stages.contract import Parameters, stage
from sarflow.stages.echo import axis_step
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.kernels.translation import envelope_shifts
from sarflow.stages.labels import label, without_notes
from sarflow.stages.model.geometry import slow_time
from sarflow.stages.model.turning import SMALL_TARGET, with_band_centred, with_fitted_noise

# Cells rms about the polynomial: more is taken for real, and less for the envelopes' own flicker.
_JITTER = 0.3


class Alignment(Parameters):
    order: int = Field(2, ge=1, le=12)
    """Degree of the polynomial that smooths the shifts. Shifts that clearly depart from it are kept as they are."""


@stage(needs_whole=SMALL_TARGET)
def align_range(profiles: xr.Dataset, parameters: Alignment) -> xr.Dataset:
    """Shift each pulse so that its envelope matches the mean envelope of the others.

    A smooth shift r(t) is taken out as exp(+j 4 pi frequency r / c), in envelope and phase together. The target
    stays where it is on the first pulse.
    It needs the target's echo whole.

    Returns the range profiles, with `range_correction` (m, positive away from the radar) on `pulse`.
    """
    profiles = with_band_centred(without_notes(profiles))
    time = profiles["aspect_angle"].values if "aspect_angle" in profiles else slow_time(profiles)
    spacing = axis_step(profiles["range"].values)
    count = profiles.sizes["range"]
    spectra = fft.fft(profiles["echo"].values)
    first = fft.fftshift(spectra.reshape(-1, len(time), count)[0], axes=-1)
    shifts = envelope_shifts(first) * spacing
    place = 2 * (time - time[0]) / np.ptp(time) - 1
    smooth = legendre.legval(place, legendre.legfit(place, shifts, min(parameters.order, len(time) - 1)))
    jittery = np.std(shifts - smooth) > _JITTER * SPEED_OF_LIGHT / (2 * profiles.attrs["bandwidth"])
    shifts = (shifts if jittery else smooth) - smooth[0]
    carrier = 4 * np.pi * profiles.attrs["carrier_frequency"] / SPEED_OF_LIGHT
    spectra *= phasor(
        np.outer(shifts, 2 * np.pi * fft.fftfreq(count, spacing)) + carrier * (smooth - smooth[0])[:, None]
    )
    aligned = profiles.assign(
        echo=profiles["echo"].copy(data=fft.ifft(spectra)), range_correction=("pulse", shifts)
    )
    return label(
        with_fitted_noise(aligned, shifts=jittery), range_correction=("m", "range shift that was taken out")
    )
