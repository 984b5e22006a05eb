"""The shares that the tolerances have in the systematic error of a speed from focus."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

UNIFORM = np.sqrt(12)  # the width of an even spread, by its rms
# The outer nodes of three-point Gauss-Hermite quadrature, which is exact for the square of a quadratic.
NODES = np.sqrt(3) * np.array([-1.0, 1.0])
_NODE_WEIGHT = 1 / 6
_ASSUMPTIONS = {
    "track": "that the platform does not sway",
    "acceleration": "that the target neither brakes nor turns",
    "offset": "that the target is abreast in the middle of the time that it is seen",
    "range": "that the absolute range is right",
}


def rms_change(at_nodes: Sequence[float], middle: float) -> float:
    """Of a quantity, from its values at NODES times a normal error and at no error."""
    return float(np.sqrt(_NODE_WEIGHT * ((np.array(at_nodes) - middle) ** 2).sum()))


def leading_share(rows: Sequence[Mapping]) -> Iterator[str]:
    """For the movers among rows that have `shares`, or else for them all."""
    if not rows:
        return
    movers = [row for row in rows if not row["still"]] or rows
    shares = {key: np.median([row["shares"][key] for row in movers]) for key in _ASSUMPTIONS}
    key = max(shares, key=lambda each: shares[each])
    if shares[key]:
        yield (
            f"The systematic error of 'along_track_velocity' comes most ({shares[key]:.2g} m/s) from assuming "
            f"{_ASSUMPTIONS[key]}. 'estimate.tolerance.{key}' changes it."
        )
