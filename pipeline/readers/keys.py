"""The value of each `[input]` key: as typed, from the variable that it names, or from one plainly named."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sarflow.catalogs.recipe import blaming
from sarflow.pipeline.readers.contents import Array, Contents, shown, text_of
from sarflow.pipeline.readers.files import open_file
from sarflow.pipeline.readers.options import UNITS, InputOptions
from sarflow.stages.errors import InputError, suggest
from sarflow.stages.quantities import to_si

# Beside the key's own name, in any case and with or without underscores. Names such as f0, v and r0 have
# several common meanings, and are not taken.
_PLAIN_NAMES = {
    "carrier_frequency": "fc carrier carrierfreq centerfrequency centrefrequency centerfreq",
    "bandwidth": "bw",
    "sample_rate": "fs samplingrate samplingfrequency",
    "chirp_rate": "kr chirpslope",
    "pulse_duration": "tp pulsewidth",
    "prf": "pulserepetitionfrequency",
    "frequency": "f freq freqs frequencies",
    "start_frequency": "fstart",
    "frequency_step": "df deltaf fstep",
    "fast_time": "tfast",
    "range": "ranges rangeaxis",
    "slow_time": "tslow pulsetime pulsetimes",
    "tx_position": "txpos antennaposition antennapos platformposition platformpos",
    "rx_position": "rxpos",
    "speed": "platformspeed",
    "scene_centre": "scenecenter",
}
_NAMES_SHOWN = 8  # in a message
_VECTORS = ("frequency", "fast_time", "range", "slow_time", "aspect_angle")
_POSITIONS = ("tx_position", "rx_position")
_PER_PULSE = (*_POSITIONS, "slow_time", "reference_range", "aspect_angle")
_POSITIVE = (
    *("start_frequency", "sample_rate", "carrier_frequency", "bandwidth", "pulse_duration"),
    *("prf", "speed", "antenna_length"),
)
_NOT_OF_AN_ECHO_DATASET = (
    *("start_frequency", "frequency_step", "start_delay", "start_range", "range_step", "sample_rate"),
    *("prf", "start_time", "speed", "height", "aspect_step", "rail_step"),
)
_SPELT_OUT = {"hertz": "Hz", "second": "s", "sec": "s", "meter": "m", "metre": "m"}
_SPELT_OUT |= {"degree": "deg", "radian": "rad"}
_SPELT_PREFIXES = {"giga": "G", "mega": "M", "kilo": "k", "": "", "milli": "m", "micro": "u", "nano": "n"}
_REFERENCE = re.compile(r"(?P<name>.*?)(?:\[(?P<index>[^\[\]]*)\])?(?:\s+(?P<unit>[^\s\]:.]+))?", re.DOTALL)


class Keys:
    """Looks keys up, and keeps what the user should be told of it."""

    def __init__(
        self, contents: Contents, options: InputOptions, folders: Sequence[Path], closing: ExitStack
    ) -> None:
        self.contents = contents
        self.options = options
        self.folders = folders
        self.closing = closing
        self.notes = list(contents.notes)
        self.taken: dict[str, str] = {}  # what plainly named variables gave, in words
        self.used: set[str] = set()
        self.files: dict[Path, Contents] = {}  # other files that keys name
        self.anchor = ""
        self.lengths = tuple[int, ...]()
        self.labelled = False
        self.rail = False  # whether positions were given along one line

    def anew(self, options: InputOptions | None = None) -> "Keys":
        """The same file with nothing yet looked up, and perhaps with other keys."""
        fresh = Keys(self.contents, options or self.options, self.folders, self.closing)
        fresh.files = self.files
        return fresh

    def settle_on(self, name: str, lengths: tuple[int, ...], labelled: bool) -> None:
        """Say which array holds the samples: its neighbours come first, and vectors must fit its axes."""
        self.anchor = name
        self.lengths = lengths
        self.labelled = labelled

    def given(self, *keys: str) -> bool:
        return any(getattr(self.options, key) is not None for key in keys)

    def has(self, *keys: str) -> bool:
        return any(self.given(key) or len(self.candidates(key)) == 1 for key in keys)

    def candidates(self, key: str) -> list[str]:
        """The plainly named variables that could give a key: several only if they disagree."""
        if key not in UNITS or key == "pulse_gain_db":
            return []
        names = {key.replace("_", ""), *_PLAIN_NAMES.get(key, "").split()}
        arrays = self.contents.arrays
        found = [name for name in arrays if _leaf(name).lower().replace("_", "") in names]
        own = [name for name in found if _leaf(name) == key and self.labelled]
        found = own or [name for name in found if self._fits(key, arrays[name])]
        for scope in (self.anchor.rpartition(".")[0], self.anchor):
            found = [name for name in found if name.rpartition(".")[0] == scope] or found
        if len(found) > 1 and all(
            np.array_equal(arrays[name].read(), arrays[found[0]].read()) for name in found
        ):
            return found[:1]
        return found

    def _fits(self, key: str, array: Array) -> bool:
        shape = array.long_shape
        if key in _POSITIONS:
            return array.is_real and 3 in shape and set(shape) <= {3, *self.lengths}
        vector = len(shape) == 1 and shape[0] in self.lengths
        if key in _VECTORS:
            return vector and array.dtype.kind in "iufm"
        if key == "scene_centre":
            return array.is_real and shape == (3,)
        if array.size == 1 and array.dtype.kind in "SUTO":
            return bool(re.match(r"[-+.]?\d", text_of(array.read())))
        return array.is_real and (not shape or (vector and key == "reference_range"))

    def locate(self, key: str, reference: str) -> tuple[str, Array]:
        """The name and the array of `file:variable[slice] unit`, in which all but the variable is optional."""
        match = _REFERENCE.fullmatch(reference.strip())
        assert match
        name = match["name"]
        index = match["index"]
        unit = match["unit"]
        if unit and index is None and (key not in UNITS or self._known(f"{name} {unit}", self.contents)):
            name = f"{name} {unit}"
            unit = None
        name, unit = (reference, None) if reference in self.contents.arrays else (name, unit)
        index = None if name == reference else index
        with blaming(f"input.{key}"):
            contents = self.contents
            if not self._known(name, contents) and (":" in name or self._beside(name)):
                file, _, name = name.rpartition(":") if not self._beside(name) else (name, "", "")
                contents = self._open(file)
                name = name or (next(iter(contents.arrays)) if len(contents.arrays) == 1 else "array")
            if (known := self._known(name, contents)) is None:
                names = list(contents.arrays)
                raise InputError(
                    f"the file has no variable '{name}'. {suggest(name, names)[:400]}{broken_links(contents)}"
                )
            array = contents.arrays[known] if index is None else _part(contents.arrays[known], index)
            if unit and _scale(unit, UNITS.get(key, "")) is None:
                raise InputError(
                    f"'{unit}' is no unit of this key. Leave it out, or write one like {UNITS.get(key)}."
                )
        return known, Array(array.shape, array.dtype, array.fetch, array.dims, unit or array.units)

    @staticmethod
    def _known(name: str, contents: Contents) -> str | None:
        return next(
            (each for each in (name, name.strip("/").replace("/", ".")) if each in contents.arrays), None
        )

    def _beside(self, file: str) -> Path | None:
        paths = (
            folder / Path(file).expanduser()
            for folder in self.folders
            if 0 < len(file) < 250 and "\0" not in file
        )
        return next((path for path in paths if path.exists()), None)

    def _open(self, file: str) -> Contents:
        if (path := self._beside(file)) is None:
            raise InputError(f"there is no file {file} beside the data or the recipe. Give its whole path.")
        if path not in self.files:
            with blaming(path):
                self.files[path] = open_file(path, InputOptions(), self.closing)
        return self.files[path]

    def array(self, key: str, part: str | None = None) -> Array | None:
        """What a key stands for, unread."""
        self.used.add(key)
        if (value := part or getattr(self.options, key)) is not None:
            return self.locate(key, value)[1] if isinstance(value, str) else Array.of(value)
        if len(found := self.candidates(key)) > 1:
            raise InputError(
                f"{listed(found)} disagree on '{key}'. Choose with --set input.{key}={found[0]}."
            )
        if not found:
            return None
        if not self.labelled or _leaf(found[0]) != key or key in _NOT_OF_AN_ECHO_DATASET:
            self.taken[key] = f"{key} from '{found[0]}'"
        return self.contents.arrays[found[0]]

    def in_si(self, key: str, array: Array) -> NDArray:
        """The array's values as float64, in SI units."""
        values = array.read()
        unit = UNITS[key]
        if values.dtype.kind == "m":
            return values / np.timedelta64(1, "s")
        if values.size == 1 and values.dtype.kind in "SUTO":
            try:
                values = np.array(to_si(text_of(values), unit))
            except ValueError:
                raise InputError(
                    f"'{key}' is {text_of(values)[:60]!r}. Give a number: --set input.{key}=VALUE."
                ) from None
        checked_later = key in _PER_PULSE and self.given("pulses")  # once the others are cut away
        if values.dtype.kind not in "iuf" or not (checked_later or np.isfinite(values).all()):
            other = (
                "leave their pulses out with input.pulses"
                if key in _PER_PULSE
                else f"--set input.{key}=VALUE"
            )
            raise InputError(f"'{key}' must hold finite real numbers. Mend them, or {other}.")
        if (scale := _scale(array.units, unit)) is None:
            self.notes.append(f"The unit '{array.units}' of '{key}' is not known, and is taken to be {unit}.")
        with np.errstate(all="ignore"):  # what overflows is refused with the echo
            return values.astype(np.float64) * (scale or 1)

    def number(self, key: str) -> float | None:
        if (array := self.array(key)) is None:
            return None
        if array.size != 1:
            raise InputError(
                f"'{key}' has the shape {shown(array.shape)}. Give one number: --set input.{key}=VALUE."
            )
        value = self.in_si(key, array).item()
        if (value <= 0 and key in _POSITIVE) or (
            value == 0
            and key
            in ("frequency_step", "range_step", "azimuth_step", "chirp_rate", "aspect_step", "rail_step")
        ):
            raise InputError(f"'{key}' cannot be {value:g}. Give its value: --set input.{key}=VALUE.")
        if key in self.taken:
            self.taken[key] = f"{key} = {value:g} {UNITS[key]} from '{self.candidates(key)[0]}'"
        return value

    def value(self, key: str) -> float:
        """The number of a key that `has` one."""
        number = self.number(key)
        assert number is not None, key
        return number

    def vector(self, key: str, dim: str, length: int, part: str | None = None) -> NDArray | None:
        """One value for each step along `dim`. A single value holds for all, unless the key is an axis."""
        if (array := self.array(key, part)) is None:
            return None
        if array.long_shape != (length,) and (array.size != 1 or key in _VECTORS):
            swapped = len(array.long_shape) == 1 and array.size in self.lengths
            raise InputError(
                f"'{key}' has the shape {shown(array.shape) or 1}, but the axis '{dim}' has {length} values. "
                + (
                    "Check the order of input.dims."
                    if swapped
                    else f'Name a part of it, as "NAME[0:{length}]".'
                )
            )
        return np.broadcast_to(self.in_si(key, array).ravel(), length).copy()

    def positions(self, key: str, sizes: dict[str, int]) -> tuple[tuple[str, ...], NDArray] | None:
        """Dimensions and values of (channel,) pulse and xyz, from any order of these."""
        typed = getattr(self.options, key)
        parts = re.split(r",(?![^\[]*\])", typed) if isinstance(typed, str) else []
        if len(parts) == 3:
            columns = [self.vector(key, "pulse", sizes["pulse"], part.strip()) for part in parts]
            return ("pulse", "xyz"), np.array(columns).T
        if (array := self.array(key)) is None:
            return None
        array = array.squeezed()
        if array.shape == (3,):  # an antenna at rest
            return ("pulse", "xyz"), np.tile(self.in_si(key, array), (sizes["pulse"], 1))
        if array.shape == (sizes["pulse"],):  # a rail
            return ("pulse", "xyz"), self.on_rail(self.in_si(key, array))
        by_channel = len(array.shape) == 3 and key == "rx_position"
        dims = ("channel", "pulse", "xyz") if by_channel else ("pulse", "xyz")
        wanted = [{**sizes, "xyz": 3}.get(dim, 1) for dim in dims]
        if sorted(array.shape) != sorted(wanted):
            raise InputError(
                f"'{key}' has the shape {shown(array.shape) or 1}, not {shown(wanted)} ({', '.join(dims)}), "
                f"nor {sizes['pulse']} places along a rail. Check it, and the order of input.dims."
            )
        if array.dims and set(array.dims) == set(dims):
            array = array.transposed([array.dims.index(dim) for dim in dims])
        elif list(array.shape) != wanted:
            if len(set(wanted)) < len(wanted):
                raise InputError(f"the axes of '{key}' cannot be told apart. Save it as {', '.join(dims)}.")
            array = array.transposed([array.shape.index(size) for size in wanted])
        return dims, self.in_si(key, array)

    def on_rail(self, places: NDArray) -> NDArray:
        """Positions (pulse, xyz) along x."""
        self.rail = True
        return np.outer(places, [1, 0, 0]) + np.array([0, 0, self.number("height") or 0.0])


def broken_links(contents: Contents) -> str:
    """Why a variable may be absent."""
    return "".join(f" {note}" for note in contents.notes[:_NAMES_SHOWN] if "is a link to" in note)


def listed(names: Sequence[str]) -> str:
    text = ", ".join(f"'{name}'" for name in names[:_NAMES_SHOWN])
    return f"{text}, ..." if len(names) > _NAMES_SHOWN else text


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _scale(written: str, unit: str) -> float | None:
    """How many of `unit` the unit in a file is; None if it is not known."""
    written = written.partition(" since ")[0].strip()
    spelt = {a + b: short + base for a, short in _SPELT_PREFIXES.items() for b, base in _SPELT_OUT.items()}
    try:
        return (
            1.0
            if written in ("", "1")
            else to_si(f"1 {spelt.get(written.lower().rstrip('s'), written)}", unit)
        )
    except (ValueError, KeyError):
        return None


def _part(array: Array, text: str) -> Array:
    try:
        index = [
            slice(*(int(end) if end.strip() else None for end in item.split(":")))
            if ":" in item
            else int(item)
            for item in text.split(",")
        ]
        whole = array.squeezed() if len(index) == 1 and len(array.long_shape) == 1 else array
        return whole.part(index)
    except (ValueError, IndexError, TypeError):
        raise InputError(
            f"[{text}] is no part of an array of {shown(array.shape)}. Count from 0, as in [0:100] or [:, :, 0]."
        ) from None
