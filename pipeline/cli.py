"""The command line. It imports no numerical library until a command needs one."""

import atexit
import gc
import json
import os
import sys
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from importlib import import_module
from typing import Annotated, Any

import typer

import sarflow
from sarflow.stages.errors import InputError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
cache_app = typer.Typer(
    no_args_is_help=True, help="List, verify or prune the stored results.", rich_markup_mode=None
)
app.add_typer(cache_app, name="cache")


def _option(name: str, text: str, metavar: str | None = None, **more: Any) -> Any:
    return typer.Option(name, help=text, metavar=metavar, show_default=False, **more)


Settings = Annotated[list[str] | None, _option("--set", "Change one key; may be repeated.", "KEY=VALUE")]
StoreOption = Annotated[
    str | None,
    _option("--store", "Where results are kept; by default $SARFLOW_STORE or ./sarflow-store.", "DIR_OR_URL"),
]
Scheduler = Annotated[str | None, _option("--scheduler", "Compute on this running Dask cluster.", "ADDRESS")]
Workers = Annotated[int | None, _option("--workers", "Start a local cluster of this many workers.", "N")]
MemoryLimit = Annotated[str | None, _option("--memory-limit", "Memory of each local worker, as 4GB.", "SIZE")]
Overwrite = Annotated[bool, _option("--overwrite", "Replace an exported file that exists.")]
Json = Annotated[
    bool, _option("--json", "Print one JSON object on standard output, and all else on standard error.")
]


def _call(command: str, as_json: bool, **arguments: Any) -> None:
    """Run `commands.<module>:<function>`. It prints for people, and returns the same as plain data."""
    module, _, name = command.partition(":")
    function: Callable[..., dict[str, Any]] = getattr(
        import_module(f"sarflow.pipeline.commands.{module}"), name
    )
    with redirect_stdout(sys.stderr if as_json else sys.stdout):
        result = function(**arguments)
    status = result.pop("exit_status", 0)
    if as_json:
        print(json.dumps(result, indent=1))
    raise typer.Exit(status)


def _last_of_each(settings: list[str]) -> list[str]:
    """Of a key that is set twice, the later value holds, and the user is told."""
    last: dict[str, str] = {}
    for setting in settings:
        key = setting.partition("=")[0].strip()
        if last.pop(key, setting) != setting:
            print(f"Note: {key!r} is set more than once. The last value holds.", file=sys.stderr)
        last[key] = setting
    return list(last.values())


def _count(text: str) -> int:
    """A whole number, which may be written as 1e3."""
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise typer.BadParameter(f"{text!r} is not a whole number.")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"sarflow {sarflow.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Estimate motion from SAR and ISAR echoes, and form focused images. Try: sarflow run accelerating-mover"""


@app.command("list")
def list_catalog(as_json: Json = False) -> None:
    """List the recipes, sweeps and stages."""
    _call("catalog:list_catalog", as_json)


@app.command()
def show(
    name: Annotated[str, typer.Argument(metavar="NAME")],
    sweep: Annotated[bool, _option("--sweep", "Print the sweep of this name, not the recipe.")] = False,
    as_json: Json = False,
) -> None:
    """Print a recipe or a sweep, to copy and edit; or describe a stage."""
    _call("catalog:show", as_json, name=name, sweep=sweep)


@app.command()
def run(
    recipe: Annotated[
        str, typer.Argument(metavar="RECIPE", help="A name from `sarflow list`, or a TOML file.")
    ],
    inputs: Annotated[
        list[str] | None, _option("--input", "Echoes to use in place of the simulation.", "PATH")
    ] = None,
    settings: Settings = None,
    rerun_from: Annotated[str | None, _option("--from", "Compute again from this stage on.", "STAGE")] = None,
    until: Annotated[str | None, _option("--until", "Stop after this stage.", "STAGE")] = None,
    dry_run: Annotated[
        bool, _option("--dry-run", "Only say which stages are cached, and why the others are not.")
    ] = False,
    exports: Annotated[
        list[str] | None,
        _option(
            "--export",
            "Also write the image (.png; .nitf for SICD), the estimates (.csv), both (.nc, .mat) or the "
            "animation (.gif); may be repeated.",
            "FILE",
        ),
    ] = None,
    overwrite: Overwrite = False,
    store: StoreOption = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    as_json: Json = False,
) -> None:
    """Run a recipe, computing only what is not cached."""
    _call(
        "run:run",
        as_json,
        recipe=recipe,
        inputs=inputs,
        settings=_last_of_each(settings or []),
        rerun_from=rerun_from,
        until=until,
        exports=exports or [],
        overwrite=overwrite,
        dry_run=dry_run,
        store=store,
        cluster={"scheduler": scheduler, "workers": workers, "memory_limit": memory_limit},
    )


@app.command()
def sweep(
    name: Annotated[str, typer.Argument(metavar="SWEEP", help="A name from `sarflow list`, or a TOML file.")],
    trials: Annotated[int | None, _option("--trials", "Trials in each cell.", "N", parser=_count)] = None,
    seed: Annotated[int | None, _option("--seed", "Seeds every trial.", "N")] = None,
    settings: Settings = None,
    batch_size: Annotated[
        int | None, _option("--batch-size", "Trials in one task; by default a second's worth.", "N")
    ] = None,
    retry_failed: Annotated[bool, _option("--retry-failed", "Run the trials that failed again.")] = False,
    stop_on_failure: Annotated[
        bool, _option("--stop-on-failure", "Stop at the first trial that fails.")
    ] = False,
    dry_run: Annotated[
        bool, _option("--dry-run", "Only count the trials that are cached and missing.")
    ] = False,
    csv: Annotated[str | None, _option("--csv", "Also write the summary to this file.", "FILE")] = None,
    store: StoreOption = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    as_json: Json = False,
) -> None:
    """Run a Monte-Carlo sweep on a cluster, computing only the trials that are not cached."""
    _call(
        "sweep:sweep",
        as_json,
        name=name,
        settings=_last_of_each(settings or []),
        counts={"trials": trials, "seed": seed},
        options={"batch_size": batch_size, "retry_failed": retry_failed, "stop_on_failure": stop_on_failure},
        dry_run=dry_run,
        csv=csv,
        store=store,
        cluster={"scheduler": scheduler, "workers": workers, "memory_limit": memory_limit},
    )


@app.command()
def reproduce(
    recipe: Annotated[
        str | None,
        typer.Argument(
            metavar="[RECIPE]", help="One paper's recipe, or a paper's TOML file; by default all."
        ),
    ] = None,
    quick: Annotated[bool, _option("--quick", "Use few trials and smaller scenes.")] = False,
    trials: Annotated[
        int | None, _option("--trials", "Trials in each cell of every sweep.", "N", parser=_count)
    ] = None,
    store: StoreOption = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    memory_limit: MemoryLimit = None,
    as_json: Json = False,
) -> None:
    """Repeat the papers' experiments, and judge each of their claims by our results."""
    _call(
        "reproduce:reproduce",
        as_json,
        name=recipe,
        quick=quick,
        trials=trials,
        store=store,
        cluster={"scheduler": scheduler, "workers": workers, "memory_limit": memory_limit},
    )


@app.command()
def inspect(
    path: Annotated[
        str, typer.Argument(metavar="PATH", help="A file, a stored result, or a recipe that names a file.")
    ],
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Say what a data file or a stored result holds, and which signs and orders focus it best."""
    _call("inspect:inspect", as_json, path=path, settings=_last_of_each(settings or []))


@app.command()
def export(
    path: Annotated[
        str, typer.Argument(metavar="PATH", help="A stored result, as `run` or `sweep` prints it.")
    ],
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="Ends in .nc, .mat, .png, .gif, .csv or .nitf.")
    ],
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write a stored result as netCDF, MATLAB, a picture or a table."""
    _call("export:export_result", as_json, path=path, file=file, overwrite=overwrite)


@cache_app.command("list")
def cache_list(store: StoreOption = None, as_json: Json = False) -> None:
    """List the stored results."""
    _call("cache:list_results", as_json, location=store)


@cache_app.command("verify")
def cache_verify(store: StoreOption = None, as_json: Json = False) -> None:
    """Check every stored result against its checksums. The exit status is 1 if one is damaged."""
    _call("cache:verify_results", as_json, location=store)


@cache_app.command("prune")
def cache_prune(
    older_than: Annotated[
        str | None, _option("--older-than", "Also remove results older than this, as 30d or 12h.", "AGE")
    ] = None,
    everything: Annotated[bool, _option("--all", "Also remove every finished result.")] = False,
    dry_run: Annotated[bool, _option("--dry-run", "Only say what would go.")] = False,
    store: StoreOption = None,
    as_json: Json = False,
) -> None:
    """Remove damaged results and what killed runs left. What a live run holds is never removed."""
    _call(
        "cache:prune_results",
        as_json,
        location=store,
        older_than="0s" if everything else older_than,
        dry_run=dry_run,
    )


def main() -> None:
    atexit.register(gc.freeze)  # or Python takes 0.3 s to collect what the process is about to drop
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="sarflow")
    except (InputError, OSError, MemoryError) as error:
        from sarflow.pipeline.terminal import printable

        print(f"error: {printable(str(error)) or 'out of memory'}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as leaving:
        if leaving.code == 130:
            # A stage may still be computing on a thread. Nothing unfinished is visible, so do not wait.
            print(
                "Interrupted. Finished work is kept: run the same command to go on.",
                file=sys.stderr,
                flush=True,
            )
            os._exit(130)
        raise
