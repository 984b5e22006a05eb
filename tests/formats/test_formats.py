"""Every release must read the store in `1/`, which is never made anew: a small simulated mover and a sweep of it."""

import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

DIGESTS = {
    "compress": "891e42521881c074",
    "echo": "4d47423eeb4a4592",
    "estimate": "d4f7ec4cc76215eb",
    "estimate.pass-1": "a4a04ca879ea86ca",
    "image": "6ea739f7a3b3adb1",
    "radar": "3aab792ab6b43150",
    "scene": "4ba0a4dce5d8aa54",
    "sweep": "bcec23b92104bd3c",
}


@pytest.fixture
def store(here):
    return shutil.copytree(Path(__file__).with_name("1"), here / "store")


def path_of(store, name):
    [path] = store.glob("sweeps/*.zarr" if name == "sweep" else f"results/{name}-*/*.zarr")
    return path


def digest(dataset):
    """Of every variable's name, dimensions and values, whatever type holds them."""
    described = [(name, each.dims, each.values.tolist()) for name, each in sorted(dataset.variables.items())]
    return hashlib.sha256(repr(described).encode()).hexdigest()[:16]


def test_it_is_listed_verified_and_not_pruned(cli, store):
    listed = cli("cache list --json --store", store).json
    assert sorted(each["stage"] for each in listed["results"]) == sorted(DIGESTS.keys() - {"sweep"})
    assert listed["sweeps"] == [str(path_of(store, "sweep"))]
    assert cli("cache verify --json --store", store).json == {"checked": 10, "damaged": {}}
    assert cli("cache prune --json --store", store).json["removed"] == []


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", DIGESTS)
def test_each_dataset_opens_whole(cli, store, name):
    path = path_of(store, name)
    dataset = xr.open_zarr(path).load()
    assert digest(dataset) == DIGESTS[name] and dataset.attrs["sarflow_format"] == 1
    shapes = {key: each["shape"] for key, each in cli("inspect --json", path).json["variables"].items()}
    assert shapes == {key: list(each.shape) for key, each in dataset.variables.items()}
    assert cli("export", path, "out.nc").status == 0
    assert digest(xr.load_dataset("out.nc")) == DIGESTS[name]


def test_the_values(store):
    echo, estimate, image, sweep = (
        xr.open_zarr(path_of(store, name)) for name in ("echo", "estimate", "image", "sweep")
    )
    assert echo["echo"].values[-1, -1] == np.complex64(1.0005654 + 0.043221597j)
    assert estimate["radial_velocity"].values.tolist() == [4.999903669146963]
    assert estimate["radial_velocity"].attrs["units"] == "m/s"
    assert image["image"].values[-1, -1] == np.complex64(3.2797147e-05 + 9.900608e-05j)
    assert sweep["status"].values.tolist() == [[["ok", "ok"]]]
    assert sweep["radial_velocity_error"].values[0, 0, 1] == -0.00021073919162972743
