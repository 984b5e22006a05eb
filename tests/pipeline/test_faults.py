"""Each fault ends in the right numbers or a clear error, and costs no finished result."""

import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from clusters import Cluster, wait_for
from conftest import Outcome
from faults import Victims

import sarflow
from sarflow.pipeline import upkeep
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.run import Run
from sarflow.pipeline.store import Store

pytestmark = pytest.mark.usefixtures("no_pictures", "mine")
RUN = "run mine.toml --json"
SWEEP = (
    "sweep accelerating-mover --json --trials 4 --batch-size 1 --set methods=mine.py:first_sample "
    + " ".join(
        f"--set {each}"
        for each in ("radar.pulses=16", "radar.domain=frequency", "radar.samples=16", "snr_db=30")
    )
)
RECIPE = """
echo = { stage = "mine.py:ramp" }
double = { stage = "mine.py:double", inputs = ["echo"] }
total = { stage = "mine.py:total", inputs = ["double"] }
"""
STAGES = (Path(__file__).parents[1] / "fault_stages.py").read_text()


@pytest.fixture
def mine(here, monkeypatch):
    """A recipe of three small stages with a known answer."""
    (here / "mine.toml").write_text(RECIPE)
    (here / "mine.py").write_text(f"{STAGES}\nHERE = {str(here)!r}\n")
    monkeypatch.setattr("sarflow.pipeline.report.sweep.sweep_report", lambda *_: "")


@pytest.fixture(scope="module")
def victims():
    yield (started := Victims())
    started.close()


@pytest.fixture
def suffer(victims):
    """Runs one command in a process of its own, which meets a fault."""

    def call(*arguments):
        [end] = victims.run(*arguments)
        outcome = Outcome(end["status"], end["out"], end["err"])
        outcome.changes = int(end["changes"] or 0)
        return outcome

    return call


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.add_worker("--no-nanny")
        yield started


def paths(outcome):
    return {stage["name"]: Path(stage["path"]) for stage in outcome.json["stages"]}


def is_right(outcome, rows=16):
    ramp = np.arange(rows * 512.0).reshape(-1, 512)
    expected = {"echo": ramp, "double": 2 * ramp, "total": 2 * ramp.sum(0)}
    for name, path in paths(outcome).items():
        np.testing.assert_array_equal(xr.open_zarr(path, chunks=None)["echo"], expected[name])
    return True


def errors(outcome):
    values = xr.open_zarr(outcome.json["result"], chunks=None)["radial_velocity_error"].values.ravel()
    assert np.isfinite(values).all()
    return values.tolist()


def finished(store):
    return {path.parent.name.partition("-")[0] for path in Path(store).glob("results/*/manifest.json")}


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def fails(outcome, words):
    """Exit status 1, and one message."""
    assert outcome.status == 1 and outcome.err.count("error:") == 1, outcome.err
    return words in outcome.err and "Traceback" not in outcome.err


def flip(path, at=9):
    content = bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("stride", [5, pytest.param(1, marks=pytest.mark.slow)])
def test_a_run_killed_at_any_write_goes_on(cli, suffer, stride):
    kept_counts = set()
    for point in range(1, suffer(RUN, "whole").changes, stride):
        store = f"store-{point}"
        assert suffer(RUN, store, "kill", point).status == -signal.SIGKILL
        kept = finished(store)
        kept_counts.add(len(kept))
        assert cli("cache verify --store", store).status == 0
        again = cli(RUN, "--store", store)
        assert is_right(again) and set(again.computed) == {"echo", "double", "total"} - kept

        for draft in Path(store).rglob("*.partial"):
            os.utime(draft, (0, 0))
        assert cli("cache prune --store", store).status == 0
        assert not list(Path(store).rglob("*.partial")) and not list(Path(store).glob("leases/*"))
        assert set(Path(store).absolute().glob("results/*/*.zarr")) == set(paths(again).values())
    assert kept_counts == {0, 1, 2, 3}


def test_two_runs_that_commit_at_the_same_moment_agree(victims, here):
    ends = [Outcome(end["status"], end["out"], end["err"]) for end in victims.run(RUN, "s", "meet", 0, 2)]
    assert len(list(here.glob("met-*"))) == 6
    assert all(map(is_right, ends)) and paths(ends[0]) == paths(ends[1])
    assert len(list(here.glob("s/results/*/*"))) == 6  # a manifest and one dataset for each


def test_a_disk_that_fills_at_any_write_of_a_run(cli, suffer):
    endings = set()
    for point in range(0, suffer(RUN, "whole").changes, 11):
        store = f"store-{point}"
        outcome = suffer(RUN, store, "full", point)
        assert is_right(outcome) if outcome.status == 0 else fails(outcome, "the disk is full"), outcome.err
        endings.add(len(kept := finished(store)))
        again = cli(RUN, "--store", store)
        assert is_right(again) and set(again.computed) == {"echo", "double", "total"} - kept
    assert endings >= {0, 1, 2}


def test_a_write_that_is_cut_short_commits_nothing(suffer):
    assert fails(suffer(RUN, "store", "limit", 20_000), "the disk is full")
    assert not list(Path("store").glob("results/*/*"))


@pytest.mark.parametrize(("fault", "words"), [("full", "disk is full"), ("read-only", "read-only")])
def test_a_store_that_takes_nothing_serves_what_it_holds(cli, suffer, fault, words):
    cli(RUN, "--store", "store")
    assert suffer(RUN, "store", fault).json["report"]
    shutil.rmtree("store/reports")
    before = contents("store")
    outcome = suffer(RUN, "store", fault)
    assert is_right(outcome) and outcome.json["report"] is None and words in outcome.err
    outcome = suffer(f"{RUN} --set echo.rows=9", "store", fault)
    assert fails(outcome, words) if fault == "full" else outcome.refuses(words, "--store")
    assert suffer("cache verify", "store", fault).status == 0
    if fault == "read-only":
        assert suffer("cache prune --all", "store", fault).refuses(words)
        assert suffer(RUN, "new", fault).refuses(words)
    assert contents("store") == before


def test_a_sweep_on_a_full_or_read_only_store(cli, suffer, cluster):
    sweep = f"{SWEEP} --scheduler {cluster.address}"
    expected = errors(whole := suffer(sweep, "whole"))
    for fault in ("full", "read-only"):
        outcome = suffer(sweep, "whole", fault)
        assert errors(outcome) == expected and outcome.json["cached"] == 4

    assert fails(suffer(sweep, "store", "full", whole.changes // 2), "the disk is full")
    kept = len(list(Path("store").glob("sweeps/trials-*/*.json")))
    assert kept and suffer(sweep, "store", "read-only").refuses("read-only")  # its result is unfinished
    outcome = suffer(sweep, "store", "limit", 2**19)  # room for all but the report
    assert errors(outcome) == expected and outcome.json["cached"] == kept
    assert outcome.json["report"] is None and "disk is full" in outcome.err


def test_a_worker_lost_in_the_middle_of_a_write(cli, cluster, here, monkeypatch):
    """Once in a block of a large stage, and once in a stage that is written whole."""
    monkeypatch.setattr(Executor, "block_bytes", lambda self: 2**15)
    fatal = "--set double.stage=mine.py:fatal_double --set total.stage=mine.py:fatal_total"

    def replace_the_dead():
        for name in ("double", "total"):
            wait_for((here / f"died-{name}").exists)
            cluster.add_worker("--no-nanny")

    with ThreadPoolExecutor() as pool:
        replacing = pool.submit(replace_the_dead)
        outcome = cli(f"{RUN} {fatal} --set echo.rows=32 --scheduler {cluster.address}")
        replacing.result()
    assert is_right(outcome, 32) and len(list(paths(outcome)["double"].glob("echo/c/0/*"))) == 4
    assert cli("cache verify").status == 0 and not list(here.rglob("*.partial"))


def test_a_sweep_without_workers_says_that_it_waits(cluster, caplog, monkeypatch):
    from sarflow.pipeline.workers import Workers

    monkeypatch.setattr("sarflow.pipeline.workers._LOOK_SECONDS", 0.02)
    with Workers(cluster.client):
        for worker in cluster.started[1:]:
            cluster.remove_worker(worker)
        wait_for(lambda: "Waiting for a worker" in caplog.text)
    caplog.clear()
    settings = {"methods": "mine.py:first_sample", "snr_db": 30, "radar.pulses": 16}
    with ThreadPoolExecutor() as pool:
        sweep = pool.submit(sarflow.sweep, "accelerating-mover", 1, set=settings, client=cluster.client)
        try:
            wait_for(lambda: f"Waiting for a worker to join the cluster at {cluster.address}" in caplog.text)
        finally:
            cluster.add_worker("--no-nanny")
    assert sweep.result()["status"].item() == "ok"


@pytest.mark.parametrize("file", ["echo/c/0", "echo/zarr.json", "zarr.json", "../manifest.json"])
def test_a_flipped_byte_in_any_file_of_a_large_last_result(cli, monkeypatch, file):
    monkeypatch.setattr("sarflow.pipeline.plan._ALWAYS_VERIFIED", 0)
    flip(paths(cli(RUN))["total"] / file, -20)
    assert cli("cache verify").status == 1
    again = cli(RUN)
    assert again.computed == ["total"] and is_right(again)


def test_a_large_damaged_input_is_found_when_it_is_needed(cli, monkeypatch):
    monkeypatch.setattr("sarflow.pipeline.plan._ALWAYS_VERIFIED", 0)
    flip(paths(cli(RUN))["echo"] / "echo/c/0/0")
    again = cli(RUN, "--from", "double")
    assert again.computed == ["echo", "double", "total"] and is_right(again)


def test_a_damaged_part_is_made_again():
    settings = {"total.stage": "mine.py:in_parts"}
    sarflow.run("mine.toml", set=settings)
    flip(next(Path("sarflow-store").glob("results/total.half-*/*/echo/c/0/0")))
    tree = sarflow.run("mine.toml", set=settings)
    np.testing.assert_array_equal(tree["total.half"]["echo"], tree["echo"]["echo"])


@pytest.mark.parametrize("harm", ["unlink()", "write_bytes(chunk.read_bytes()[::-1])"])
def test_an_input_harmed_while_a_stage_reads_it(cli, here, harm, monkeypatch):
    monkeypatch.setattr("sarflow.pipeline.small_datasets.read", lambda *_: None)  # lazily, as a large one is
    (here / "meddling").write_text(
        f"[chunk] = pathlib.Path().glob('*/results/double-*/*/*/c/0/0')\nchunk.{harm}"
    )
    command = f"{RUN} --set total.stage=mine.py:meddled"
    assert fails(cli(command), "damaged during the run")
    (here / "meddling").write_text("")
    again = cli(command)
    assert again.computed == ["double", "total"] and is_right(again)


def test_a_result_that_loses_a_chunk_before_its_commit_is_refused(cli, monkeypatch):
    commit = Store.commit

    def robbed(store, name, url, *rest, **named):
        Path(url, "echo/c/0/0").unlink()
        return commit(store, name, url, *rest, **named)

    monkeypatch.setattr(Store, "commit", robbed)
    assert fails(cli(RUN), "echo/c/0/0 vanished") and not finished("sarflow-store")


def test_a_sweeps_damaged_result_and_lost_batch(cli, cluster, here):
    sweep = f"{SWEEP} --scheduler {cluster.address}"
    expected = errors(first := cli(sweep))
    flip(next(Path(first.json["result"]).glob("radial_velocity_error/c/0/0/*")))
    flip(next(here.glob("sarflow-store/sweeps/trials-*/1-*.json")), -20)
    next(here.glob("sarflow-store/sweeps/trials-*/2-*.json")).unlink()
    assert len(json.loads(cli("cache verify --json").out)["damaged"]) == 2
    assert [each["reason"] for each in cli("cache prune --json").json["removed"]] == ["damaged"] * 2
    again = cli(sweep)
    assert again.json["computed"] == 2 and errors(again) == expected


def test_a_newer_result_in_a_store_without_its_marker_is_left_alone(cli):
    name, store = paths(cli(RUN))["total"].parent.name, Store()
    store.write_json("results", name, "manifest.json", content={"format": 2, "layout": "unknown"})
    Path(store.url("sarflow-store.json")).unlink()
    before = contents(store.url("results", name))
    for command in (RUN, "cache list", "cache verify", "cache prune --all"):
        assert cli(command).refuses("format version 2", "Upgrade")
    assert contents(store.url("results", name)) == before


def test_pruning_all_at_each_step_of_a_run_takes_only_what_is_not_the_runs(cli, monkeypatch):
    other, removed = paths(cli(RUN, "--set", "echo.rows=9")), []
    cli(RUN, "--until", "echo")

    def after_a_prune(method):
        def call(*given, **named):
            removed.extend(upkeep.prune(Store(), older_than=0))
            return method(*given, **named)

        return call

    monkeypatch.setattr(Store, "commit", after_a_prune(Store.commit))
    monkeypatch.setattr(Run, "summary", after_a_prune(Run.summary))  # as the results are shown
    outcome = cli(RUN)
    assert outcome.computed == ["double", "total"] and is_right(outcome)
    assert Path(outcome.json["report"]).exists()
    gone = {Path(Store().url(each.path)) for each in removed if each.path.startswith("results")}
    assert gone == set(other.values())


def test_a_run_that_starts_during_a_prune_keeps_what_it_saw(cli, monkeypatch):
    first, store = cli(RUN), Store()
    planned, remove = Run.plan("mine.toml", None, {}, None), store.fs.rm_file
    held = planned.held()

    def start_the_run_first(path):
        monkeypatch.setattr(store.fs, "rm_file", remove)
        held.__enter__()
        planned.look_up()
        remove(path)

    monkeypatch.setattr(store.fs, "rm_file", start_the_run_first)
    upkeep.prune(store, older_than=0)
    held.__exit__(None, None, None)
    assert all(node.entry for node in planned.nodes.values())
    assert is_right(first) and cli(RUN).computed == []


def test_pruning_follows_no_link_and_spares_lookalikes(cli, here):
    result, store = paths(cli(RUN))["total"], here / "sarflow-store"
    shutil.copytree(result, here / "precious")
    links = {
        result / "linked": "precious/echo",
        result / "echo/c/7": "precious/echo/c",
        result.with_name("0123456789ab.zarr"): "precious",
        store / f"results/mine-{'0' * 20}": "precious",
        store / f"sweeps/mine-{'0' * 20}.zarr": "precious",
    }
    (store / "sweeps/trials-mine").mkdir(parents=True)
    for link, target in links.items():
        link.symlink_to(here / target)
    strangers = ["mine.partial", "leases/mine.json", "sweeps/trials-mine/0-0123456789ab.json"]
    for name in strangers:
        (store / name).write_text("{}")
        os.utime(store / name, (0, 0))
    before = contents("precious")
    assert cli("cache prune --all").status == 0 and not finished(store)
    assert contents("precious") == before and all((store / name).exists() for name in strangers)


def test_a_cached_run_reads_no_large_echo_and_starts_no_cluster(cli, here):
    cli(RUN)
    script = (
        "import atexit, sys\n"
        "import sarflow.pipeline.cli, sarflow.pipeline.plan\n"
        "sarflow.pipeline.plan._ALWAYS_VERIFIED = 0\n"
        "sys.addaudithook(lambda event, given: event == 'open' and '/c/' in str(given[0]) and print(given[0]))\n"
        "atexit.register(lambda: print('distributed' in sys.modules))\n"
        "sarflow.pipeline.cli.main()\n"
    )
    command = [sys.executable, "-c", script, "run", "mine.toml", "--workers", "2"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    read = {line.partition("/results/")[2].partition("-")[0] for line in lines if "/c/" in line}
    assert read == {"total"} and lines[-1] == "False"


def test_a_stage_that_cannot_fit_says_so_before_it_starts(cli, here, monkeypatch):
    (here / "limit").write_text("150000\n")
    monkeypatch.setattr("sarflow.pipeline.memory._limit_files", lambda: [here / "limit"])
    (here / "meddling").write_text("raise AssertionError('it started')")
    (here / "mine.py").write_text((here / "mine.py").read_text().replace("lazy=True", ""))
    assert cli(RUN, "--set", "total.stage=mine.py:meddled").refuses("'total'", "whole", "146.48 kiB")
    assert finished("sarflow-store") == {"echo", "double"}  # what can go in blocks does
