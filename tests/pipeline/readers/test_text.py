"""Complex numbers as text, and Touchstone files."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from echo_files import notes, read
from hypothesis import given
from hypothesis import strategies as st

from sarflow.pipeline.readers.table import open_table
from sarflow.stages.errors import InputError

SAMPLES = np.random.default_rng(0).normal(size=(6, 16)).view(complex).round(3)
FREQUENCY = 9e9 + 1e6 * np.arange(8)
KEYS = {"dims": "pulse,frequency", "start_frequency": 9e9, "frequency_step": 1e6}
CELLS = [
    lambda z: f"{z.real}{z.imag:+}i",
    lambda z: f"({z.real:.4e}{z.imag:+.4e}j)",
    lambda z: f"{z.real} {'+-'[int(z.imag < 0)]} {abs(z.imag)}i",
    lambda z: f"{z.real} {'+-'[int(z.imag < 0)]} {abs(z.imag)}*I",
    lambda z: f"{z.real}{'+-'[int(z.imag < 0)]}j{abs(z.imag)}",
    lambda z: f"{z.real}+{z.imag}im",
    lambda z: f"{z.real:.4E}{z.imag:+.4E}i".replace("E", "D").replace("-", "\N{MINUS SIGN}"),
]


def table(cell=CELLS[0], separator=",", samples=SAMPLES):
    return [separator.join(map(cell, row)) for row in samples]


def saved(lines, name="s.csv"):
    Path(name).write_text("\n".join(lines) + "\n", "utf-8")
    return name


def test_any_spelling_of_a_table_reads_the_same(tmp_path):
    @given(
        cell=st.sampled_from(CELLS),
        separator=st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
        comma=st.booleans(),
        encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "gb18030"]),
        newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n", "\r\r\n"]),
        titles=st.lists(
            st.sampled_from(["Messung 3, März", "", "# 6 x 8", "PRF;100", "6 8", ",,,"]), max_size=3
        ),
        footer=st.sampled_from([[], ["END"]]),
    )
    def reads(cell, separator, comma, encoding, newline, titles, footer):
        def written(z):
            text = cell(z).replace(".", ",") if comma else cell(z)
            text = text.replace("\N{MINUS SIGN}", "-") if encoding == "gb18030" else text
            return f'"{text}"' if comma and "," in separator else text

        path = tmp_path / "s.txt"
        path.write_bytes(newline.join([*titles, *table(written, separator), *footer]).encode(encoding))
        np.testing.assert_allclose(open_table(path).arrays["array"].read(), SAMPLES, atol=1e-4)

    reads()


PAIRS = table(lambda z: f"{z.real},{z.imag}")
NUMBERED = [f"{index},{row}" for index, row in enumerate(table())]
LAYOUTS = {
    "bracketed pairs": (table(lambda z: f"({z.real},{z.imag})", " "), KEYS),
    "pairs of columns": (PAIRS, KEYS | {"interleaved": True}),
    "pairs under numbers": ([",".join(map(str, range(16))), *PAIRS], KEYS | {"interleaved": True}),
    "pairs under names": ([",".join(f"Re {k},Im {k}" for k in range(8)), *PAIRS], KEYS),
    "Q before I": ([",".join(f"Q{k},I{k}" for k in range(8)), *table(lambda z: f"{z.imag},{z.real}")], KEYS),
    "pandas": ([",0,1,2,3,4,5,6,7", *NUMBERED], KEYS),
    "labels": ([f"2024-05-01 10:00:0{k};{row}" for k, row in enumerate(table(separator=";"))], KEYS),
    "axis on top": ([",".join(map(str, FREQUENCY)), *table()], {"frequency": "first_row"}),
    "axis at the side": (
        ["Freq (GHz),a,b,c,d,e,f"]
        + [f"{f / 1e9},{row}" for f, row in zip(FREQUENCY, table(samples=SAMPLES.T), strict=True)],
        {},
    ),
    "a line for each sample": (
        ["angle\tfreq\treal\timag"]
        + [f"{p / 2}\t{FREQUENCY[f]}\t{z.real}\t{z.imag}" for (p, f), z in np.ndenumerate(SAMPLES)],
        {},
    ),
    "units and remarks": (
        ["angle;freq;re;im;remark", "deg;GHz;V;V;-"]
        + [f"{p};{FREQUENCY[f] / 1e9};{z.real};{z.imag};ok" for (p, f), z in np.ndenumerate(SAMPLES)],
        {},
    ),
    "one column": (table(samples=SAMPLES.reshape(-1, 1)), KEYS | {"samples": 8}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_axes_and_labels_are_told_from_samples(here, layout):
    lines, keys = LAYOUTS[layout]
    echo = read(saved(lines), **keys)
    np.testing.assert_allclose(echo["echo"], SAMPLES, atol=1e-6)
    np.testing.assert_allclose(echo["frequency"], FREQUENCY)


def changed(row, text):
    lines = table()
    lines[row] = text + lines[row][lines[row].index(",") :]
    return lines


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (changed(0, "#VALUE!"), "line 1, cell 1: '#VALUE!'"),
        (changed(3, ""), "line 4, cell 1"),
        (changed(5, "1+2"), "line 6, cell 1"),
        ([*table()[:-1], ",".join(table()[-1].split(",")[:3])], "line 6 has 3 numbers"),
        ([*table()[:3], "Second run", *table()[3:]], "line 4"),
        (["1,234;2,345;3,456;789"] * 6, "decimals or thousands"),
        (["1.5,2.5,3.5", "1.5,(2.5),3.5", "1.5,2.5,3.5"], "'(2.5)' is no number"),
        (PAIRS, "input.interleaved=true"),
    ],
)
def test_a_damaged_or_doubtful_table_is_refused(here, lines, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read(saved(lines), **KEYS)


def test_rows_of_empty_cells_are_noted(here):
    assert "1 rows of empty cells" in notes(read(saved([*table()[:2], ",,,,,,,", *table()[2:]]), **KEYS))


@pytest.mark.parametrize(
    "lines", [["x", *"012345"], ["0,1,2,3,4,5"], ["z;y;x", *(f"0;0;{k}" for k in range(6))]]
)
def test_positions_in_a_text_file(here, lines):
    keys = {"tx_position": f"{saved(lines, 'stops.txt')} cm", "reference_range": 0}
    track = read(saved(table()), **KEYS | keys)["tx_position"]
    np.testing.assert_allclose(track, np.outer(np.arange(6), [0.01, 0, 0]))


def sweep(values, unit="GHz", form="MA"):
    """The lines of numbers of a Touchstone file, from values (frequency, parameter)."""
    scale = {"ghz": 1e9, "mhz": 1e6, "khz": 1e3, "hz": 1}[unit.lower()]
    first = {"RI": values.real, "MA": abs(values), "DB": 20 * np.log10(abs(values))}[form]
    second = values.imag if form == "RI" else np.degrees(np.angle(values))
    pairs = np.stack([first, second], -1).reshape(len(values), -1)
    return [" ".join(map(str, row)) for row in np.c_[FREQUENCY / scale, pairs]]


def scan(names, lines_of):
    Path("scan").mkdir()
    for name, row in zip(names, SAMPLES, strict=True):
        saved(lines_of(row), f"scan/{name}")
    return "scan"


STOPS = [f"stop-{k}.s1p" for k in range(7, 13)]


@pytest.mark.parametrize(
    ("options", "unit", "form"),
    [("# Hz S RI R 50", "Hz", "RI"), ("#db mhz r 75 s ! note", "MHz", "DB"), ("# S", "GHz", "MA")],
)
def test_touchstone_units_and_forms(here, options, unit, form):
    echo = read(
        scan(STOPS, lambda row: ["! made", options, *sweep(row[:, None], unit, form)]), rail_step="1 cm"
    )
    np.testing.assert_allclose(echo["echo"], SAMPLES, atol=1e-6)
    np.testing.assert_allclose(echo["frequency"], FREQUENCY)
    np.testing.assert_allclose(echo["tx_position"][:, 0], np.linspace(-0.025, 0.025, 6))
    assert "uneven" not in notes(echo) and "unlike" not in notes(echo)


@pytest.mark.parametrize(
    ("stems", "words"),
    [
        ("x_-10 x_-2.5 x_5 x_12.5 x_20 x_27.5", ""),
        ("x-20mm x-10mm x0mm x10mm x20mm x30mm", ""),
        ("a8 a9 a10 a12 a13 a14", "uneven after a10"),
        ("a8 a9 a10 a11 a12 open", "open.S1P is named unlike"),
    ],
)
def test_touchstone_files_are_in_natural_order(here, stems, words):
    folder = scan([f"{stem}.S1P" for stem in stems.split()], lambda row: ["# GHz S MA", *sweep(row[:, None])])
    Path("scan/._a9.S1P").write_bytes(b"\0\5\x16\7")
    echo = read(folder)
    np.testing.assert_allclose(echo["echo"], SAMPLES, atol=1e-6)
    assert words in notes(echo)


def test_one_touchstone_file_is_no_scan(here):
    with pytest.raises(InputError, match="the folder of the scan"):
        read(saved(["# GHz S MA", *sweep(SAMPLES[:1].T)], "one.s1p"))


def wrapped(lines):
    """Three ports, as a line for each row of the matrix."""
    return [" ".join(line.split()[start:end]) for line in lines for start, end in ((0, 7), (7, 13), (13, 19))]


VERSION_2 = [
    "[Version] 2.0",
    "# GHz",
    "[Number of Ports] 2",
    "[Two-Port Data Order] 12_21",
    "[Reference] 50",
    "50",
]


@pytest.mark.parametrize(
    ("lines_of", "place"),
    [
        (lambda row: ["# GHz", *sweep(np.outer(row, [1, 2, 3, 4])), "9 1.5 0.3 40 0.2"], 2),
        (lambda row: [*VERSION_2, "[Network Data]", *sweep(np.outer(row, [1, 2, 3, 4])), "[End]"], 3),
        (lambda row: ["# GHz", *wrapped(sweep(np.outer(row, range(1, 10))))], 4),
    ],
    ids=["two ports, and noise", "version 2", "three ports"],
)
def test_touchstone_parameters_are_named(here, lines_of, place):
    folder = scan([f"{k}.s2p" for k in range(6)], lines_of)
    np.testing.assert_allclose(read(folder, variable="S21")["echo"], place * SAMPLES, atol=1e-5)
    with pytest.raises(InputError, match=r"input.variable=S11.*'S21'"):
        read(folder)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (pickle.dumps(Trap(), 0), "stop-9.s1p: line 1"),
        (b"# GHz Z MA\n1 2 3\n", "Z parameters"),
        (b"# GHz S MA\n1 2 3\n2 3\n", "truncated"),
        (b"# GHz S MA\n1 2 3\n2 3 4\n", "differ in their frequencies"),
    ],
)
def test_a_bad_touchstone_file_is_named(here, content, words):
    folder = scan(STOPS, lambda row: ["# GHz S MA", *sweep(row[:, None])])
    Path(folder, STOPS[2]).write_bytes(content)
    with pytest.raises(InputError, match=words):
        read(folder)
    assert not Path("sprung").exists()
