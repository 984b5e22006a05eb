import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sarflow
from sarflow.pipeline.datasets import open_dataset, tile_shape, write_dataset
from sarflow.pipeline.executor import Executor

pytestmark = pytest.mark.usefixtures("no_pictures")
RUN = "run spotlight --json --set radar.pulses=64 --set radar.swath=20"


def chunk_of(summary, stage, variable):
    [path] = [each["path"] for each in summary["stages"] if each["name"] == stage]
    return Path(path, variable, "c/0/0")


def test_a_dataset_comes_back_as_it_went_in(tmp_path):
    dataset = xr.Dataset(
        {
            "echo": (("a", "b"), np.array([[0, 1j], [np.nan, 2]], np.complex64)),
            "flag": ("a", ["", "\N{CJK UNIFIED IDEOGRAPH-96F7}"]),
            "still": ("a", [True, False]),
            "none": ("target", np.empty(0, object)),
            "count": 3,
        },
        attrs={"centre": [1.0, 2.0]},
    )
    write_dataset(dataset, str(tmp_path / "a.zarr"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read = xr.open_zarr(tmp_path / "a.zarr").load()
    xr.testing.assert_identical(read.drop_vars(["flag", "none"]), dataset.drop_vars(["flag", "none"]))
    assert read["flag"].values.tolist() == dataset["flag"].values.tolist() and read.sizes["target"] == 0


def test_a_lost_chunk_reads_as_nan(tmp_path):
    write_dataset(xr.Dataset({"echo": ("a", np.zeros(3, np.complex64))}), str(tmp_path / "a.zarr"))
    (tmp_path / "a.zarr/echo/c/0").unlink()
    assert np.isnan(open_dataset(str(tmp_path / "a.zarr"))["echo"].values).all()


def test_tiles_bound_a_strip_either_way():
    rows, columns = tile_shape((32768, 16384), 8, 2**26)
    assert rows * 16384 * 8 <= 2**26 and columns * 32768 * 8 <= 2**26


def test_blocks_give_what_the_whole_does(here, monkeypatch):
    settings = {"radar.pulses": 333, "radar.antenna_length": 1.0, "scene.snr_db": 30}
    whole = sarflow.run("accelerating-mover", set=settings, until="compress", store="whole")
    monkeypatch.setattr(Executor, "block_bytes", lambda self: 2**17)
    cut = sarflow.run("accelerating-mover", set=settings, until="compress", store="cut")
    assert len(cut["compress"]["echo"].chunks[0]) > 5
    for name in ("echo", "compress"):
        xr.testing.assert_allclose(cut[name].to_dataset(), whole[name].to_dataset(), atol=1e-5)
        assert cut[name].attrs.keys() == whole[name].attrs.keys()


@pytest.mark.parametrize("harm", ["flip", "delete", "truncate"])
def test_damage_is_found_and_mended(cli, harm):
    first = cli(RUN).json
    expected = xr.open_zarr(first["image"])["image"].values
    chunk = chunk_of(first, "image", "image")
    content = bytearray(chunk.read_bytes())
    content[9] ^= 1
    chunk.unlink() if harm == "delete" else chunk.write_bytes(content if harm == "flip" else content[:50])
    assert cli("cache verify").status == 1
    second = cli(RUN)
    assert second.computed == ["image"]
    np.testing.assert_array_equal(xr.open_zarr(second.json["image"])["image"], expected)
    assert cli("cache verify").status == 0


def test_prune_spares_finished_results_and_strangers(cli, here):
    summary = cli(RUN).json
    folder = Path(summary["image"]).parent
    (folder / "0123456789ab.partial/image").mkdir(parents=True)
    (folder / "0123456789ab.partial/image/zarr.json").write_text("{}")
    strangers = [
        folder / "notes.txt",
        Path(summary["image"], "mine.txt"),
        here / "sarflow-store/reports/mine.html",
    ]
    for path in strangers:
        path.write_text("mine")
    assert [each["reason"] for each in cli("cache prune --json").json["removed"]] == ["left over"]
    assert cli("cache prune --older-than 1d --json").json["removed"] == []
    assert cli("cache prune --all --dry-run --json").json["bytes"] > 0
    assert cli(RUN).computed == []
    cli("cache prune --all")
    assert cli("cache list --json").json["results"] == []
    left = {path for path in (here / "sarflow-store").rglob("*") if path.is_file()}
    assert left == {*strangers, here / "sarflow-store/sarflow-store.json"}


def test_a_folder_that_is_no_store_is_not_pruned(cli, here):
    (here / "thesis.tex").write_text("")
    assert cli("cache prune --all --store .").refuses("not a sarflow store")


def test_a_newer_format_is_refused(cli, here):
    (here / "sarflow-store").mkdir()
    (here / "sarflow-store/sarflow-store.json").write_text('{"format": 2}')
    assert cli(RUN).refuses("format version 2", "Upgrade")
    assert cli("cache prune --all").refuses("format version 2")
