import gzip
import pickle
import struct
import zipfile
from pathlib import Path

import h5py
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from echo_files import notes, pairs, read, save_hdf5, save_v4, save_v73
from scipy import io

from sarflow.stages.errors import InputError

SAMPLES = np.random.default_rng(0).normal(size=(16, 40)).view(complex)
KEYS = {"dims": "pulse,frequency", "start_frequency": 9e9, "frequency_step": 1e6}
SAVERS = {
    "v4.mat": lambda path: save_v4(path, {"s": SAMPLES}, ">"),
    "v5.mat": lambda path: io.savemat(path, {"a": {"fc": 1, "s": SAMPLES}}),
    "v7.mat": lambda path: io.savemat(path, {"a": {"fc": 1, "s": SAMPLES}}, do_compression=True),
    "v73.mat": lambda path: save_v73(path, {"s": SAMPLES}),
    "s.npy": lambda path: np.save(path, SAMPLES),
    "s.npz": lambda path: np.savez(path, s=SAMPLES),
    "s.h5": lambda path: save_hdf5(path, {"s": SAMPLES}),
    "s.nc": lambda path: xr.Dataset({"s": (("a", "b", "c"), pairs(SAMPLES, "f8"))}).to_netcdf(
        path, engine="scipy"
    ),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_truncated_file(cli, name):
    SAVERS[name](name)
    whole = Path(name).read_bytes()
    for length in (40, 130, len(whole) // 2, len(whole) - 9):
        Path(name).write_bytes(whole[:length])
        with pytest.raises(InputError, match=f"{name}: it is truncated or damaged"):
            read(name, **KEYS)
    assert cli("inspect", name).refuses("truncated")


@pytest.mark.parametrize("name", ["v7.mat", "s.npz"])
def test_a_checksum_is_heeded(here, name):
    SAVERS[name](name)
    content = bytearray(Path(name).read_bytes())
    content[len(content) // 2] ^= 1
    Path(name).write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read(name, **KEYS)


@pytest.mark.parametrize("name", ["v4.mat", "v5.mat", "s.npy"])
def test_any_damage_to_a_header_is_read_or_refused(here, name):
    SAVERS[name](name)
    whole, refused = Path(name).read_bytes(), 0
    for place in range(128, 330, 2) if name == "v5.mat" else range(0, 70, 2):
        Path(name).write_bytes(whole[:place] + b"\xff\x7f" + whole[place + 2 :])
        try:
            read(name, **KEYS)
        except InputError:
            refused += 1
    assert refused > 8


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"<html>Not found</html>\r\n", "is text"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"\x89PNG\r\n\x1a\n" + bytes(99), "picture"),
        (gzip.compress(bytes(99)), "Unpack"),
        (pickle.dumps(SAMPLES), "pickle"),
        (bytes(range(256)), "input.dtype=int16"),
    ],
    ids=range(7),
)
def test_a_wrong_file(cli, content, words):
    Path("data.mat").write_bytes(content)
    assert cli("run rotating-isar --input data.mat").refuses("data.mat", words)


def test_a_flat_file_of_the_wrong_length(here):
    Path("s.bin").write_bytes(bytes(1001))
    with pytest.raises(InputError, match="no whole number of pulses of 200 bytes"):
        read("s.bin", **KEYS, dtype="int16", samples=50)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_nothing_is_unpickled(cli):
    np.save("a.npy", np.array([Trap()], object))
    np.savez("b.npz", echo=np.full((4, 4), Trap(), object))
    group = zarr.open_group("c.zarr", mode="w", zarr_format=2)
    group.create_array("echo", shape=(4, 4), dtype="c8", compressors=numcodecs.Pickle())
    Path("c.zarr/echo/0.0").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npy", "b.npz", "c.zarr"):
        cli("inspect", name)
        for keys in (KEYS, KEYS | {"variable": "echo"}):
            with pytest.raises(InputError):
                read(name, **keys)
    assert not Path("sprung").exists()


def test_sizes_past_the_limits_are_refused_unread(here):
    for shape in ((2**20, 2**20), (2**25, 2)):
        with h5py.File("vast.h5", "w") as file:
            file.create_dataset("s", shape, "c8", chunks=(16, 2))
        with pytest.raises(InputError, match="past the limit"):
            read("vast.h5", **KEYS)
    Path("vast.mat").write_bytes(struct.pack("<5i", 0, 2**30, 2**30, 1, 2) + b"s\0" + bytes(99))
    with pytest.raises(InputError, match="headers call for"):
        read("vast.mat", **KEYS)
    with zipfile.ZipFile("vast.npz", "w") as archive, archive.open("s.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c8", "fortran_order": False, "shape": (10**5, 10**5)}
        )
    with pytest.raises(InputError, match="shorter than its shape"):
        read("vast.npz", **KEYS)


def test_numbers_in_other_files_are_not_followed(here):
    SAMPLES.tofile("beside.bin")
    with h5py.File("s.h5", "w") as file:
        file.create_dataset("s", SAMPLES.shape, complex, external=[("beside.bin", 0, SAMPLES.nbytes)])
        file["loop"], file["nowhere"] = file["/"], h5py.SoftLink("/gone")
    with pytest.raises(InputError, match="other files"):
        read("s.h5", **KEYS)


def test_an_absent_chunk_is_noted(here):
    zarr.create_array("s.zarr", data=SAMPLES, chunks=(4, 20))
    Path("s.zarr/c/2/0").unlink()
    assert "1 of the 4 chunks" in notes(read("s.zarr", **KEYS))


def test_several_plain_files_are_not_joined(cli):
    for name in ("v4.mat", "v5.mat"):
        SAVERS[name](name)
    assert cli("run rotating-isar --input .").refuses("one of v4.mat, v5.mat")
