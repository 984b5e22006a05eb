import os
import warnings
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem
from fsspec.utils import infer_storage_options

import sarflow
from sarflow.pipeline.datasets import open_dataset, tile_shape, write_dataset
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.leases import lease
from sarflow.pipeline.store import Store
from sarflow.pipeline.upkeep import prune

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


class Hosted(MemoryFileSystem):
    """Like HDFS or WebHDFS, it takes the host from the URL, and leaves it out of its paths."""

    protocol = "hosted"

    def __init__(self, host=None, port=None, **options):
        assert (host, port) == ("127.0.0.1", 9)
        super().__init__(**options)

    @classmethod
    def _strip_protocol(cls, path):
        return infer_storage_options(path)["path"].rstrip("/")

    @staticmethod
    def _get_kwargs_from_urls(path):
        return {key: value for key, value in infer_storage_options(path).items() if key in ("host", "port")}


def test_a_url_keeps_its_host(cli, here):
    fsspec.register_implementation("hosted", Hosted, clobber=True)
    store = f"hosted://127.0.0.1:9/{here.name}"
    summary = cli(RUN, "--store", f"{store}/").json
    assert summary["image"].startswith(f"{store}/results/")
    assert cli("inspect", summary["image"]).status == cli("cache verify --store", store).status == 0
    assert cli(RUN, "--store", store).computed == []


def test_calls_that_nfs_repeats_cost_no_result(cli, monkeypatch):
    """The first call succeeds and its answer is lost, so the caller hears the second fail."""

    def repeated(call):
        def twice(source, target):
            call(source, target)
            if str(source).endswith(".partial") and len(Path(source).stem) == 12:  # not Zarr's own
                call(source, target)

        return twice

    for name in ("link", "rename", "replace"):
        monkeypatch.setattr(os, name, repeated(getattr(os, name)))
    assert np.isfinite(xr.open_zarr(cli(RUN).json["image"])["image"]).all()
    assert cli("cache verify").status == 0 and cli(RUN).computed == []


NO_PROCESS = 2**22 + 1  # above Linux's highest id


@pytest.mark.parametrize(
    ("changes", "holds"),
    [
        ({"renewed": 0}, True),
        ({"process": NO_PROCESS}, False),
        ({"renewed": 0, "started": 1}, False),
        ({"process": NO_PROCESS, "process_table": "another"}, True),
        ({"renewed": 0, "process_table": "another"}, False),
    ],
    ids=["suspended", "killed", "id reused", "live in another container", "ended in another container"],
)
def test_a_lease_trusts_no_bare_process_id(tmp_path, changes, holds):
    store = Store(tmp_path)
    key = "0" * 20
    store.write("results", f"echo-{key}", "0123456789ab.partial", "zarr.json", content=b"{}")
    with lease(store, [key]):
        [name] = store.names("leases")
        store.write_json("leases", name, content=store.read_json("leases", name) | changes)
        assert (prune(store) == []) == holds
