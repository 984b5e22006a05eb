"""What a ground image records of the pass that formed it, so that it can be refocused or written as SICD."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray

from sarflow.stages.errors import InputError
from sarflow.stages.model.geometry import antenna_positions

_TRACK_DEGREE = 5
_MOST_PULSES = 2**12  # that the track is fitted to


@dataclass(frozen=True, kw_only=True)
class Aperture:
    """Each field is an attribute of the image."""

    aperture_times: tuple[float, float]  # s: slow time of the first pulse and of the last
    track: NDArray  # the antenna's x, y and z (m), each as a polynomial of the time from the middle of those
    baseline: float  # m: the widest gap between transmitter and receiver
    carrier_frequency: float
    bandwidth: float
    ground_height: float  # m: z of the image
    autofocused: int  # 1 if a phase error was taken out of the pulses

    @classmethod
    def of(cls, image: xr.Dataset) -> "Aperture":
        if "image" not in image or image["image"].dims != ("y", "x"):
            raise InputError("it holds no ground image on (y, x). Give the image of `spotlight`.")
        if "z" in image.coords:
            raise InputError(
                "the image is draped over terrain, and this needs a plane. Give 'image.height' one number."
            )
        if not all(each.name in image.attrs for each in fields(cls)):
            raise InputError(
                "the image does not record a timed pass. Form it with `spotlight`, from an echo with pulse "
                "times and a beam that stays on one place: pass --set input.prf=VALUE if the file has no times."
            )
        given = {each.name: image.attrs[each.name] for each in fields(cls)}
        given["track"] = np.reshape(given["track"], (-1, 3))
        return cls(**given)

    @property
    def middle_time(self) -> float:
        return sum(self.aperture_times) / 2

    @property
    def duration(self) -> float:
        return self.aperture_times[1] - self.aperture_times[0]

    def antenna(self, time: ArrayLike = 0.0, derivative: int = 0) -> NDArray:
        """Its position (..., xyz) at times from the middle of the aperture, or a derivative of that."""
        return np.moveaxis(
            polynomial.polyval(np.asarray(time, float), polynomial.polyder(self.track, derivative)), 0, -1
        )


def aperture_attributes(profiles: xr.Dataset, ground_height: float) -> dict[str, Any]:
    """The fields of `Aperture` and the echo's `collection`; nothing if the pulses have no times."""
    if "slow_time" not in profiles.variables:
        return {}
    ends = profiles.variables["slow_time"][[0, -1]].values
    thinned = profiles.isel(pulse=slice(None, None, -(-profiles.sizes["pulse"] // _MOST_PULSES)))
    transmitter, receivers = antenna_positions(thinned)
    time = thinned["slow_time"].values - ends.mean()
    degree = min(_TRACK_DEGREE, len(time) - 1)
    return {
        "aperture_times": ends.tolist(),
        "track": polynomial.polyfit(time, (transmitter + receivers.mean(axis=0)) / 2, degree)
        .ravel()
        .tolist(),
        "baseline": float(np.linalg.norm(receivers - transmitter, axis=-1).max()),
        "ground_height": float(ground_height),
        "autofocused": int("phase_error" in profiles),
        **{
            key: profiles.attrs[key]
            for key in ("carrier_frequency", "bandwidth", "collection")
            if key in profiles.attrs
        },
    }
