"""Print every benchmark's ratios: python tests/benchmarks/run.py [NAME]...

Run it on an idle machine. Measured data are found through SARFLOW_DATA.
"""

import importlib
import os
import sys
from pathlib import Path

from sarflow.pipeline.cluster import WORKER_ENVIRONMENT

HERE = Path(__file__).parent


def main(wanted):
    # Both sides of every ratio get a worker's threads and heap, which are fixed when a process starts.
    settings = {key: str(value) for key, value in WORKER_ENVIRONMENT.items()}
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each worker would compile every import again
    if not settings.items() <= os.environ.items():
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | settings)
    sys.path.append(str(HERE.parent))
    modules = [importlib.import_module(path.stem) for path in sorted(HERE.glob("bench_*.py"))]
    benchmarks = {each.__name__: each for module in modules for each in module.BENCHMARKS}
    if unknown := set(wanted) - set(benchmarks):
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from: {', '.join(benchmarks)}")
    print("| Work | Against | Ratio | Wanted | Measured |\n|---|---|---|---|---|")
    for name in wanted or benchmarks:
        for ratio in benchmarks[name]():
            target = "" if ratio.target is None else f"{'<=' if ratio.at_most else '>='} {ratio.target:g}"
            missed = "" if ratio.holds else ", MISSED"
            print(
                f"| {ratio.work} | {ratio.against} | {ratio.value:.3g} | {target}{missed} | {ratio.detail} |",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
