"""The direct writer and reader of small datasets, against xarray and Zarr."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr

from sarflow.pipeline import small_datasets
from sarflow.pipeline.datasets import open_dataset, write_dataset

TYPES = ["bool", "int8", "uint16", "int64", "float32", "float64", "complex64", "complex128"]


def every_kind():
    grid = np.arange(6).reshape(3, 2).T  # not contiguous
    variables = {f"of_{name}": (("a", "b"), grid.astype(name), {"units": "m"}) for name in TYPES}
    variables |= {
        "holes": ("b", [np.nan, np.inf, -0.0], {"limits": np.array([1.5, 2]), "count": np.int32(3)}),
        "scalar": 2.5,
        "word": "\N{PLUS-MINUS SIGN}",
        "flag": ("a", np.array(["", "still"], object)),
        "nothing": (("none", "a"), np.empty((0, 2))),
        "no_words": ("none", np.array([], object)),
    }
    coordinates = {"a": ["x", "yy"], "b": [1.0, 2, 3], "time": ("b", [4, 5, 6]), "lone": ("c", [1]), "at": 7}
    return xr.Dataset(variables, coordinates, {"notes": ["one"], "centre": np.zeros(3)})


def stored_files(folder):
    return {
        path.relative_to(folder): json.loads(path.read_bytes()) if path.suffix else path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }


def test_the_files_and_the_dataset_are_those_of_the_library(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(xr.Dataset, "to_zarr", None)
        write_dataset(every_kind(), str(tmp_path / "direct"))
    monkeypatch.setattr(small_datasets, "encode", lambda _: None)
    write_dataset(every_kind(), str(tmp_path / "library"))
    assert stored_files(tmp_path / "direct") == stored_files(tmp_path / "library")

    with warnings.catch_warnings(action="error"):
        expected = xr.open_zarr(tmp_path / "direct").load()
    found = small_datasets.read(str(tmp_path / "library"), 2**20)
    xr.testing.assert_identical(found, expected)
    assert found.dtypes == expected.dtypes and found.coords.dtypes == expected.coords.dtypes
    assert all(each.values.flags.writeable for each in found.values())
    assert small_datasets.read(str(tmp_path / "library"), 100) is None


@pytest.mark.parametrize(
    ("variable", "read"),
    [
        (("a", np.array(["2020-01-01"], "datetime64[ns]")), np.datetime64("2020-01-01")),
        (("a", np.array([3], "int16"), {"scale_factor": 0.5}), 1.5),
        (("a", np.array([3], ">f8")), 3),
        (("a b", [3]), 3),
    ],
)
def test_what_needs_coding_is_left_to_the_library(tmp_path, variable, read):
    dataset = xr.Dataset({"v": variable})
    assert small_datasets.encode(dataset) is None
    write_dataset(dataset, str(tmp_path / "d"))
    assert open_dataset(str(tmp_path / "d"))["v"].values[0] == read


def test_a_flipped_bit_is_never_read_as_a_number(tmp_path):
    write_dataset(xr.Dataset({"v": ("a", [1.0, 2.0])}), str(tmp_path))
    chunk = tmp_path / "v/c/0"
    chunk.write_bytes(b"\x01" + chunk.read_bytes()[1:])
    with pytest.raises(ValueError, match="checksum"):
        open_dataset(str(tmp_path)).load()
