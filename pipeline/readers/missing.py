"""What neither a file nor the `[input]` table says: as one message, and as a table to fill in."""

import json
import shlex

from sarflow.pipeline.readers.binary import FLAT
from sarflow.pipeline.readers.contents import shown
from sarflow.pipeline.readers.fmcw import has_sweep_step
from sarflow.pipeline.readers.keys import Keys, listed
from sarflow.pipeline.readers.options import UNITS, InputOptions
from sarflow.pipeline.readers.samples import Samples
from sarflow.stages.echo import SAMPLE_DIMS
from sarflow.stages.errors import InputError

_DOMAINS = {
    "frequency": "frequency samples (stepped, dechirped or phase history)",
    "range": "range profiles (already compressed)",
    "fast_time": "raw chirp echoes",
}
_INSTEAD = {
    "start_frequency": "or name the vector, in input.frequency",
    "frequency_step": "or input.bandwidth; for FMCW, input.chirp_rate with input.sample_rate",
    "scene_centre": "the track runs along x, over the origin",
    "start_range": "or input.start_delay",
    "chirp_rate": "or input.bandwidth with input.chirp=up or down",
}
_EXAMPLES = {"chirp": "DIRECTION", "scene_centre": "X,Y,Z"}
_CHOICES = {  # where a wrong choice would still give an image: the question, and each answer with its sign
    "reference_range": (
        "The range that has zero phase",
        {
            "reference_range=0": "if ranges count from the antenna: a rail, a network analyser, most FMCW radars",
            "reference_range=scene_centre": "if the scene's centre has a steady phase, as in spotlight phase history",
            "reference_range=VALUE": "a number or a variable, if the reference was delayed; less than 0 for a cable",
        },
    ),
    "real_beat": (
        "The samples are real (magnitudes cannot be focused)",
        {
            "real_beat=true": "the beat of an FMCW radar with one mixer: a row plots as one smooth wave",
            "interleaved=true": "I Q I Q: a row zigzags between two waves",
            "iq_order=iiqq": "I I Q Q, as from TI's capture cards",
            "imaginary=NAME": "if another array or channel holds Q",
        },
    ),
}
_OF_FLAT_FILES = ("iq_order", "real_beat", "channels", "byte_order", "header_bytes", "pulse_header_bytes")
_RELEVANT = {
    "frequency": ("frequency", "start_frequency", "frequency_step", "step_interval"),
    "range": ("range", "carrier_frequency", "bandwidth", "range_step", "sample_rate", "start_range"),
    "fast_time": (
        "fast_time",
        "carrier_frequency",
        "sample_rate",
        "start_range",
        "pulse_duration",
        "chirp_rate",
    ),
}


def _lacking(keys: Keys, dim: str) -> list[str]:
    """The keys without which samples along `dim` mean nothing."""
    has = keys.has
    axis = keys.has(dim)
    if dim == "frequency":
        met = {
            "start_frequency": axis or has("start_frequency", "carrier_frequency"),
            "frequency_step": axis or has("frequency_step", "bandwidth") or has_sweep_step(keys),
        }
    elif dim == "range":
        met = {key: has(key) for key in ("carrier_frequency", "bandwidth")}
    else:
        met = {
            "carrier_frequency": has("carrier_frequency"),
            "sample_rate": axis or has("sample_rate"),
            "start_range": axis or has("start_range", "start_delay"),
            "pulse_duration": has("pulse_duration") or (has("chirp_rate") and has("bandwidth")),
            "chirp_rate": has("chirp_rate", "bandwidth"),
            "chirp": has("chirp_rate", "chirp") or not has("bandwidth"),
        }
    if keys.given("speed"):
        met["prf"] = has("prf", "slow_time")
        met["scene_centre"] = has("scene_centre") or keys.options.reference_range != "scene_centre"
    placed = keys.given("speed", "rail_step") or has("tx_position")
    from_antenna = keys.options.real_beat or keys.contents.format == "Touchstone"
    if dim != "fast_time" and placed and not from_antenna and (keys.given("speed") or not keys.labelled):
        met["reference_range"] = has("reference_range") or (dim == "range" and has("start_range"))
    return [key for key, known in met.items() if not known]


def _domains(samples: Samples, keys: Keys) -> list[str]:
    if keys.options.real_beat or (keys.contents.format == "WAV" and not keys.given("dims")):
        return ["frequency"]
    named = [dim for dim in samples.dims or keys.options.dims or () if dim in SAMPLE_DIMS]
    return named[:1] or list(_DOMAINS)


def _meaning(key: str) -> str:
    text = (InputOptions.model_fields[key].description or "").rstrip(".")
    return text if text.startswith("I ") else text[0].lower() + text[1:]


def _example_dims(samples: Samples, dim: str) -> str:
    array = samples.stored
    dims = ["pulse", dim]
    shape = array.long_shape if array else ()
    if array and not array.is_complex and len(shape) > 2 and 2 in (shape[0], shape[-1]):
        dims = ["channel", *dims] if len(shape) > 3 else dims
        return ",".join([*dims, "iq"] if shape[-1] == 2 else ["iq", *dims])
    return ",".join(["channel", *dims] if len(shape) > 2 else dims)


def _about_dims(samples: Samples) -> str:
    if samples.stored is None:
        return "what the samples of a pulse lie along"
    labels = f": {', '.join(samples.stored.dims)}" if samples.stored.dims else ""
    return f"the axes of '{samples.name}' ({shown(samples.stored.shape)}{labels}), in their order"


def is_complete(samples: Samples, keys: Keys) -> bool:
    domains = _domains(samples, keys)
    return samples.dims is not None and not samples.open_keys and not _lacking(keys, domains[0])


def _setting(setting: str, why: str, indent: int) -> str:
    return f"{' ' * indent}--set {shlex.quote(f'input.{setting}')}".ljust(44) + f"  {why}"


def require_complete(samples: Samples, keys: Keys) -> None:
    """Refuse, with every key that is still needed."""

    if is_complete(samples, keys):
        return

    def line(key: str, example: str = "VALUE", why: str = "", indent: int = 2) -> str:
        if key in _CHOICES and len(keys.candidates(key)) < 2:
            question, answers = _CHOICES[key]
            heading = f"{' ' * indent}{question}. Choose one; `sarflow inspect` with your keys tries them:"
            return "\n".join([heading, *(_setting(each, sign, indent + 2) for each, sign in answers.items())])
        if not why and len(rivals := keys.candidates(key)) > 1:
            example = rivals[0]
            why = f"{listed(rivals)} disagree"
        why = why or "; ".join(filter(None, [_meaning(key), _INSTEAD.get(key)]))
        return _setting(f"{key}={example}", why, indent)

    lines = [line(key, *each) for key, each in samples.open_keys.items()]
    domains = _domains(samples, keys)
    if len(domains) == 1:
        if not (samples.dims or keys.given("dims")):
            lines.append(line("dims", _example_dims(samples, domains[0]), _about_dims(samples)))
        lines += [line(key, _EXAMPLES.get(key, "VALUE")) for key in _lacking(keys, domains[0])]
    else:
        lines.append(f"  input.dims, {_about_dims(samples)}. Choose one, and swap the names if need be:")
        for dim in domains:
            lines.append(line("dims", _example_dims(samples, dim), f"for {_DOMAINS[dim]}"))
            lines += [line(key, _EXAMPLES.get(key, "VALUE"), indent=6) for key in _lacking(keys, dim)]
        lines.append(line("dims", "range,azimuth", "for a focused image, with the recipe refocus-image"))
    if not keys.has("prf", "slow_time", "aspect_angle", "aspect_step") and not keys.given(
        "speed", "rail_step"
    ):
        lines.append(line("prf", why="pulses each second (Hz); only a still scene does without"))
    if not keys.has("tx_position", "speed", "rail_step"):
        lines.append(
            line(
                "tx_position",
                "NAME",
                "the antenna's positions, or input.speed or input.rail_step; ISAR does without",
            )
        )
    raise InputError(
        "\n".join(
            [
                "the file does not say enough. Add:",
                *lines,
                "`sarflow inspect` on it prints a table to fill in.",
            ]
        )
    )


def starter(path: str, samples: Samples, keys: Keys) -> str:
    """A recipe for this file, with what is known filled in. A key that is left blank counts as not given."""
    domains = _domains(samples, keys)
    entries = {"path": (path, "from the folder of this recipe")}
    if keys.contents.format != FLAT:
        entries["variable"] = (samples.name, "")
    entries |= {"imaginary": (samples.imaginary, "")} if samples.imaginary else {}
    entries |= {key: ("", why) for key, (_, why) in samples.open_keys.items()}
    if "variable" in samples.open_keys and samples.imaginary:
        del entries["imaginary"]
    if keys.contents.format == FLAT:
        entries |= {key: ("", _meaning(key)) for key in _OF_FLAT_FILES}
    elif samples.stored and not samples.stored.is_complex and len(samples.stored.long_shape) == 2:
        entries |= {key: ("", _meaning(key)) for key in ("imaginary", "interleaved", "iq_order")}
    examples = " or ".join(f'"{_example_dims(samples, dim)}"' for dim in domains)
    entries["dims"] = (
        (",".join(samples.dims), "") if samples.dims else ("", f"{_about_dims(samples)}, as {examples}")
    )
    lines = [_entry(key, *each) for key, each in entries.items()]
    done = set[str]()

    def group(title: str, known: tuple[str, ...], blank: list[str]) -> None:
        found = {key: keys.candidates(key)[0] for key in known if key in UNITS and keys.has(key)}
        fresh = {key: found.get(key, "") for key in (*found, *blank) if key not in done}
        shared = [key for key in (*found, *blank) if key in done]
        if fresh or (shared and len(domains) > 1):
            lines.append(f"# {title}" + (f" (also {' and '.join(shared)})" if shared else ""))
            lines.extend(_entry(key, value, _meaning(key)) for key, value in fresh.items())
        done.update(fresh)

    for dim in domains:
        known = (dim, *_RELEVANT[dim][1:]) if not keys.has(dim) else (dim, *_not_of_the_axis(dim))
        group(f"For {_DOMAINS[dim]}", known, [key for key in _lacking(keys, dim) if key != "reference_range"])
    timing = ("slow_time",) if keys.has("slow_time") else ("prf",)
    group("For motion", timing, list(timing))
    track = ["tx_position"] if keys.has("tx_position") else ["tx_position", "rail_step", "speed", "height"]
    track += ["reference_range"] * (domains != ["fast_time"] and not keys.labelled)
    others = ["rx_position", "scene_centre"]
    group("For SAR; leave blank for ISAR", (*track, *others), track if keys.labelled else track + others)
    recipe = (
        "spotlight"
        if keys.has("tx_position") or keys.contents.format in ("Touchstone", "WAV")
        else "stripmap"
        if domains == ["fast_time"]
        else "rotating-isar"
    )
    return "\n".join(
        [_entry("extends", recipe, "or another recipe of `sarflow list`"), "", "[input]", *lines, ""]
    )


def _not_of_the_axis(dim: str) -> list[str]:
    return [
        key for key in _RELEVANT[dim][1:] if not key.startswith(("start_", "sample_")) and "_step" not in key
    ]


def _entry(key: str, value: str, comment: str) -> str:
    # A name from the file must not end its string or its comment.
    text = f"{key} = {json.dumps(value, ensure_ascii=not value.isprintable())}"
    comment = "".join(each if each.isprintable() else "?" for each in comment)
    return f"{text:<26}  # {comment}" if comment else text
