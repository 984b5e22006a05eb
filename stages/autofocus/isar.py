"""Phase adjustment of a turning target's aligned profiles."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.kernels.quality import entropy
from sarflow.stages.kernels.signal import phasor
from sarflow.stages.kernels.translation import brightest_cells, doppler_step, free_phase
from sarflow.stages.labels import label, without_notes
from sarflow.stages.model.profiles import first_channel
from sarflow.stages.model.turning import SMALL_TARGET, with_band_centred, with_fitted_noise

_PHASE_STEP = 1.5  # rad at the aperture's ends
_BRIGHTEST_CELLS = 128  # in range, that the phase is read from
_COARSE_STEPS = 128  # of the first search for the quadratic
_FREE_PASSES = 40
_WORTH_FREE_PHASE = 0.5  # in entropy; a free phase also sharpens bright points at the cost of the others


@stage(needs_whole=SMALL_TARGET)
def adjust_phase(profiles: xr.Dataset) -> xr.Dataset:
    """Take out the phase that all range cells share, and centre the target in Doppler.

    The phase is the quadratic that gives the range-Doppler image the least entropy, or one that is free on
    every pulse if that does clearly better. Samples are multiplied by exp(-j phase_correction).
    It needs the target's echo whole.

    Returns the range profiles, with `phase_correction` (rad) on `pulse`.
    """
    profiles = with_band_centred(without_notes(profiles))
    count = profiles.sizes["pulse"]
    values = first_channel(profiles)
    values = values / np.float32(np.abs(values).max() or 1)
    cells = brightest_cells(values, _BRIGHTEST_CELLS)

    def blur(phase: NDArray) -> float:
        return float(np.nan_to_num(entropy(fft.fft(cells * phasor(-phase), 2 * count))))

    parabola = np.linspace(-1, 1, count) ** 2
    # A steeper chirp would sweep more than the PRF.
    edges = np.arange(-np.pi * count / 4, np.pi * count / 4, _PHASE_STEP)
    for stride in (max(1, len(edges) // _COARSE_STEPS), 1):
        best = stride * int(np.argmin([blur(edge * parabola) for edge in edges[::stride]]))
        edge = edges[best]
        edges = edges[max(0, best - stride) : best + stride + 1]
    phase = edge * parabola
    free = free_phase(cells, _FREE_PASSES)
    is_free = blur(free) < blur(phase) - _WORTH_FREE_PHASE
    if is_free:
        phase = free
    phase = phase + doppler_step(values.T * phasor(-phase)) * np.arange(count)
    samples = profiles["echo"].values * phasor(-phase)[:, None]
    adjusted = profiles.assign(echo=profiles["echo"].copy(data=samples), phase_correction=("pulse", phase))
    return label(
        with_fitted_noise(adjusted, phases=is_free), phase_correction=("rad", "phase that was taken out")
    )
