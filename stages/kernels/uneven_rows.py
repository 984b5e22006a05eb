"""Rows that are read, or transformed, at uneven places: non-uniform FFTs whose nodes differ from row to row."""

from typing import Any

import finufft
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sarflow.stages.kernels.operators import finite_nodes

_OPTIONS: dict[str, Any] = {"eps": 1e-5, "nthreads": 1, "modeord": 1}


def read_rows(rows: NDArray, places: NDArray) -> NDArray[np.complex64]:
    """Band-limited, periodic interpolation at places in samples: (row, place), or (place,) for all rows alike."""
    count = rows.shape[1]
    spectra = np.ascontiguousarray(fft.fft(rows, norm="forward"), complex)
    groups = spectra[None] if places.ndim == 1 else spectra[:, None]
    plan = finufft.Plan(2, (count,), n_trans=groups.shape[1], isign=1, **_OPTIONS)
    values = np.empty((*groups.shape[:2], places.shape[-1]), np.complex64)
    for index, nodes in enumerate(np.atleast_2d(places)):
        plan.setpts(finite_nodes(2 * np.pi / count * (nodes % count), np.float64))
        values[index] = plan.execute(groups[index])
    return values.reshape(len(rows), -1)


def row_spectra(values: NDArray, places: NDArray, count: int) -> NDArray[np.complex64]:
    """The sums of values exp(-j 2 pi bin place / count), for `count` bins about 0 in FFT order.

    `values` are (row, layer, sample), and the layers of a row share its places (row, sample).
    """
    plan = finufft.Plan(1, (count,), n_trans=values.shape[1], isign=-1, **_OPTIONS)
    spectra = np.empty((*values.shape[:2], count), np.complex64)
    for index, nodes in enumerate(places):
        plan.setpts(finite_nodes(2 * np.pi / count * (nodes % count), np.float64))
        spectra[index] = plan.execute(np.ascontiguousarray(values[index], complex))
    return spectra
