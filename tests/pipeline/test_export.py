import csv
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client
from PIL import Image
from scipy.io import loadmat

import sarflow
from sarflow.pipeline.datasets import write_dataset
from sarflow.stages.labels import label

SMALL = "--set radar.pulses=64 --set radar.swath=20 --set image.size=16"


@pytest.fixture
def tree():
    pixels = (np.arange(12).reshape(3, 4) * (1 - 2j)).astype(np.complex64)
    image = xr.Dataset({"image": (("y", "x"), pixels)}, {"y": [5.0, 6, 7], "x": [0.0, 1, 2, 3]})
    estimates = xr.Dataset(
        {
            "radial_velocity": ("target", [-1.25, np.nan]),
            "still": ("target", [False, True]),
            "flag": ("target", np.array(["", "=船 é"], object)),
            "range_history": (("target", "pulse"), np.ones((2, 5))),
        },
        {"target": [0, 1]},
    )
    parts = {"image": label(image), "estimates": label(estimates)}
    return xr.DataTree.from_dict(
        {name: each.assign_attrs(notes=[name], seed=None) for name, each in parts.items()}
    )


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_netcdf_opens_again(tree, here):
    with xr.open_dataset(sarflow.export(tree, "été.nc"), engine="h5netcdf") as back:
        xr.testing.assert_identical(back["image"], tree["image"]["image"])
        assert back["image"].dtype == np.complex64 and back["x"].attrs["units"] == "m"
        for name, variable in tree["estimates"].data_vars.items():
            np.testing.assert_array_equal(back[name], variable)
        assert back.attrs["estimates_notes"] == '["estimates"]'


def test_matlab_keeps_complex_values_coordinates_and_units(tree, here):
    back = loadmat(sarflow.export(tree, "both.mat"), simplify_cells=True)
    np.testing.assert_array_equal(back["image"], tree["image"]["image"], strict=True)
    assert list(back["y"]) == [5, 6, 7] and back["dims"]["image"] == "y,x"
    assert back["units"]["radial_velocity"] == "m/s" and back["flag"][1] == "=船 é"


def test_a_table_has_a_row_for_each_target_and_text_stays_text(tree, here):
    assert rows(sarflow.export(tree, "targets.csv")) == [
        {"target": "0", "radial_velocity (m/s)": "-1.25", "still": "False", "flag": ""},
        {"target": "1", "radial_velocity (m/s)": "", "still": "True", "flag": "'=船 é"},
    ]


def test_a_table_of_an_image_has_a_row_for_each_pixel(tree, here):
    table = rows(sarflow.export(tree["image"], "pixels.csv"))
    assert table[6] == {"y (m)": "6.0", "x (m)": "2.0", "image_real": "6.0", "image_imag": "-12.0"}


def test_no_targets_give_a_header_and_empty_variables(tree, here):
    nothing = tree["estimates"].to_dataset().isel(target=[])
    assert (
        sarflow.export(nothing, "a.csv").read_text("utf-8-sig") == "target,radial_velocity (m/s),still,flag\n"
    )
    assert loadmat(sarflow.export(nothing, "a.mat"))["radial_velocity"].size == 0
    with xr.open_dataset(sarflow.export(nothing, "a.nc"), engine="h5netcdf") as back:
        assert back["flag"].size == 0


def test_a_picture_has_its_brightest_pixel_at_the_top_right(tree, here):
    image = tree["image"]["image"]
    with Image.open(sarflow.export(image.where(image == image[-1, -1], 0), "a.png")) as picture:
        colours = np.asarray(picture.convert("RGB"), int)
    peak, floor = (
        np.argwhere(abs(colours - each).sum(-1) < 3).mean(0) for each in ([252, 253, 191], [0, 0, 4])
    )
    assert peak[0] < floor[0] and peak[1] > floor[1]


def test_a_failed_export_leaves_the_old_file_and_nothing_else(tree, here, monkeypatch):
    def fill_the_disk(file, *_, **__):
        file.write(b"half")
        raise OSError("no space left")

    (here / "a.mat").write_text("old")
    monkeypatch.setattr("scipy.io.savemat", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        sarflow.export(tree, "a.mat", overwrite=True)
    assert [path.read_text() for path in here.iterdir()] == ["old"]


def test_a_stored_result_is_exported_once(cli, tree, here):
    write_dataset(tree["estimates"].to_dataset(), "estimates.zarr")
    assert cli("export estimates.zarr a.csv --json").json["exports"] == ["a.csv"]
    assert rows(here / "a.csv")[1]["flag"] == "'=船 é"
    assert cli("export estimates.zarr a.csv").refuses("a.csv", "--overwrite")
    for file in ("a.csv --overwrite", "a.nc", "a.mat"):
        assert cli(f"export estimates.zarr {file}").status == 0
    assert cli("export estimates.zarr a.png").refuses("a.png", "no image")
    for path in ("absent.zarr", "a.csv", "."):
        assert cli(f"export {path} b.nc").refuses("no stored result")


@pytest.mark.parametrize(
    ("file", "word"), [("a.tiff", ".mat"), ("absent/a.nc", "no folder"), ("a.csv", "no estimates")]
)
def test_a_run_checks_its_exports_first(cli, here, file, word):
    assert cli(f"run spotlight {SMALL} --export {file}").refuses(file, word)
    assert not list(here.iterdir())


def test_a_run_exports_what_it_stored(cli, no_pictures):
    summary = cli(f"run spotlight {SMALL} --export a.nc --export a.png --json").json
    assert summary["exports"] == ["a.nc", "a.png"]
    with xr.open_dataset("a.nc", engine="h5netcdf") as back:
        xr.testing.assert_identical(back["image"], xr.open_zarr(summary["image"])["image"])
    (Path(summary["image"]) / "image/c/0/0").unlink()
    assert cli("export", summary["image"], "b.nc").refuses("damaged")


def test_a_sweep_is_exported_in_every_format(cli, here):
    with Client(
        processes=False, n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0"
    ) as client:
        settings = {"snr_db": [10, 20], "methods": "paper"}
        result = sarflow.sweep("rotating-isar", 2, set=settings, client=client, report=False)
    for file in ("a.nc", "a.mat", "a.csv", "a.png"):
        assert cli("export", result.attrs["result"], file).status == 0
    rmse = result["angular_velocity_rmse"].values.ravel().tolist()
    with xr.open_dataset("a.nc", engine="h5netcdf") as back:
        assert back["angular_velocity_rmse"].values.ravel().tolist() == rmse and back["method"] == "paper"
    assert loadmat("a.mat")["angular_velocity_rmse"].ravel().tolist() == rmse
    assert [
        float(row["rmse"]) for row in rows(here / "a.csv") if row["quantity"] == "angular_velocity"
    ] == rmse
