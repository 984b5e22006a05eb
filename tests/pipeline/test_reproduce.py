import csv
import json
import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client

from sarflow.catalogs.paper import Claim, Paper, find_papers
from sarflow.pipeline.reproduce.experiments import Runs
from sarflow.pipeline.reproduce.measures import Reading, measure
from sarflow.pipeline.reproduce.run import Study
from sarflow.pipeline.reproduce.verdicts import Row, findings, judge

PAPER = """
title = "A <b>small</b> paper"
authors = ["A. Author"]
year = 2020

[experiments.one]
title = "One target"
run = "rotating-isar"
methods = ["paper"]
set.scene.snr_db = 20

[experiments.many]
title = "Many targets"
sweep = "rotating-isar"
methods = ["paper"]
quick_trials = 3
quick.snr_db = [10]

[[claims]]
text = "=the rate"
source = "Table 1"
value = 3.0
units = "deg/s"
rule = "near"
tolerance = 0.6
basis = "A fifth."
experiment = "one"
variable = "estimate.angular_velocity"

[[claims]]
text = "On the bound"
source = "Fig. 1"
rule = "on bound"
basis = "Efficient."
experiment = "many"
variable = "acceleration_ratio_rmse"
bound = "acceleration_ratio_bound"
at = { snr_db = 10 }

[[claims]]
text = "Measured"
source = "Fig. 2"
rule = "not checkable"
basis = "The data are not public."

[[figures]]
caption = "The search."
draw = "curve"
experiments = ["one"]
variables = { "estimate.rate_curve" = "" }

[[figures]]
caption = "The errors."
draw = "rmse"
experiments = ["many"]
"""


@pytest.fixture(scope="module")
def scheduler():
    """A cluster in this process, which needs no second import of the libraries."""
    with Client(
        processes=False,
        n_workers=1,
        threads_per_worker=1,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        set_as_default=False,
    ) as client:
        yield client.scheduler.address


def claim(**keys):
    return Claim(text="", source="", basis="", experiment="one", variable="x", **keys)


@pytest.mark.parametrize("path", find_papers(None), ids=lambda path: path.stem)
def test_each_built_in_paper_plans_and_reads_only_stages_that_run(path, here):
    study = Study.plan(path, False, None, None)
    for each in study.paper.claims:
        if isinstance(results := study.experiments.get(each.experiment), Runs):
            assert all(each.variable.partition(".")[0] in results.runs[name].nodes for name in each.methods)


def test_a_recipe_leads_to_its_paper(cli):
    assert len(find_papers(None)) == 5
    assert [path.stem for path in find_papers("tetrahedron")] == ["rotating-isar"]
    assert Paper.load(*find_papers("multi-mover")).credit.endswith("(2016), doi:10.11999/JEIT150679")
    cli("reproduce spotlight").refuses("belongs to no paper", "bistatic-ship")
    cli("reproduce rotating-isr").refuses("Did you mean 'rotating-isar'")
    cli("reproduce --trials 0").refuses("--trials")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("tolerance", "tolerence", ["claims.0.tolerence", "Did you mean 'tolerance'"]),
        ("value = 3.0", "", ["claims.0", "'value'"]),
        ('rule = "near"', 'rule = "as close"', ["claims.0", "'truth'"]),
        ('rule = "near"', 'rule = "rising"', ["claims.0", "each of 'methods'"]),
        ('bound = "acceleration_ratio_bound"', "", ["claims.1", "'bound'"]),
        ('experiment = "one"', 'experiment = "ome"', ["claims.0", "no experiment 'ome'"]),
        ('experiment = "one"', 'experiment = "one"\nmethods = ["frft"]', ["no method 'frft'"]),
        ('run = "rotating-isar"', "", ["experiments.one", "'run' and 'sweep'"]),
        ('experiments = ["many"]', 'experiments = ["one"]', ["figures.1", "cannot show 'one'"]),
        ("scene.snr_db", "scene.snr", ["experiments.one", "scene.snr"]),
        ("estimate.angular", "estimat.angular", ["no stage 'estimat'"]),
        ("year = 2020", 'year = 2020\ndoi = "unknown"', ["doi"]),
    ],
)
def test_a_faulty_paper_is_refused_before_anything_runs(cli, old, new, words):
    Path("paper.toml").write_text(PAPER.replace(old, new))
    cli("reproduce paper.toml").refuses("paper.toml", *words)
    assert not Path("sarflow-store").exists()


@pytest.mark.parametrize(
    ("keys", "inside", "outside"),
    [
        ({"rule": "near", "value": 5, "tolerance": 1}, [4.01, 5.99], [3.99, 6.01]),
        ({"rule": "at most", "value": 5, "tolerance": 1}, [-9, 5.99], [6.01]),
        ({"rule": "as close", "value": 11, "truth": 10}, [9.01, 10.99], [8.99, 11.01]),
        ({"rule": "on bound", "bound": "b", "tolerance": 0.5}, [1, 2.99], [3.01]),
    ],
)
def test_verdicts_on_both_sides_of_the_limit(keys, inside, outside):
    for value in (*inside, *outside, math.nan):
        verdict, _ = judge(claim(**keys), [Reading(value)], 2.0)
        assert verdict == ("reproduced" if value in inside else "not reproduced")


@pytest.mark.parametrize(
    ("ours", "error", "verdict"),
    [
        (5.2, 0.1, "reproduced"),
        (5.2, 0.2, "inconclusive"),
        (6, 9, "inconclusive"),
        (6, 0.2, "not reproduced"),
    ],
)
def test_our_own_scatter_never_passes_a_claim(ours, error, verdict):
    assert judge(claim(rule="near", value=5, tolerance=0.5), [Reading(ours, error)])[0] == verdict


@pytest.mark.parametrize(
    ("ours", "error", "verdict"),
    [(3.1, 0.1, "ours is better"), (3.1, 2, "inconclusive"), (6, 0, "reproduced"), (-1, 0, "not reproduced")],
)
def test_ours_need_not_repeat_a_papers_error(ours, error, verdict):
    assert judge(claim(rule="near", value=6, truth=3, tolerance=0.05), [Reading(ours, error)])[0] == verdict


def test_an_order_must_hold_throughout_and_by_its_margin():
    def verdict(rule, *values, error=0, **keys):
        readings = [Reading(each, error) for each in values]
        return judge(claim(rule=rule, methods=["a", "b", "c"], **keys), readings)

    assert verdict("rising", 1, 2, 3)[0] == verdict("falling", 3, 2, 1)[0] == "reproduced"
    assert (
        verdict("rising", 13, 13.439, 13.44)[0] == verdict("rising", 13, 13.44, 13.439)[0] == "inconclusive"
    )
    assert (
        verdict("rising", 1, 2, 3, margin=1.1)[0]
        == verdict("rising", 1, 2, 3, error=0.4)[0]
        == "inconclusive"
    )
    assert (
        verdict("rising", 3, 2, 1, margin=1.1)[0] == verdict("rising", 1, 2, math.nan)[0] == "not reproduced"
    )
    assert verdict("rising", 1, 3, 2)[1] == "Ours: a 1 < c 2 < b 3. The published order is a < b < c."


def test_a_finding_counts_once_with_its_weakest_verdict():
    cases = [("a", "reproduced"), ("a", "not reproduced"), ("b", "inconclusive"), ("b", "ours is better")]
    rows = [Row(claim(rule="not checkable", finding=name), verdict, "") for name, verdict in cases]
    assert findings(rows) == {"a": "not reproduced", "b": "inconclusive"}


def test_measures_of_known_values():
    class Given:
        def __init__(self, **arrays):
            self.read = lambda method, *_: xr.DataArray(arrays[method])

    def reading(name, given, **keys):
        return measure(claim(rule="near", value=0, measure=name, **keys), given, "paper")

    errors = Given(paper=[-3.0, 1, 1, 5], other=[1.5] * 4)
    assert reading("largest", errors).value == 5 and reading("median size", errors).value == 2
    assert reading("mean", errors, truth=10) == pytest.approx((11, math.sqrt(8 / 3)))
    assert reading("excess", errors, methods=["paper", "other"]).value == pytest.approx(6.02, abs=0.01)
    image = np.zeros((60, 60))
    image[[5, 5, 35, 15], [5, 45, 5, 18]] = 1  # a triangle of 30, 40 and 50, and its apex
    assert reading("side error", Given(paper=image), truth=30).value == 20


def test_a_paper_end_to_end_and_then_from_the_cache(cli, scheduler):
    Path("paper.toml").write_text(PAPER)
    first = cli("reproduce paper.toml --quick --json --scheduler", scheduler).json
    assert [each["verdict"] for each in first["claims"]] == ["reproduced", "not reproduced", "not checkable"]
    rate = xr.open_zarr(first["experiments"]["paper.one"]["result"]["paper"]["estimate"])["angular_velocity"]
    assert first["claims"][0]["ours"] == pytest.approx(np.degrees(rate.values[0]))
    assert first["claims"][1]["trials"] == 3 and first["computed"] > 3 and not first["cached"]
    page = Path(first["report"]).read_text()
    assert page.count("<img") == 2 and "3 trials" in page and "<b>small" not in page
    with Path(first["csv"]).open(encoding="utf-8-sig") as file:
        assert [row["claim"] for row in csv.DictReader(file)] == ["'=the rate", "On the bound", "Measured"]

    second = cli("reproduce paper.toml --quick --json").json
    assert (second["computed"], second["cached"]) == (0, first["computed"])
    assert (second["claims"], second["report"]) == (first["claims"], first["report"])
    more = cli("reproduce paper.toml --quick --trials 4 --scheduler", scheduler)
    assert "1 computed" in more.out and "4 trials" in more.out and "not reproduced" in more.out


@pytest.mark.parametrize(
    ("after", "verdicts"),
    [
        ("set.scene.snr_db = 20", ["not checkable", "not reproduced"]),
        ("quick_trials = 3", ["reproduced", "not checkable"]),
    ],
)
def test_a_failed_experiment_marks_only_its_own_claims(cli, scheduler, after, verdicts):
    Path("paper.toml").write_text(PAPER.replace(after, f"{after}\nset.estimate.acceleration_ratio = -5"))
    outcome = cli("reproduce paper.toml --quick --json --scheduler", scheduler)
    result = json.loads(outcome.out)
    assert outcome.status == 1 and result["failed"] == 1
    assert [each["verdict"] for each in result["claims"][:2]] == verdicts
    assert "would stop turning" in result["claims"][verdicts.index("not checkable")]["reason"]
    page = Path(result["report"]).read_text()
    assert page.count("<img") == 1 and "Not drawn" in page


QUICK_VERDICTS = tomllib.loads(Path(__file__).with_name("quick_verdicts.toml").read_text("utf-8"))


@pytest.mark.parametrize("path", find_papers(None), ids=lambda path: path.stem)
def test_every_finding_is_pinned_and_every_order_has_its_margin(path):
    claims = Paper.load(path).claims
    assert {each.finding or each.text for each in claims} == QUICK_VERDICTS[path.stem].keys()
    assert all(each.margin for each in claims if each.rule in ("rising", "falling"))


@pytest.mark.slow
@pytest.mark.parametrize("paper", [path.stem for path in find_papers(None)])
def test_the_verdicts_of_the_quick_run(cli, scheduler, paper):
    found = cli(f"reproduce {paper} --quick --json --scheduler", scheduler).json["findings"]
    assert found == {paper: QUICK_VERDICTS[paper]}
