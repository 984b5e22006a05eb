"""Every public name is pinned in public_surface.txt. To pin new ones: python tests/test_public_surface.py"""

import inspect
from operator import attrgetter
from pathlib import Path

import typer
from scenes import in_memory

import sarflow
from sarflow.catalogs.recipe import Recipe
from sarflow.catalogs.stages import built_in_stages, find_stage
from sarflow.catalogs.sweep import Sweep
from sarflow.catalogs.sweep_file import SweepFile
from sarflow.catalogs.text import catalog
from sarflow.catalogs.wiring import methods
from sarflow.pipeline.cli import app
from sarflow.pipeline.readers.options import InputOptions
from sarflow.pipeline.store import Store
from sarflow.pipeline.sweeps.journal import Journal
from sarflow.pipeline.sweeps.summary import result_dataset
from sarflow.pipeline.sweeps.trials import Batch

PINNED = Path(__file__).with_name("public_surface.txt")
# Small scenes, since only the names of the results matter here.
SMALL = {
    "gmti": {"radar.pulses": 128, "image.size": 32, "detect.max_radial_velocity": 20},
    "accelerating-mover": {"radar.swath": 250, "image.size": 32, "still_image.size": 32},
    "multi-mover": {"scene.movers": [{"radial_velocity": 15}], "image.size": 32, "still_image.size": 32},
    "bistatic-ship": {"scene.points": [[0, 0]], "image.size": 32, "still_image.size": 32},
    "distributed-sar": {"radar.domain": "frequency", "radar.samples": 16, "image.size": 32},
    "rotating-isar": {"scene.scatterers": 10},
    "ship-isar": {"radar.pulses": 64, "radar.samples": 32, "scene.length": 15, "windows.frames": 1},
    "squint-autofocus": {"radar.swath": 32, "radar.pulses": 600, "ground.size": 32},
    "spotlight": {"radar.pulses": 64, "image.size": 32},
    "refocus-image": {"ground.size": 96, "detect.max_smear": 32},
    "stripmap": {"radar.swath": 1800, "scene.clutter_points": 20},
}


def python_names():
    for name in [*sarflow.__all__, *(f"algorithms.{each}" for each in sarflow.algorithms.__all__)]:
        yield f"python {name}"
        if inspect.isfunction(function := attrgetter(name)(sarflow)):
            for place, argument in enumerate(inspect.signature(function).parameters.values()):
                where = "keyword" if argument.kind is argument.KEYWORD_ONLY else f"position {place}"
                default = "" if argument.default is argument.empty else f" = {argument.default!r}"
                yield f"python {name}({argument.name}{default}), {where}"


def command_names(command, path="sarflow"):
    for parameter in command.params:
        yield f"command {path} {parameter.opts[0]}"
    for name, inner in getattr(command, "commands", {}).items():
        yield f"command {path} {name}"
        yield from command_names(inner, f"{path} {name}")


def key_names():
    yield from (f"input key {key}" for key in InputOptions.model_fields)
    yield from (f"sweep key {key}" for key in SweepFile.model_fields)
    yield from (f"sweep {name}" for name in catalog("sweeps"))
    for name in built_in_stages():
        loaded = find_stage(name).load()
        yield f"stage {name} takes {', '.join(loaded.datasets[: loaded.required_datasets]) or 'nothing'}"
        yield from (f"stage {name} key {key}" for key in (loaded.model.model_fields if loaded.model else ()))
    for name in catalog("recipes"):
        tables = Recipe.load(name).tables
        for step in tables:
            yield f"recipe {name} {step}"
            yield from (f"recipe {name} {step} method {each}" for each in methods(tables, step) if each)


def result_names():
    for recipe, settings in SMALL.items():
        done = in_memory(recipe, settings, *(step.name for step in Recipe.load(recipe).steps()))
        results = dict(done)
        choice = "estimate" if "estimate" in done else "autofocus"
        if choice in done and "paper" in methods(Recipe.load(recipe).tables, choice):
            earlier = {name: done[name] for name in list(done)[: list(done).index(choice)]}
            paper = in_memory(recipe, settings | {f"{choice}.method": "paper"}, choice, given=earlier)
            results[f"{choice} (paper)"] = paper[choice]
        for step, dataset in results.items():
            if step.split()[0] in (choice, "frames", "image", "measure", "response", "score", "bound"):
                for name, variable in dataset.variables.items():
                    units = variable.attrs.get("units")
                    yield f"result {recipe} {step} {name}({', '.join(variable.dims)}) in {units}"


def sweep_names():
    sweep = Sweep.load("bistatic-ship", {"trials": 1, "snr_db": 40, "methods": "refined"})
    journal = Journal(sweep, Store("memory://surface"))
    journal.store.create()
    journal.commit(0, Batch(0, sweep.cells[0], sweep.draws, 0, ((0, (0,)),))())
    result = result_dataset(journal)
    yield from (f"sweep result {name}({', '.join(each.dims)})" for name, each in result.variables.items())


def surface():
    sources = (
        python_names(),
        command_names(typer.main.get_command(app)),
        key_names(),
        result_names(),
        sweep_names(),
    )
    return {line for source in sources for line in source}


def test_no_public_name_is_lost_and_every_new_one_is_pinned():
    pinned, present = set(PINNED.read_text().splitlines()), surface()
    assert not pinned - present, "Released programs use these. Bring them back."
    assert not present - pinned, f"If these are meant to be public for good, run: python {__file__}"
    assert not [line for line in present if line.endswith(" in None")], "Every variable needs units."


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted({*PINNED.read_text().splitlines(), *surface()})))
