import numpy as np
import pytest
import xarray as xr

from sarflow.stages.quick_dataset import quick_dataset

SOURCE = xr.Dataset(
    {"gain": ("pulse", [1.0, 2.0], {"units": "1"})}, {"time": ("pulse", [0.0, 0.5]), "pulse": [7, 8]}
)
PARTS = (
    {
        "echo": (("pulse", "range"), np.ones((2, 3), np.complex64)),
        "flag": ("pulse", np.array(["", "weak"], object)),
        "count": ((), 3),
        "gain": SOURCE["gain"].variable,
    },
    {"range": np.arange(3.0), **SOURCE.coords.variables},
    {"carrier_frequency": 1e9},
)


@pytest.mark.parametrize("shortcut", [True, False])
def test_it_makes_what_xarray_makes(shortcut, monkeypatch):
    expected = xr.Dataset(*PARTS)
    monkeypatch.setattr("sarflow.stages.quick_dataset._HAS_SHORTCUT", shortcut)
    made = quick_dataset(*PARTS)
    xr.testing.assert_identical(made, expected)
    xr.testing.assert_identical(made.sel(range=2.0, pulse=8), expected.sel(range=2.0, pulse=8))
    assert made.dtypes == expected.dtypes


def test_labelling_the_result_leaves_its_sources_alone():
    made = quick_dataset(*PARTS)
    made["gain"].attrs["units"] = made["pulse"].attrs["units"] = made.attrs["notes"] = "m"
    assert SOURCE["gain"].attrs == {"units": "1"} and not SOURCE["pulse"].attrs and "notes" not in PARTS[2]


def test_sizes_that_disagree_are_refused():
    with pytest.raises(ValueError, match="conflicting sizes"):
        quick_dataset({"a": ("pulse", [1, 2]), "b": ("pulse", [1])})
