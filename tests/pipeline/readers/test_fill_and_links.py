"""Fill values and packing, and HDF5's links, user blocks and filters."""

import sys
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from echo_files import compound, notes, read, save_hdf5

import sarflow
from sarflow.pipeline.readers.groups import open_hdf5
from sarflow.stages.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SAMPLES = np.random.default_rng(0).normal(size=(8, 12)).view(complex).round(2)
GAPPED = np.where(np.isin(np.arange(8), [3, 4])[:, None], complex(np.nan, np.nan), SAMPLES)
KEYS = {"dims": "pulse,frequency", "start_frequency": 9e9, "frequency_step": 5e6}
PARTS = xr.Dataset({"I": (("a", "b"), GAPPED.real), "Q": (("a", "b"), GAPPED.imag)})
PACKED = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -32768}


def encoded(write, **options):
    return lambda path, encoding: getattr(PARTS, write)(
        path, encoding=dict.fromkeys(PARTS, encoding), **options
    )


def packed_compound(path, _):
    with h5py.File(path, "w") as file:
        file["s"] = compound(np.where(np.isnan(GAPPED), -1 - 1j, (100 * (SAMPLES + 5 + 5j)).round()), "i2")
        file["s"].attrs.update(scale_factor=0.01, add_offset=-5, _FillValue=-1)


def unwritten(path, _):
    with h5py.File(path, "w") as file:
        for name, part in PARTS.items():
            stored = file.create_dataset(name, part.shape, "f4", fillvalue=9.96921e36)
            stored[:3], stored[5:] = part[:3], part[5:]


NETCDF = encoded("to_netcdf", engine="h5netcdf")
FILLED = {
    "packed": (NETCDF, PACKED),
    "offset, filled with 0": (NETCDF, PACKED | {"add_offset": -9.0, "_FillValue": 0}),
    "missing_value": (NETCDF, {"dtype": "f4", "missing_value": -99.9, "_FillValue": None}),
    "netCDF-3": (encoded("to_netcdf", engine="scipy"), PACKED),
    "Zarr 2": (encoded("to_zarr", zarr_format=2), {"_FillValue": -7.0}),
    "Zarr 3": (encoded("to_zarr", zarr_format=3), {"_FillValue": -7.0}),
    "Zarr 3, packed": (encoded("to_zarr", zarr_format=3), PACKED),
    "compound": (packed_compound, None),
    "never written": (unwritten, None),
}


@pytest.mark.parametrize("form", FILLED)
def test_fill_values_are_no_samples(here, form):
    save, encoding = FILLED[form]
    save("s.dat", encoding)
    samples = read("s.dat", **KEYS)["echo"].values
    np.testing.assert_array_equal(np.isnan(samples), np.isnan(GAPPED))
    np.testing.assert_allclose(np.nan_to_num(samples[:3]), SAMPLES[:3], atol=1e-5)


def test_a_fill_value_that_the_file_does_not_name():
    echo = sarflow.echo(np.where(np.isnan(GAPPED), -9999 - 9999j, SAMPLES), **KEYS)
    np.testing.assert_allclose(echo["echo"], np.nan_to_num(GAPPED), atol=1e-6)
    assert "2 pulses, from pulse 3" in notes(echo)


def test_zeros_stay_samples(here):
    zarr.create_array("s.zarr", data=np.eye(8, 12, dtype="i2"), zarr_format=2, fill_value=0)
    assert abs(read("s.zarr", **KEYS, interleaved=True)["echo"]).sum() == 8


def test_an_external_link_is_followed_and_is_in_the_cache_key(cli):
    Path("data").mkdir()
    save_hdf5("data/master.h5", {"run": h5py.ExternalLink("part.h5", "/"), "freq": 9e9 + np.arange(6) * 1e6})
    command = "run spotlight --until echo --json --input data/master.h5"
    assert cli(command).refuses("'run' is a link", "part.h5")
    for samples in (SAMPLES, 2 * SAMPLES):
        save_hdf5("data/part.h5", {"s": samples})
        np.testing.assert_allclose(
            xr.open_zarr(cli(command).json["stages"][0]["path"])["echo"], samples, atol=1e-6
        )


@pytest.mark.parametrize("target", ["/", "/s"])
def test_a_linked_file_is_closed_with_its_master(here, target):
    """HDF5 refuses to rewrite an open file, and the garbage collector may close it late."""
    save_hdf5("part.h5", {"s": SAMPLES})
    save_hdf5("master.h5", {"run": h5py.ExternalLink("part.h5", target)})
    with ExitStack() as closing:
        contents = open_hdf5(Path("master.h5"), False, closing)
    save_hdf5("part.h5", {"s": 2 * SAMPLES})
    assert contents.linked == {Path("part.h5").resolve()}


@pytest.mark.parametrize("size", [4096, 2**20])
def test_a_user_block(here, size):
    with h5py.File("s.h5", "w", userblock_size=size) as file:
        file["s"] = SAMPLES
    with Path("s.h5").open("r+b") as file:
        file.write(b"Notes of the day".ljust(size))
    np.testing.assert_allclose(read("s.h5", **KEYS)["echo"], SAMPLES, atol=1e-6)


def test_a_missing_filter_is_named(here, monkeypatch):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with h5py.File("s.h5", "w") as file:
        stored = file.create_dataset(
            "s", (8, 6), "c8", chunks=(8, 6), compression=32015, allow_unknown_filter=True
        )
        stored.id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(InputError, match=r"32015 \(Zstandard\).*pip install hdf5plugin"):
        read("s.h5", **KEYS)
