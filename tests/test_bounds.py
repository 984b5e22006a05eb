"""Each estimator against its Cramer-Rao bound, in a few seeded trials. test_accuracy.py has the long runs."""

import copy

import pytest
from estimators import STUDIES, Study, run_trials

# A delay that all channels share cannot be measured, and the bound does not know of it.
NO_DELAY = {"scene.channel_delay_rms": 0, "scene.channel_ripple_rms": 0}
IN_CLUTTER = Study("gmti-arrays", {"case": "three", "radar.pulses": 256} | NO_DELAY, 5, {"refined": {}})


@pytest.mark.parametrize("study", [*STUDIES, IN_CLUTTER], ids=lambda study: study.sweep)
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
