"""The note on which tolerance gives most of the systematic error of a speed from focus."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

_ASSUMPTIONS = {
    "track": "that the platform does not sway",
    "acceleration": "that the target neither brakes nor turns",
    "offset": "that the target is abreast in the middle of the time that it is seen",
    "range": "that the absolute range is right",
}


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
