"""The azimuth pattern of a uniformly lit antenna."""

import numpy as np
from numpy.typing import NDArray


def two_way_gain(
    points: NDArray, receiver: NDArray, heading: NDArray, squint_sine: float, size: float
) -> NDArray:
    """Amplitude gain sinc^2(size (sin(angle) - squint_sine)) toward points (..., 3) from the receiver.

    The angle is measured from broadside toward `heading`; `size` is the antenna's length in wavelengths.
    """
    offsets = points - receiver
    sine = offsets @ heading / np.linalg.norm(offsets, axis=-1)
    return np.sinc(size * (sine - squint_sine)) ** 2
