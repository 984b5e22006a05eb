"""Beat samples of an FMCW radar, made into the echo over `frequency` that every stage expects."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sarflow.pipeline.readers.contents import Array, Window
from sarflow.pipeline.readers.keys import Keys
from sarflow.pipeline.readers.lazy import lazy_variable
from sarflow.stages.echo import axis_step
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.model.geometry import half_path

_SLACK = 0.02  # by which keys that say one thing may differ
_PAIRS = 32  # of neighbouring pulses, which show how the beam moves
_LEAST_REAL_SAMPLES = 4


def is_fmcw(keys: Keys) -> bool:
    """A chirp rate that the file merely holds does not count: its samples may have been corrected already."""
    return keys.options.real_beat or keys.contents.format == "WAV" or keys.given("chirp_rate", "sample_rate")


def has_sweep_step(keys: Keys) -> bool:
    """Whether the sweep's slope and the sample rate give the step in frequency."""
    slope = keys.has("chirp_rate") or (keys.has("bandwidth") and keys.has("pulse_duration"))
    return is_fmcw(keys) and slope and keys.has("sample_rate")


def sweep_slope(keys: Keys) -> float | None:
    if keys.has("chirp_rate"):
        return keys.value("chirp_rate")
    if keys.has("bandwidth") and keys.has("pulse_duration"):
        return keys.value("bandwidth") / keys.value("pulse_duration")
    return None


def _sample_interval(keys: Keys, step: float, count: int) -> float | None:
    """The time (s) from one sample of a sweep to the next, if any key tells it."""
    slope = sweep_slope(keys)
    if keys.has("sample_rate"):
        interval = 1 / keys.value("sample_rate")
        if slope and keys.given("chirp_rate") and abs(abs(slope * interval / step) - 1) > _SLACK:
            raise InputError(
                f"'chirp_rate' over 'sample_rate' is {abs(slope) * interval:g} Hz, but the frequency step is "
                f"{abs(step):g} Hz. Mend one of the three, or leave it out."
            )
        return interval
    if slope:
        return abs(step / slope)
    if keys.has("pulse_duration"):
        return keys.value("pulse_duration") / count
    return keys.number("step_interval")


def correct_sweeps(echo: xr.Dataset, keys: Keys) -> xr.Dataset:
    """An echo over `frequency`, still in the order of sending, with what is peculiar to its sweeps removed."""
    if not is_fmcw(keys):
        if keys.has("chirp_rate") and not keys.labelled:
            name = keys.candidates("chirp_rate")[0]
            keys.notes.append(
                f"If these are beat samples that keep their residual video phase, set input.chirp_rate={name}."
            )
        return echo
    from sarflow.stages.kernels.fmcw import beat_filter, filter_delays  # numba is slow to import

    count = echo.sizes["frequency"]
    real = keys.options.real_beat
    if not (step := axis_step(echo["frequency"].values)) or (real and count < _LEAST_REAL_SAMPLES):
        raise InputError(f"its {count} samples span no sweep. Check input.dims and the frequencies.")
    interval = _sample_interval(keys, step, count)
    if interval and not real and count * abs(step) * interval < 1 + _SLACK:
        keys.notes.append(
            "The band is no wider than the sample rate, so these are taken as spectra and not as FMCW beat samples: "
            "'chirp_rate' and 'sample_rate' have no effect."
        )
        return echo
    one_sided = real or _ranges_are_absolute(echo)
    weights = beat_filter(count, step, step / interval if interval else 0, real=real, one_sided=one_sided)
    samples = _unread(echo)

    def fetch(window: Window) -> NDArray:
        return filter_delays(samples.read((*window[:-1], slice(None))), weights)[..., window[-1]]

    echo = echo.assign(echo=lazy_variable(replace(samples, fetch=fetch)))
    span = SPEED_OF_LIGHT / (2 * abs(step)) / (2 if real else 1)
    if real:
        echo = echo.isel(frequency=slice(None, None, 2))
        keys.notes.append(
            f"Each sweep's {count} real samples give half as many complex ones, which reach {span:.4g} m."
        )
    if interval is None:
        keys.notes.append(
            "The sweep is taken to be instant. To remove the residual video phase and the motion during it, "
            "set input.sample_rate or input.chirp_rate."
        )
        return echo
    nearest = 0 if one_sided else -span / 2
    keys.notes.append(
        f"The residual video phase of a sweep of {step / interval:.4g} Hz/s is removed, for ranges from "
        f"{nearest:.4g} to {nearest + span:.4g} m past the reference range."
    )
    return echo.assign_attrs(step_interval=interval * (2 if real else 1))


def _ranges_are_absolute(echo: xr.Dataset) -> bool:
    """Whether the reference is the antenna, so that nothing is nearer. In ISAR data it is by default the target."""
    if "reference_range" in echo:
        return bool(echo["reference_range"].max() <= 0)
    return "tx_position" in echo


def _unread(echo: xr.Dataset) -> Array:
    variable = echo.variables["echo"]
    return Array(variable.shape, variable.dtype, variable.__getitem__, tuple(map(str, variable.dims)))


def remove_sweep_motion(echo: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """An echo in standard form as if its antenna stood still during each sweep or burst, and what to say of it."""
    interval = echo.attrs.get("step_interval")
    if (
        not interval
        or "frequency" not in echo.dims
        or not {"slow_time", "tx_position"} <= set(echo.variables)
    ):
        return echo, []
    if not any(np.ptp(echo[name].values, axis=-2).any() for name in ("tx_position", "rx_position")):
        return echo, []
    from sarflow.stages.kernels.fmcw import MARGIN, stop_and_go  # numba is slow to import

    frequency = echo["frequency"].values
    pulse_interval = np.median(np.diff(echo["slow_time"].values))
    lags = interval * np.arange(len(frequency)) / pulse_interval
    if abs(lags[-1]) > 1 + _SLACK:
        raise InputError(
            f"a sweep lasts {abs(lags[-1]) * pulse_interval:g} s, but the next begins after {pulse_interval:g} s. "
            "Check 'prf', which counts whole sweeps, and 'sample_rate', 'chirp_rate' or 'step_interval'."
        )
    samples = _unread(echo)
    guide = _guide(echo, pulse_interval)
    count = echo.sizes["pulse"]

    def fetch(window: Window) -> NDArray:
        first, last, stride = window[-2].indices(count)
        pulses = np.clip(np.arange(first - MARGIN, max(first, last) + MARGIN), 0, count - 1)
        block = samples.read((*window[:-2], slice(pulses[0], pulses[-1] + 1), window[-1]))
        block = block[..., pulses - pulses[0], :]
        given = block[..., MARGIN:-MARGIN, :]
        moved = np.empty_like(given)
        for channel in np.ndindex(block.shape[:-2]):
            finite = np.nan_to_num(block[channel], posinf=0, neginf=0)
            moved[channel] = stop_and_go(finite, frequency[window[-1]], lags[window[-1]], guide[:, pulses])
        # Dropped pulses stay as they were, and so does what will be refused.
        keep = ~np.isfinite(given) | ~given.any(axis=-1, keepdims=True)
        return np.where(keep, given, moved)[..., ::stride, :]

    moved = lazy_variable(replace(samples, fetch=fetch))
    moved.attrs = echo["echo"].attrs
    echo = echo.assign(echo=moved)
    echo.attrs = {name: value for name, value in echo.attrs.items() if name != "step_interval"}
    return echo, [
        f"The antenna's motion during each sweep of {abs(lags[-1]) * pulse_interval:.3g} s is removed. "
        "Times and positions are taken to hold at a sweep's first sample."
    ]


def _guide(echo: xr.Dataset, pulse_interval: float) -> NDArray:
    """See `stop_and_go`. The beam follows the scene centre, or keeps its squint: whichever the samples bear out."""
    pulses = echo["slow_time"].values / pulse_interval
    transmitter = echo["tx_position"].values
    receiver = echo["rx_position"].values.reshape(-1, *transmitter.shape)[0]
    following = half_path(np.array(echo.attrs["scene_centre"]), transmitter, receiver)
    rates = np.gradient(following, pulses, edge_order=2 if len(pulses) > 2 else 1)
    squinting = np.interp(0, pulses, rates) * pulses
    reference = echo["reference_range"].values
    guides = [
        np.array([following - reference, rates, np.gradient(rates, pulses)]),
        np.array([squinting - reference, np.gradient(squinting, pulses), 0 * rates]),
    ]
    wavenumber = 4 * np.pi * echo["frequency"].values / SPEED_OF_LIGHT
    agreement = np.zeros(len(guides), complex)
    for pulse in np.unique(np.linspace(0, len(pulses) - 2, _PAIRS).astype(int)):
        pair = np.nan_to_num(
            echo.variables["echo"][..., pulse : pulse + 2, :].values.astype(complex), posinf=0, neginf=0
        )
        turn = (pair[..., 1, :] * pair[..., 0, :].conj()).reshape(-1, len(wavenumber)).sum(axis=0)
        agreement += [
            turn @ np.exp(1j * wavenumber * (each[0, pulse + 1] - each[0, pulse])) for each in guides
        ]
    return guides[int(agreement.real.argmax())]
