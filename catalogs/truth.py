"""The guard that keeps the simulator's truth, and all that is computed from it, away from estimators."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from sarflow.catalogs.stages import Stage
from sarflow.stages.errors import InputError

ECHO = "echo"  # the step that a file replaces
TRUTH = "scene"
ESTIMATORS = ("estimate", "autofocus")  # steps that no declaration lets see the truth
_SIMULATORS = "sarflow.stages.simulate."


class Link(NamedTuple):
    """A step's place in the flow of data."""

    stage: Stage | None  # None if the step is skipped, and hands its one input on
    inputs: tuple[str, ...]
    reads_truth: bool = False  # as the stage declares
    arguments: Sequence[str] = ()  # the stage's names for its datasets


def guard_truth(links: Mapping[str, Link], estimators: Iterable[str] = ESTIMATORS) -> None:
    """Refuse any flow of the truth into a stage that does not score. `links` has each step after its inputs.

    The simulated echo is the one thing made from the truth that every stage may take.
    """
    scenes = _scenes(links)
    scene_makers = _with_inputs(links, scenes)
    trails: dict[str, list[str]] = {}  # for each step that holds truth, the steps by which it came
    for name, link in links.items():
        if _is_echo(name, link):
            continue
        trail = next((trails[each] for each in link.inputs if each in trails), [])
        declared = link.reads_truth
        if name in estimators and (trail or declared):
            raise InputError(_estimator_refusal(name, trail))
        if trail and link.stage and not declared and name not in scene_makers:
            raise InputError(
                f"[{name}]: '{link.stage.name}' may not see the truth{_route(name, trail)}. Take '{trail[-1]}' "
                "out of its inputs, or, if it only scores, declare it with @sarflow.stage(reads_truth=True)."
            )
        if trail or declared or name in scenes:
            trails[name] = [*trail, name]


def _is_echo(name: str, link: Link) -> bool:
    if link.stage is None:
        return False
    return name == ECHO or (link.stage.module.startswith(_SIMULATORS) and link.stage.function == "simulate")


def _scenes(links: Mapping[str, Link]) -> set[str]:
    """The steps that are a truth, whatever a recipe calls them."""
    scenes = {TRUTH} & links.keys()
    for name, (stage, inputs, reads_truth, arguments) in links.items():
        if stage is None:
            continue
        if stage.module.startswith(_SIMULATORS) and stage.function.endswith("_scene"):
            scenes.add(name)
        if reads_truth or name == ECHO:
            handed = zip(arguments, inputs, strict=False)
            scenes.update(given for argument, given in handed if argument == TRUTH)
    for name, link in reversed(list(links.items())):
        if name in scenes and link.stage is None:
            scenes.update(link.inputs)
    return scenes & links.keys()


def _with_inputs(links: Mapping[str, Link], names: set[str]) -> set[str]:
    found = set(names)
    for name, link in reversed(list(links.items())):
        if name in found:
            found.update(link.inputs)
    return found


def _route(name: str, trail: list[str]) -> str:
    return f", which reaches it as {' -> '.join([*trail, name])}"


def _estimator_refusal(name: str, trail: list[str]) -> str:
    if trail:
        return (
            f"[{name}]: an estimator may not see the truth{_route(name, trail)}. Take '{trail[-1]}' out of its "
            f"inputs. A stage that adds to the simulation belongs at or before the step '{ECHO}'."
        )
    return f"[{name}]: an estimator may not see the truth. Take reads_truth=True off its stage."
