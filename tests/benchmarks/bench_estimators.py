"""From the echo to the estimates: `refined` against the paper's chain, and against one range compression.

Both methods see the same echoes, and every output of both is checked against the truth.
"""

import numpy as np
from estimators import STUDIES, run_trials
from harness import Ratio, seconds
from scenes import in_memory

from sarflow.stages.prepare.compress import compress

RAW_ECHOES = {
    "distributed-sar": {"radar.domain": "fast_time", "radar.samples": "auto"}
}  # its sweep has fewer samples


def estimators():
    for study in STUDIES:
        planned = study.planned(["refined", "paper"], **RAW_ECHOES.get(study.sweep, {}))
        run_trials(planned, 1)  # compiles
        records = run_trials(planned, study.trials)
        for method, each in records.items():
            study.check(method, each)
        refined, paper = (np.median([record["seconds"] for record in each]) for each in records.values())
        echo = in_memory(planned.file.recipe, planned.cells[0].cases[0].settings, "echo")["echo"]
        floor = np.median([seconds(lambda echo=echo: compress(echo)) for _ in range(study.trials)])
        work = f"`{study.sweep}`, `refined`, on {' x '.join(map(str, echo['echo'].shape))} samples"
        for against, theirs in (("the time of `paper`", paper), ("one range compression", floor)):
            yield Ratio(
                work, against, refined / theirs, None, f"{1e3 * refined:.3g} ms, {1e3 * theirs:.3g} ms"
            )


BENCHMARKS = [estimators]
