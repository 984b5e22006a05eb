"""One echo, saved in every form, reads the same."""

import tracemalloc
import warnings
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from echo_files import compound, notes, pairs, read, save_hdf5, save_v4, save_v73
from scenes import in_memory, mover_echo
from scipy import io

import sarflow
from sarflow.catalogs.recipe import Recipe
from sarflow.pipeline.readers.files import open_file
from sarflow.pipeline.readers.options import InputOptions
from sarflow.pipeline.readers.source import EchoSource
from sarflow.stages.echo import validate_echo


@pytest.fixture(scope="module")
def echo():
    """A turning target in whole numbers that fit a byte, so that every form can hold it exactly."""
    echo = validate_echo(in_memory("rotating-isar", {}, "echo")["echo"])
    samples = echo["echo"].values
    echo["echo"].values = np.round(samples * (127 / np.abs(samples).max()))
    return echo.assign(reference_range=0 * echo["reference_range"])


def axis_keys(echo):
    frequency = echo["frequency"].values
    return {"start_frequency": frequency[0], "frequency_step": np.diff(frequency).mean(), "prf": "0.1 kHz"}


def npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def npz(path, save=np.savez, **arrays):
    with path.open("wb") as file:
        save(file, **arrays)


def mat(path, variables, **options):
    io.savemat(path, variables, appendmat=False, **options)


def flat(path, rows, header=b"", before_each=b""):
    path.write_bytes(header + b"".join(before_each + row.tobytes() for row in rows))


def netcdf3(path, samples):
    parts = {"I": (("a", "b"), samples.real), "Q": (("a", "b"), samples.imag)}
    packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 3.0, "_FillValue": -32768}
    xr.Dataset(parts).to_netcdf(path, engine="scipy", encoding=dict.fromkeys(parts, packing))


def pair_type(path, samples):
    with h5py.File(path, "w") as file:
        file.create_dataset("s", samples.shape, ("i2", 2))[...] = pairs(samples, "i2")


ROWS, COLUMNS = {"dims": "pulse,frequency"}, {"dims": "frequency,pulse"}
FLAT = ROWS | {"samples": 64}
# name: how the samples s are saved at the path p, and the keys that describe that
FORMS = {
    "v4": (lambda p, s: mat(p, {"s": s.T, "note": "text"}, format="4"), COLUMNS),
    "v4 big-endian": (lambda p, s: save_v4(p, {"n": 3, "s": s.T}, ">"), COLUMNS),
    "v5": (lambda p, s: mat(p, {"s": s.astype(complex), "replica": s[0]}), ROWS),
    "v5 struct": (lambda p, s: mat(p, {"a": {"t": "x", "b": {"s": s.T}}}, do_compression=True), COLUMNS),
    "v5 cell": (lambda p, s: mat(p, {"c": np.array([2 * s, s, 1], object)}), ROWS | {"variable": "c{2}"}),
    "v5 I and Q": (lambda p, s: mat(p, {"I": s.real.astype("i1"), "Q": s.imag.astype("i1")}), ROWS),
    "v5 two names": (
        lambda p, s: mat(p, {"u": s.real, "w": s.imag}),
        ROWS | {"variable": "u", "imaginary": "w"},
    ),
    "v5 spare axis": (lambda p, s: mat(p, {"s": s[:, None]}), ROWS),
    "v5 one of two": (lambda p, s: mat(p, {"s": np.dstack([2 * s, s])}), ROWS | {"variable": "s[:,:,1]"}),
    "v5 long vector": (lambda p, s: mat(p, {"s": s.ravel()}), FLAT),
    "v7.3": (lambda p, s: save_v73(p, {"s": s.T, "note": "text"}), COLUMNS),
    "v7.3 struct": (lambda p, s: save_v73(p, {"a": {"s": s, "t": 2 * s}}), ROWS | {"variable": "a.s"}),
    "v7.3 cell": (lambda p, s: save_v73(p, {"c": [2 * s, s]}), ROWS | {"variable": "c{2}"}),
    "npy": (npy, ROWS),
    "npy Fortran, big-endian": (lambda p, s: npy(p, s.astype(">c16").T), COLUMNS),
    "npy other sign": (lambda p, s: npy(p, s.conj()), ROWS | {"conjugate": True}),
    "npy backwards": (lambda p, s: npy(p, s[::-1]), ROWS | {"variable": "array[::-1]"}),
    "npy pairs last": (lambda p, s: npy(p, pairs(s, "i1")), ROWS),
    "npy pairs first": (lambda p, s: npy(p, pairs(s.T, "f2", 0)), COLUMNS),
    "npy pairs amid": (lambda p, s: npy(p, pairs(s, "i2", 1)), {"dims": "pulse,iq,frequency"}),
    "npy interleaved": (lambda p, s: npy(p, s.view("f4").T), COLUMNS | {"interleaved": True}),
    "npy compound": (lambda p, s: npy(p, compound(1j * s.conj(), "i2", ("Q", "I"))), ROWS),
    "npz": (lambda p, s: npz(p, s=s, settings={"pickled": 1}), ROWS),
    "npz compressed": (lambda p, s: npz(p, np.savez_compressed, s_re=s.real, s_im=s.imag), ROWS),
    "hdf5": (lambda p, s: save_hdf5(p, {"g/my data": s, "g/t": s}), ROWS | {"variable": "/g/my data"}),
    "hdf5 compound": (lambda p, s: save_hdf5(p, {"s": compound(s.T, ">i2", ("r", "i"))}), COLUMNS),
    "hdf5 pair type": (pair_type, ROWS),
    "netcdf4": (lambda p, s: xr.Dataset({"s": (("pulse", "freq"), s)}).to_netcdf(p, engine="h5netcdf"), {}),
    "netcdf3 packed": (netcdf3, ROWS),
    "zarr 2": (lambda p, s: zarr.create_array(p, data=s.T, chunks=(10, 30), zarr_format=2), COLUMNS),
    "zarr 3": (lambda p, s: zarr.create_array(p, data=s, dimension_names=["pulse", "frequency"]), {}),
    "flat complex": (flat, FLAT | {"dtype": "complex64"}),
    "flat int8": (lambda p, s: flat(p, pairs(s, "i1")), FLAT | {"dtype": "int8"}),
    "flat uint8": (
        lambda p, s: flat(p, pairs(s + 128 + 128j, "u1")),
        FLAT | {"dtype": "uint8", "zero_level": 128},
    ),
    "flat with headers": (
        lambda p, s: flat(p, pairs(s, ">i2"), b"radar" * 1000, b"abc"),
        FLAT | {"dtype": "int16", "byte_order": "big", "header_bytes": 5000, "pulse_header_bytes": 3},
    ),
}


def saved(form, echo, folder):
    save, keys = FORMS[form]
    save(folder / "données 数据.dat", echo["echo"].values)
    return folder / "données 数据.dat", keys | axis_keys(echo)


def assert_same(found, echo):
    assert found["echo"].dtype == np.complex64
    np.testing.assert_array_equal(found["echo"], echo["echo"])
    xr.testing.assert_allclose(found, echo, rtol=1e-12, atol=1e-12)
    assert {key: each for key, each in found.attrs.items() if key != "notes"} == echo.attrs


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(form, echo, tmp_path):
    path, keys = saved(form, echo, tmp_path)
    found = read(path, **keys)
    assert_same(found, echo)
    assert "no effect" not in notes(found)


def test_the_estimates_are_the_same(echo, here):
    def estimates(given, keys):
        tree = sarflow.run("rotating-isar", given, set={"input": keys}, until="estimate", report=False)
        return [tree["estimates"][name].item() for name in ("angular_velocity", "angular_acceleration")]

    expected = estimates(echo, {})
    assert expected == pytest.approx(np.radians([3, 1.5]), rel=0.1)
    for form in ("v4 big-endian", "v7.3", "flat uint8"):
        assert estimates(*saved(form, echo, here)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("form", ["nc", "mat", "xarray", "zarr 2", "zarr 3", "netcdf3"])
@pytest.mark.parametrize("stage", ["echo", "compress"])
def test_a_whole_dataset_needs_no_keys(form, stage, tmp_path):
    whole = in_memory(
        "distributed-sar" if stage == "compress" else "bistatic-ship", {"radar.pulses": 16}, stage
    )
    echo, path = validate_echo(whole[stage]), tmp_path / f"saved.{form}"
    turned = echo.transpose(*list(echo.dims)[::-1])
    if form in ("nc", "mat"):
        sarflow.export(echo, path)
    elif form == "xarray":
        turned.to_netcdf(path, engine="h5netcdf")
    elif form == "netcdf3":
        parts = (("iq", *echo["echo"].dims), pairs(echo["echo"].values, "f4", 0))
        echo.assign(echo=parts).to_netcdf(path, engine="scipy")
    else:
        turned.to_zarr(path, zarr_format=int(form[-1]), consolidated=False)
    found = read(path)
    assert_same(found, echo)
    assert not notes(found)


@pytest.mark.parametrize("chirp", ["up", "down"])
def test_raw_echoes_from_keys_alone(chirp, tmp_path):
    echo = validate_echo(mover_echo({"pulses": 17, "chirp": chirp, "height": 300})[0])
    npy(tmp_path / "raw", echo["echo"].values.T)
    keys = {"dims": "fast_time,pulse", "start_delay": echo["fast_time"].values[0], "sample_rate": "60 MHz"}
    keys |= {"bandwidth": "30 MHz", "pulse_duration": "5 us", "carrier_frequency": "2 GHz", "chirp": chirp}
    keys |= {"prf": 400, "speed": "360 km/h", "height": 300}
    assert_same(read(tmp_path / "raw", **keys, scene_centre=echo.attrs["scene_centre"]), echo)
    guessed = read(tmp_path / "raw", **keys)
    assert guessed.attrs["scene_centre"] == pytest.approx(echo.attrs["scene_centre"], abs=3)
    assert "broadside" in notes(guessed)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("nested", [False, True])
def test_large_matlab_arrays(compressed, nested, tmp_path):
    samples = np.random.default_rng(0).normal(size=(401, 802)).view(complex)
    variables = {"first": samples.real, "s": samples, "fc": 1e9}
    mat(tmp_path / "m", {"a": variables} if nested else variables, do_compression=compressed)
    found = read(tmp_path / "m", dims="range,pulse", bandwidth=1e8)
    np.testing.assert_array_equal(found["echo"], samples.T.astype(np.complex64))


@pytest.mark.parametrize("form", ["v4", "v5", "npy", "npz", "hdf5 compound", "zarr 2", "flat int8", "v7.3"])
def test_a_few_pulses_are_read_without_the_rest(form, tmp_path, monkeypatch):
    monkeypatch.setattr("sarflow.pipeline.readers.binary._CHECKED_BYTES", 0)
    monkeypatch.setattr("sarflow.pipeline.readers.contents._MAPPED_BYTES", 3000)
    samples = (np.arange(2**18) % 101 + 1j).astype(np.complex64).reshape(-1, 64)
    save, keys = FORMS[form]
    if form == "zarr 2":
        zarr.create_array(tmp_path / "f", data=samples.T, chunks=(64, 512), zarr_format=2)
    else:
        save(tmp_path / "f", samples)
    keys = keys | {"start_frequency": 9e9, "frequency_step": -1e6}
    source = EchoSource.of(tmp_path / "f", Recipe.load("spotlight").with_settings({"input": keys}))
    tracemalloc.start()
    with source.open() as echo:
        part = echo["echo"][2000:2008].values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(part, samples[2000:2008, ::-1])
    assert peak < samples.nbytes / 3


def test_full_scale_integers_do_not_overflow(tmp_path):
    npy(tmp_path / "s", np.full((4, 8, 2), -32768, "i2"))
    keys = {"dims": "pulse,range", "carrier_frequency": 1e9, "bandwidth": 1e8}
    assert (read(tmp_path / "s", **keys, conjugate=True)["echo"] == -32768 + 32768j).all()
    npy(tmp_path / "u", np.full((4, 8, 2), [0, 255], "u1"))
    found = read(tmp_path / "u", **keys)
    assert (found["echo"] == -127.5 + 127.5j).all() and "127.5 is taken as zero" in notes(found)


def test_files_that_matlab_wrote_read_as_scipy_reads_them():
    folder = Path(io.matlab.__file__).parent / "tests/data"
    kinds = ("complex", "double", "matrix", "3dmatrix", "multi", "minus", "struct", "structnest", "onechar")
    paths = [path for kind in kinds for path in folder.glob(f"test{kind}_*.mat")]
    if not paths:
        pytest.skip("SciPy is installed without its test files")

    def leaves(name, value):
        if value.dtype.names is None:
            return {name: value}
        return {
            k: v for key in value.dtype.names for k, v in leaves(f"{name}.{key}", value[key].item()).items()
        }

    for path in paths:
        with ExitStack() as closing, warnings.catch_warnings(action="error"):
            arrays = open_file(path, InputOptions(), closing).arrays
            loaded = {name: each for name, each in io.loadmat(path).items() if not name.startswith("__")}
            expected = {k: v for name, each in loaded.items() for k, v in leaves(name, each).items()}
            assert arrays.keys() == expected.keys(), path
            for name, value in expected.items():
                if value.dtype.kind == "U":
                    assert arrays[name].read() == value.item()
                else:
                    np.testing.assert_allclose(arrays[name].read(), value, rtol=1e-6, strict=False)
    with ExitStack() as closing:
        arrays = open_file(folder / "testhdf5_7.4_GLNX86.mat", InputOptions(), closing).arrays
        np.testing.assert_allclose(arrays["testdouble"].read(), [np.arange(9) * np.pi / 4])
