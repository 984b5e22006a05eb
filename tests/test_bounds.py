"""Each estimator against its Cramer-Rao bound, in a few seeded trials. test_accuracy.py has the long runs."""

import copy

import pytest
from estimators import STUDIES, run_trials


@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.sweep)
def test_every_output_is_as_near_its_bound_as_it_should_be(study):
    for method, records in run_trials(study.planned(), study.trials).items():
        study.check(method, records)


def test_the_check_fails_for_any_one_output_that_is_off():
    [study] = [each for each in STUDIES if each.sweep == "bistatic-ship"]
    records = run_trials(study.planned(["refined"]), study.trials)["refined"]
    for name in ("slant_range", "along_track_velocity", "doppler_rate"):
        spoilt = copy.deepcopy(records)
        for record in spoilt:
            record["values"][f"{name}_error"][0] += 2 * record["values"][f"{name}_bound"][0]
        with pytest.raises(AssertionError, match=name):
            study.check("refined", spoilt)
