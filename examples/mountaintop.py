"""Find the test target in measured clutter by STAP: python examples/mountaintop.py FOLDER/t38pre01v1_cpi_6.mat

The data are from the ARPA/Navy Mountaintop Program, MIT Lincoln Laboratory (G. W. Titi and D. F. Marshall,
ICASSP 1996): 16 pulses on 14 elements. The radar is fixed, and steps its transmitter to imitate flight.
"""

import sys

import numpy as np
from scipy.io import loadmat

from sarflow import algorithms

PRF = 625.0  # Hz
SAMPLE_RATE = 1e6  # Hz
PULSE_DURATION = 100e-6  # s
BANDWIDTH = 500e3  # Hz
SPACING = 0.333 * 435e6 / 299_792_458  # of the elements, in wavelengths
GUARD_CELLS = 6


def steering(degrees):
    return np.exp(2j * np.pi * SPACING * np.multiply.outer(np.sin(np.radians(degrees)), np.arange(14)))


def lift(power, cell):
    """How far (dB) a cell stands over the strongest one beyond its guard cells."""
    others = np.abs(np.arange(len(power)) - cell) > GUARD_CELLS
    return 10 * np.log10(power[cell] / power[others].max())


def find_target(path):
    """The strongest cell after STAP: its Doppler (Hz), its angle (degrees), and its lift before and after."""
    raw = loadmat(path)["cpi1"].reshape(16, 403, 14).transpose(2, 0, 1)
    profiles = algorithms.pulse_compress(raw, SAMPLE_RATE, BANDWIDTH / PULSE_DURATION, PULSE_DURATION)
    echo = profiles.transpose(0, 2, 1)  # (element, range, pulse)

    def strongest(angles, dopplers, bins):
        power = algorithms.stap(echo, steering(angles), dopplers, PRF, bins, GUARD_CELLS, loading=3)
        angle, cell, doppler = np.unravel_index(power.argmax(), power.shape)
        return angles[angle], cell, dopplers[doppler], power[angle, :, doppler]

    # A coarse search of all angles and Doppler bins, and then a fine one about its peak.
    angle, _, doppler, _ = strongest(np.arange(-60, 61, 3), np.fft.fftfreq(16, 1 / PRF), bins=3)
    angle, cell, doppler, after = strongest(
        angle + np.arange(-3, 3, 0.5), doppler + np.arange(-12, 13, 2), bins=5
    )
    tone = np.exp(-2j * np.pi * doppler * np.arange(16) / PRF)
    before = np.abs(steering(angle).conj() @ (echo @ tone)) ** 2
    return doppler, angle, lift(before, cell), lift(after, cell)


if __name__ == "__main__":
    doppler, angle, before, after = find_target(sys.argv[1])
    print(f"A target at {doppler:.0f} Hz, {abs(angle):.1f} degrees off broadside.")
    print(
        f"Over the strongest other range cell: {before:.1f} dB with fixed weights, {after:.1f} dB with STAP."
    )
