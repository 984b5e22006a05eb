"""Numbers that follow one another in a flat file or a recording, laid out as pulses."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sarflow.pipeline.readers.contents import Array, Window, paired
from sarflow.pipeline.readers.options import InputOptions
from sarflow.stages.echo import SAMPLE_DIMS
from sarflow.stages.errors import InputError

_SYNC_BLOCK = 2**22  # samples of a trigger that are read at once
_TRIGGER_LEVEL = 0.7  # of the way from a trigger's low level to its high one; silence lies halfway
_PAUSE = 3  # usual intervals between sweeps


def pulse_shape(options: InputOptions, is_complex: bool) -> dict[str, int]:
    """The axes within one pulse, slowest first: as in `dims`, or else channel, sample, and I and Q."""
    assert options.samples is not None
    dims = ["sample" if dim in SAMPLE_DIMS else dim for dim in options.dims or ("pulse", "sample")]
    if dims[0] != "pulse" or "sample" not in dims:
        raise InputError(
            "its pulses follow one another, so input.dims has 'pulse' first, as pulse,fast_time."
        )
    if "channel" in dims and options.channels is None:
        raise InputError("input.dims has 'channel'. Say how many there are: --set input.channels=N.")
    if "channel" not in dims and (options.channels or 1) > 1:
        dims.insert(1, "channel")
    sizes = {"channel": options.channels or 1, "sample": options.samples}
    if not (is_complex or options.real_beat):
        sizes["iq"] = 2
    return {dim: sizes[dim] for dim in (*dims, "iq") if dim in sizes}


def as_pulses(rows: Array, options: InputOptions) -> Array:
    """Rows that each hold the numbers of a pulse, with their channels apart and their I and Q joined."""
    sizes = pulse_shape(options, rows.is_complex)

    def unpacked(window: Window) -> NDArray:
        return rows.read((window[0], slice(None))).reshape(-1, *sizes.values())[:, *window[1:]]

    array = Array((rows.shape[0], *sizes.values()), rows.dtype, unpacked)
    if "iq" not in sizes:
        return array
    before = [slice(None)] * (1 + list(sizes).index("iq"))
    return paired(array.part([*before, 0]), array.part([*before, 1]))


def numbers_in_pulse(options: InputOptions, is_complex: bool) -> int:
    return math.prod(pulse_shape(options, is_complex).values())


def folded(vector: Array, length: int, name: str) -> Array:
    """A long vector as rows of this length."""
    if vector.size % length or not vector.shape:
        whole = vector.size - vector.size % length
        raise InputError(
            f"the {vector.size} numbers of '{name}' are no whole number of pulses of {length}. Check input.samples, "
            f"or take a part: --set 'input.variable={name}[0:{whole}]'."
        )

    def fetch(window: Window) -> NDArray:
        first, last, step = window[0].indices(vector.size // length)
        return vector.read((slice(first * length, last * length),)).reshape(-1, length)[::step, window[1]]

    return Array((vector.size // length, length), vector.dtype, fetch)


def triggered(vector: Array, trigger: Array, length: int) -> tuple[Array, str]:
    """Rows that begin where the trigger rises, and a note. Bursts of sweeps between pauses give a row each."""
    if not trigger.is_real or trigger.shape != vector.shape:
        raise InputError(
            "input.sync must name a real vector as long as the samples, such as the other channel."
        )
    starts = _rises(trigger, length) if trigger.size > length else np.empty(0, int)
    if len(starts) < 2:
        raise InputError(
            f"input.sync rises and stays high for {length} samples only {len(starts)} times. "
            "Check that it names the trigger, and that input.samples is no longer than a sweep."
        )
    intervals = np.diff(starts)
    bursts = np.split(starts, np.flatnonzero(intervals > _PAUSE * np.median(intervals)) + 1)
    note = f"input.sync begins {len(starts)} sweeps, {np.median(intervals):.0f} samples apart."
    if len(bursts) > 1:
        note += f" They come in {len(bursts)} bursts, and the mean of each is taken as one pulse."
        # The recording may resume within a sweep, which then seems to begin there.
        bursts = [each[1:] if len(each) > 2 else each for each in bursts]
    else:
        bursts = list(starts[:, None])
    dtype = np.result_type(vector.dtype, np.float32)

    def fetch(window: Window) -> NDArray:
        rows = [
            np.mean([vector.read((slice(start, start + length),)) for start in burst], axis=0)
            for burst in bursts[window[0]]
        ]
        return np.array(rows, dtype).reshape(-1, length)[:, window[1]]

    return replace(vector, shape=(len(bursts), length), dtype=dtype, fetch=fetch), note


@np.errstate(all="ignore")  # a level that overflows finds no sweep, which is refused
def _rises(trigger: Array, length: int) -> NDArray:
    """Where the trigger goes high, and stays above its middle for most of a sweep."""
    blocks = [(slice(first, first + _SYNC_BLOCK),) for first in range(0, trigger.size, _SYNC_BLOCK)]
    spread = trigger.read((slice(None, None, len(blocks)),))
    if not np.isfinite(spread).all():
        raise InputError("input.sync holds NaN or infinity. Name a sound trigger.")
    low, high = np.percentile(spread.astype(float), [1, 99])
    level = low + _TRIGGER_LEVEL * (high - low)
    is_high = np.concatenate([trigger.read(block) > level for block in blocks])
    starts: list[int] = []
    for rise in map(int, np.flatnonzero(is_high[1:] & ~is_high[:-1]) + 1):
        free = not starts or rise >= starts[-1] + length
        if free and rise + length <= trigger.size and _stays_high(trigger, rise, length, (low + high) / 2):
            starts.append(rise)
    return np.array(starts, int)


def _stays_high(trigger: Array, start: int, length: int, middle: float) -> bool:
    return bool((trigger.read((slice(start, start + length),)) > middle).mean() > _TRIGGER_LEVEL)
