"""The time, place and angle of each pulse, from the `[input]` keys."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.pipeline.readers.contents import dotted
from sarflow.pipeline.readers.fmcw import is_fmcw
from sarflow.pipeline.readers.keys import Keys
from sarflow.stages.echo import axis_step
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.model.geometry import half_path


def _slow_time(keys: Keys, pulses: int, centred: bool) -> NDArray | None:
    time = (
        None
        if keys.given("prf") and not keys.given("slow_time")
        else keys.vector("slow_time", "pulse", pulses)
    )
    if time is not None:
        return time - time[0] + keys.value("start_time") if keys.given("start_time") else time
    if (prf := keys.number("prf")) is None:
        return None
    # Files often keep the date of the collection under this name, so only a typed start counts.
    if keys.given("start_time"):
        return np.arange(pulses) / prf + keys.value("start_time")
    origin = (pulses - 1) / 2 if centred else 0
    time = (np.arange(pulses) - origin) / prf
    if centred:
        keys.notes.append(
            f"Slow time 0 is taken to lie halfway from the first pulse, at {time[0]:.6g} s, to the last. "
            "For another origin, set input.start_time."
        )
    return time


def _aspect_angle(keys: Keys, pulses: int) -> NDArray | None:
    if keys.given("aspect_angle") and keys.given("aspect_step"):
        raise InputError("input.aspect_angle and input.aspect_step say the same thing. Give one of them.")
    if not keys.given("aspect_step") and keys.has("aspect_angle"):
        named = keys.options.aspect_angle
        if (
            isinstance(named, str)
            and "deg" in named.lower()
            and not keys.locate("aspect_angle", named)[1].units
        ):
            raise InputError(f"'{named}' has no unit. Write input.aspect_angle=\"{named} deg\", or rad.")
        return keys.vector("aspect_angle", "pulse", pulses)
    step = keys.number("aspect_step")
    return None if step is None else step * (np.arange(pulses) - pulses // 2)


def add_geometry(echo: xr.Dataset, keys: Keys, dim: str) -> None:
    sizes = {str(name): size for name, size in echo.sizes.items()}
    to_centre = keys.options.reference_range == "scene_centre"
    if keys.given("tx_position") and keys.given("rail_step"):
        raise InputError("input.tx_position and input.rail_step say the same thing. Give one of them.")
    straight = not keys.given("tx_position", "rail_step") and (
        keys.given("speed")
        or (
            dim == "fast_time"
            and keys.has("speed")
            and keys.has("prf", "slow_time")
            and not keys.has("tx_position")
        )
    )
    for key in () if straight else ("tx_position", "rx_position"):
        if (positions := keys.positions(key, sizes)) is not None:
            echo[key] = positions
    if keys.given("rail_step"):
        stops = np.arange(sizes["pulse"]) - (sizes["pulse"] - 1) / 2
        echo["tx_position"] = (("pulse", "xyz"), keys.on_rail(keys.value("rail_step") * stops))
    beam = keys.contents.arrays.get(dotted(keys.anchor.rpartition(".")[0], "beam_centre"))
    if (
        keys.labelled
        and beam is not None
        and beam.dims == ("pulse", "xyz")
        and beam.shape[0] == sizes["pulse"]
    ):
        echo["beam_centre"] = (beam.dims, beam.read())
    if (angles := _aspect_angle(keys, sizes["pulse"])) is not None:
        echo["aspect_angle"] = ("pulse", angles)
    if (time := _slow_time(keys, sizes["pulse"], straight or "tx_position" in echo)) is not None:
        echo.coords["slow_time"] = ("pulse", time)
    if (
        dim != "fast_time"
        and not to_centre
        and (reference := keys.vector("reference_range", "pulse", sizes["pulse"])) is not None
    ):
        echo["reference_range"] = ("pulse", reference)
    if (centre := keys.array("scene_centre")) is not None:
        if centre.size != 3:
            raise InputError("'scene_centre' needs 3 numbers. Pass --set input.scene_centre=X,Y,Z.")
        echo.attrs["scene_centre"] = keys.in_si("scene_centre", centre).ravel().tolist()
    if straight:
        # Along +x, and over the origin at slow time 0.
        track = np.outer(echo["slow_time"].values, [keys.value("speed"), 0, 0])
        echo["tx_position"] = (("pulse", "xyz"), track + np.array([0, 0, keys.number("height") or 0.0]))
    if (straight or keys.rail) and "tx_position" in echo and "scene_centre" not in echo.attrs:
        _place_scene(echo, keys, dim)
    if to_centre and dim != "fast_time":
        if "tx_position" not in echo:
            raise InputError(
                "the range to the scene centre needs positions. Set input.tx_position or input.speed."
            )
        transmitter = echo["tx_position"].values
        receiver = echo.get("rx_position", echo["tx_position"]).values.reshape(-1, *transmitter.shape)[0]
        point = np.array(echo.attrs.get("scene_centre", [0.0, 0.0, 0.0]))
        echo["reference_range"] = ("pulse", half_path(point, transmitter, receiver))
        keys.used.add("reference_range")


def _place_scene(echo: xr.Dataset, keys: Keys, dim: str) -> None:
    """Broadside of a track along x, at the middle of the recorded ranges."""
    height = keys.number("height") or 0.0
    along = float(echo["tx_position"][:, 0].mean()) if keys.rail else 0.0
    middle = float(echo["reference_range"].mean()) if "reference_range" in echo else 0.0
    axis = echo[dim].values
    if dim != "frequency":
        middle += axis.mean() * (SPEED_OF_LIGHT / 2 if dim == "fast_time" else 1)
    elif middle <= 0 and (keys.rail or is_fmcw(keys)) and keys.options.reference_range != "scene_centre":
        # Such a radar sees from its antenna out to the range at which its samples alias.
        step = abs(axis_step(axis)) * (2 if keys.options.real_beat else 1)
        middle += SPEED_OF_LIGHT / (4 * step) if step else 0
    if middle <= abs(height):
        raise InputError(
            f"the scene cannot be placed from a range of {middle:g} m and a height of {height:g} m. Check the "
            "ranges and their units, or pass --set input.scene_centre=X,Y,Z: the track runs along x, over the origin."
        )
    echo.attrs["scene_centre"] = [along, float(np.sqrt(middle**2 - height**2)), 0.0]
    keys.notes.append(
        f"The scene centre is taken to lie broadside, at the middle range of {middle:.{0 if middle > 10 else 2}f} m. "
        "For another place, set input.scene_centre."
    )


def cut_pulses(echo: xr.Dataset, keys: Keys) -> xr.Dataset:
    """The part that `input.pulses` names, with the times and positions that it has in the whole."""
    if not keys.given("pulses"):
        return echo
    count = echo.sizes["pulse"]
    kept = range(count)[keys.options.kept_pulses]
    if len(kept) < 2:
        raise InputError(
            f"input.pulses is {keys.options.pulses}, which leaves {len(kept)} of its {count} pulses. Take at least 2."
        )
    keys.notes.append(f"{len(kept)} of the {count} pulses are taken, from {kept[0]} to {kept[-1]}.")
    part = echo.isel(pulse=keys.options.kept_pulses)
    if "beam_centre" in part and not keys.given("scene_centre"):
        part.attrs["scene_centre"] = part["beam_centre"].values[len(kept) // 2].tolist()
    if "slow_time" not in part or "tx_position" in part or keys.given("start_time"):
        return part
    time = part["slow_time"].values
    if time[0] <= time[-1] - time[0]:
        return part
    keys.notes.append(
        f"Slow time 0 lay {time[0]:.6g} s before this part, too far for an estimate, and is moved to its start."
    )
    return part.assign_coords(slow_time=("pulse", time - time[0]))
