"""Coverage-guided fuzzing of one parser, inside caps on memory and time. It needs `pip install atheris`.

    python tests/fuzz/run.py text 600 FOLDER

FOLDER keeps the corpus from run to run, and any input that fails. The parsers are in `tests/fuzz_targets.py`.
"""

import argparse
import itertools
import resource
import sys
import tempfile
import time
from pathlib import Path

import atheris

MEMORY_MB = 1024  # of the whole process
SECONDS_FOR_ONE = 10  # of wall time, on a machine that may be busy
LONGEST_INPUT = 4096


def main():
    sys.path.insert(0, str(Path(__file__).parent.parent))
    # Only the readers guide the search: NumPy's and xarray's own Python would slow it many times over.
    import xarray  # noqa: F401

    import sarflow.catalogs.recipe
    import sarflow.stages.kernels.fmcw  # noqa: F401  (numba cannot compile instrumented code)

    with atheris.instrument_imports(include=["sarflow.pipeline.readers"]):
        from fuzz_targets import TARGETS, check, matlab

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parser", choices=TARGETS)
    parser.add_argument("seconds", type=int, help="of wall time")
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    target = TARGETS[arguments.parser]
    corpus = arguments.folder / arguments.parser
    corpus.mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(target.seeds()):
        (corpus / f"seed-{index}").write_bytes(seed)
    words = corpus.with_suffix(".dict")
    words.write_text(
        "".join('"\\x' + word.encode().hex(" ").replace(" ", "\\x") + '"\n' for word in target.words or "0")
    )
    matlab._PIECE = 512  # so that small inputs reach the code for large arrays
    path = Path(tempfile.mkdtemp(dir=arguments.folder)) / "input"
    # Compiling a kernel must not count as a slow input. Each length picks other keys.
    for seed, padding in itertools.product(target.seeds(), range(1 + len(target.other_keys))):
        check(target, seed + bytes(padding), path)
    # An allocation that is never touched would pass libFuzzer's cap on resident memory.
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + MEMORY_MB * 2**20,) * 2)
    counts = {"tried": 0, "read": 0, "reported": time.monotonic()}

    def one(content):
        counts["tried"] += 1
        counts["read"] += check(target, content, path)
        if time.monotonic() - counts["reported"] > 5:  # libFuzzer leaves without returning
            counts["reported"] = time.monotonic()
            print(
                f"{counts['tried']} tried, {counts['read']} read, {time.process_time():.0f} s of CPU",
                flush=True,
            )

    options = {
        "max_total_time": arguments.seconds,
        "rss_limit_mb": MEMORY_MB,
        "timeout": SECONDS_FOR_ONE,
        "max_len": LONGEST_INPUT,
        "dict": words,
        "artifact_prefix": f"{corpus}-",
        "print_final_stats": 1,
    }
    atheris.Setup([sys.argv[0], str(corpus), *(f"-{name}={value}" for name, value in options.items())], one)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
