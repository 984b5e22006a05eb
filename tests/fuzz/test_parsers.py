"""Seeded damage to valid files: each parser reads it or refuses it clearly. `run.py` searches far longer."""

import io

import pytest
from fuzz_targets import SAMPLES, TARGETS, Target, check
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.sparse import csc_array

from sarflow.pipeline.readers.matlab import open_v5

PLACES = st.floats(0, 1)
CHANGES = st.lists(st.tuples(PLACES, st.integers(0, 4), st.binary(max_size=4)), min_size=1, max_size=3)


@pytest.mark.parametrize("name", TARGETS)
def test_every_seed_is_read(name, tmp_path):
    assert all(check(TARGETS[name], seed, tmp_path / "input") for seed in TARGETS[name].seeds())


@pytest.mark.parametrize("name", TARGETS)
def test_damage_is_read_or_refused(name, tmp_path):
    @settings(max_examples=60)
    @given(st.sampled_from(TARGETS[name].seeds()), CHANGES, st.just(1) | PLACES)
    def survives(seed, changes, kept):
        content = bytearray(seed)
        for place, removed, added in changes:
            start = int(place * len(content))
            content[start : start + removed] = added
        check(TARGETS[name], bytes(content[: int(kept * len(content))]), tmp_path / "input")

    survives()


def test_a_wrapped_accident_is_no_clear_refusal(tmp_path):
    with pytest.raises(Exception, match="index out of range"):
        check(Target(lambda path: path.read_bytes()[9], list), b"", tmp_path / "input")


@pytest.mark.parametrize(
    ("name", "seed", "ending"),
    [
        ("wav", 1, b"\0\0\x80\x7f" * 4),
        ("wav", 1, b"\1\0\x80\x7f" * 4),
        ("matlab", 0, b"\1\0\0\0\0\0\xf0\x7f"),
    ],
    ids=["infinite trigger", "signalling NaN in a trigger", "signalling NaN in a matrix"],
)
def test_floats_that_are_no_numbers(name, seed, ending, tmp_path):
    content = TARGETS[name].seeds()[seed]
    start = len(content) - len(ending) if name == "wav" else content.index(b"s\0") + 2
    content = content[:start] + ending + content[start + len(ending) :]
    for padding in range(3):  # the length picks the keys
        check(TARGETS[name], content + bytes(padding), tmp_path / "input")


def test_an_unread_attribute_may_have_a_keys_name(tmp_path):
    file = io.BytesIO()
    savemat(file, {"s": SAMPLES, "long_name": {"s": "echo"}, "attributes": {"prf": csc_array([[1.0]])}})
    assert check(Target(open_v5, list), file.getvalue(), tmp_path / "input")
