"""sarflow's own parsers, valid files to start from, and what must hold for any bytes that they are given."""

import io
import struct
import warnings
import zlib
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from image_scenes import mstar_bytes
from scipy.io import savemat, wavfile

from sarflow.pipeline.readers import matlab
from sarflow.pipeline.readers.assemble import assemble
from sarflow.pipeline.readers.contents import Contents, reading
from sarflow.pipeline.readers.images import assemble_image
from sarflow.pipeline.readers.keys import Keys
from sarflow.pipeline.readers.mstar import open_mstar
from sarflow.pipeline.readers.options import InputOptions
from sarflow.pipeline.readers.table import open_table
from sarflow.pipeline.readers.text import as_text
from sarflow.pipeline.readers.touchstone import is_touchstone, open_touchstone
from sarflow.pipeline.readers.wav import open_wav
from sarflow.stages.errors import InputError

LARGEST_READ = 2**22  # elements; only a compressed array can outgrow its small file
LONGEST_MESSAGE = 3000
SAMPLES = np.random.default_rng(0).normal(size=(4, 12)).view(complex).round(2)
AXIS = {"dims": "pulse,frequency", "start_frequency": 9e9, "frequency_step": 1e6}
BEAT = AXIS | {"samples": 8, "real_beat": True}


@dataclass(frozen=True)
class Target:
    parse: Callable[[Path], Contents]
    seeds: Callable[[], list[bytes]]
    keys: dict | None = field(default_factory=lambda: AXIS)  # that make a seed an echo; None for an image
    other_keys: tuple[dict, ...] = ()  # that take other paths; an input's length picks among them all
    words: tuple[str, ...] = ()  # that a fuzzer would be slow to find
    forms: Callable[[bytes], list[bytes]] = lambda content: [content]


@contextmanager
def refusal_allowed():
    """A refusal is clear if a check worded it. One that only wraps a stray exception is a fault."""
    try:
        yield
    except InputError as error:
        if error.__cause__ is not None and not isinstance(error.__cause__, InputError | zlib.error):
            raise
        assert len(str(error)) < LONGEST_MESSAGE, "the message is too long to read"


def check(target, content, path):
    """Raise unless these bytes are read, or clearly refused, with no warning. Return whether they were read."""
    read = False
    for form in target.forms(content):
        path.write_bytes(form)
        with warnings.catch_warnings(action="error"), refusal_allowed():
            with reading():
                contents = target.parse(path)
            for array in contents.arrays.values():
                if array.size <= LARGEST_READ and not array.dtype.hasobject:
                    assert array.read().shape == array.shape
            read = True
            if target.keys is not None and all(
                each.size <= LARGEST_READ for each in contents.arrays.values()
            ):
                keys = [target.keys, *target.other_keys][len(form) % (1 + len(target.other_keys))]
                with ExitStack() as closing:
                    assemble(Keys(contents, InputOptions(**keys), (), closing))["echo"].load()
    return read


def _written(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def _parse_text(path):
    is_touchstone(path, as_text(path.read_bytes()) or "")
    return open_table(path)


def _text_seeds():
    table = "\n".join(",".join(f"{z.real}{z.imag:+}i" for z in row) for row in SAMPLES)
    listed = "\n".join(f"{p}\t{f + 9}\t{z.real}\t{z.imag}" for (p, f), z in np.ndenumerate(SAMPLES))
    return [
        table.encode(),
        f"Run 7\r\n\r\n{table.replace(',', ';').replace('.', ',')}\r\nEND".encode("utf-16"),
        (",0,1,2,3,4,5\n" + "\n".join(f"{at},{row}" for at, row in enumerate(table.split()))).encode(),
        f"pulse\tfreq (GHz)\tre\tim\n{listed}".encode("utf-8-sig"),
        _written(np.savetxt, SAMPLES, "%.2f", header="a title"),
        b'"a" (1,2) 3 - 4i 1D2+j5\n"b" (1,2) 3 + 4*I nan\n',
    ]


def _touchstone_seeds():
    return [
        b"! one port\n# MHz S RI R 50\n100 0.1 0.2\n200 0.3 0.4 ! end\n",
        b"# GHz S DB R 50\n1 1 2 3 4 5 6 7 8\n2 1 2 3 4 5 6 7 8\n1 2 .5 30 .2\n",
        b"#hz ma\n1 1 2 3 4 5 6\n1 2 3 4 5 6\n1 2 3 4 5 6\n",
        b"[Version] 2.0\n# Hz S RI\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n[Number of Frequencies] 2\n"
        b"[Matrix Format] Lower\n[Network Data]\n1 1 2 3 4 5 6\n2 1 2 3 4 5 6\n[End]\n",
    ]


def _wav_seeds():
    wave = np.cos(np.arange(32))
    described = struct.pack(">2H2I4HIH14x", 0xFFFE, 1, 8000, 24000, 3, 24, 22, 24, 4, 1)
    large = b"ds64" + struct.pack("<I3Q", 24, 0, 64, 32)
    mono = _written(wavfile.write, 8000, (999 * wave).astype("i2"))
    return [
        mono,
        _written(wavfile.write, 8000, np.c_[wave, np.arange(32) % 10 > 4].astype("f4")),
        b"RIFX\0\0\0\0WAVEfmt \0\0\0\x28" + described + b"data\0\0\0\x60" + bytes(range(96)),
        b"RF64" + mono[4:12] + large + mono[12:],
    ]


def _parse_matlab(path):
    return matlab.open_v4(path) if matlab.v4_header(path.read_bytes()) else matlab.open_v5(path)


def _matlab_seeds():
    nested = {"run": {"s": SAMPLES, "prf": np.uint8(9), "name": "é", "c": np.array([1.5, "a"], object)}}
    labelled = {
        "s": SAMPLES,
        "dims": {"s": "pulse,frequency"},
        "units": {"s": "1"},
        "long_name": {"s": "echo"},
    }
    return [
        _written(savemat, {"s": SAMPLES, "t": "text"}, format="4"),
        _written(savemat, {"s": np.tile(SAMPLES, (2, 2)).astype("c8")}),
        _written(savemat, nested),
        _written(savemat, nested, do_compression=True),
        _written(savemat, labelled | {"attributes": {"prf": 5.0}}),
    ]


def _also_compressed(content):
    """Changes to compressed bytes seldom inflate, so the plain ones are compressed after the change."""
    packed = zlib.compress(content[128:], 1)
    return [content, content[:128] + struct.pack("<2I", 15, len(packed)) + packed]


def _parse_mstar(path):
    contents = open_mstar(path)
    with ExitStack() as closing:
        assemble_image(Keys(contents, InputOptions(), (), closing)).load()
    return contents


def _mstar_seeds():
    return [
        mstar_bytes(SAMPLES),
        mstar_bytes(SAMPLES.T, native_header_length=None, RangePixelSpacing=None, RadarPosition="top"),
    ]


TARGETS = {
    "mstar": Target(
        _parse_mstar, _mstar_seeds, None, words=("nan", "inf", "e308", " km", "range= ", "image= ")
    ),
    "text": Target(
        _parse_text,
        _text_seeds,
        other_keys=({}, AXIS | {"iq_order": "iiqq"}, {"dims": "pulse,frequency", "frequency": "first_row"}),
        words=(
            "nan",
            "inf",
            "e308",
            "im",
            "*^",
            "#VALUE!",
            "real",
            "prf",
            "freq (",
            "\N{MINUS SIGN}",
            "1,234",
        ),
    ),
    "touchstone": Target(
        lambda path: open_touchstone([path, path]),
        _touchstone_seeds,
        {"variable": "S11", "rail_step": 0.01},
        words=("nan", "inf", "e308", "upper", "[noise data]", "khz", " y "),
    ),
    "wav": Target(
        open_wav,
        _wav_seeds,
        BEAT,
        other_keys=(
            BEAT | {"variable": "left", "sync": "right", "samples": 4},
            BEAT | {"prf": 50, "speed": 1},
        ),
        words=("LIST", "fmt ", "data"),
    ),
    "matlab": Target(_parse_matlab, _matlab_seeds, other_keys=({},), forms=_also_compressed),
}
