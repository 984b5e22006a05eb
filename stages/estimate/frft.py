"""Motion from the quadratic azimuth phase, by the fractional Fourier transform.

The baseline of Zhou, Zhao and Yang, doi:10.11999/JEIT150679, section 5.
"""

from typing import Any

import numpy as np
import xarray as xr

from sarflow.stages.estimate.lines import (
    Channel,
    Gate,
    focus,
    gates_of,
    line_estimates,
    quadratic_span,
    require_affordable,
    target_row,
    without_walk,
)
from sarflow.stages.estimate.parameters import SearchLimits
from sarflow.stages.kernels.fractional_fourier import find_chirp, rate_step


def frft(profiles: xr.Dataset, migrated: xr.Dataset, parameters: SearchLimits) -> xr.Dataset:
    """Estimate the motion of each line of `correct_walk` from the order that focuses its chirp.

    The chirp gives the range R + r1 t + r2 t^2. With V the radial velocity of the Hough line and s the
    cosine of the grazing angle, (speed - along_track_velocity)^2 = 2 R r2 - V^2 (1 / s^2 - 1).

    One chirp rate cannot give two unknowns, so the target is taken not to accelerate. One that does is
    still found and focused, up to `max_radial_acceleration`, but its along-track velocity is wrong.

    Returns the estimates on `target`, in m and m/s, with `radial_acceleration` NaN and the quadratic as
    `range_history`.
    """
    source = Channel.of(profiles)
    return line_estimates(
        profiles, source, [frft_target(source, gate, parameters) for gate in gates_of(migrated)]
    )


def frft_target(profiles: Channel, gate: Gate, limits: SearchLimits) -> dict[str, Any] | None:
    """The estimates of `frft` for one gate, or None if it holds no target."""
    time, prf, to_range = profiles.time, profiles.pulse_rate(), -profiles.wavelength / 4
    low, high = np.sort(
        quadratic_span(profiles, gate.line, limits, limits.max_radial_acceleration) / to_range
    )
    shapes = (high - low) / rate_step(len(time), prf) + 1
    require_affordable(8.0 * shapes * len(time), "'max_along_track_velocity' or 'max_radial_acceleration'")
    signal, range_rate = without_walk(profiles, gate)
    frequency, rate = find_chirp(signal, prf, (low, high))
    terms = np.array([2 * (frequency - rate * time.mean()), rate]) * to_range + [range_rate, 0]
    found = focus(profiles, gate, terms, shapes, limits)
    if found is None:
        return None
    flags = ["the method takes radial acceleration to be 0; any that there is biases along_track_velocity"]
    if found.obstacle:
        return target_row(found, limits, [*flags, found.obstacle])
    square = 2 * found.slant_range * terms[1] - found.radial_velocity**2 * (1 / found.ground_share**2 - 1)
    if square <= 0:
        flags.append("the chirp rate gives a negative square of the relative speed along track")
        return target_row(found, limits, flags)
    return target_row(found, limits, flags, along_track_velocity=profiles.geometry.speed - np.sqrt(square))
