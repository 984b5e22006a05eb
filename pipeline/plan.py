"""A run's plan: each step's cache key, and whether the store has its result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sarflow.catalogs.recipe import ECHO, Recipe, Step
from sarflow.pipeline.store import MANIFEST, Entry, Store, content_key, plain
from sarflow.stages.errors import InputError, suggest

if TYPE_CHECKING:
    from sarflow.pipeline.readers.source import EchoSource

_ALWAYS_VERIFIED = 2**25  # bytes; larger results are read through only when a stage is about to use them


@dataclass
class Node:
    """One step of a run. It is cached if it has an entry before the run."""

    name: str
    work: Step | EchoSource
    inputs: tuple[str, ...]
    identity: dict[str, Any]  # all that the key hashes
    entry: Entry | None = None
    reason: str | None = None  # why it must be computed
    replaces: bool = False  # the store holds something under its key that must give way
    forced: bool = False
    seconds: float = 0.0

    @property
    def key(self) -> str:
        return content_key(self.identity)

    @property
    def entry_name(self) -> str:
        return f"{self.name}-{self.key}"


class Watcher:
    """Hears of a run's steps. The command line has a subclass that draws the report meanwhile."""

    def starting(self, node: Node) -> None:
        """It is about to be computed."""

    def finished(self, node: Node) -> None:
        """It has its entry, whether computed or cached."""

    def wait(self) -> None:
        """All have their entries. Return once the watcher's own work is done."""


def part_name(node: Node, part: str) -> str:
    return f"{node.name}.{part}-{node.key}"


def plan_nodes(recipe: Recipe, source: EchoSource | None, until: str | None) -> dict[str, Node]:
    """The steps in order, with their keys."""
    steps = recipe.steps(from_file=source is not None, wanted=None if until is None else [until])
    nodes = {} if source is None else {ECHO: Node(ECHO, source, (), source.identity())}
    for step in steps:
        identity = step_identity(step) | {"inputs": {name: nodes[name].key for name in step.inputs}}
        nodes[step.name] = Node(step.name, step, step.inputs, identity | {"order": list(step.inputs)})
    return nodes


def step_identity(step: Step) -> dict[str, Any]:
    return {"stage": step.stage.function, "code": step.stage.digest, "parameters": plain(step.values)}


def look_up(nodes: dict[str, Node], store: Store, rerun_from: str | None) -> None:
    """Give each node its stored result, or the reason why there is none."""
    if rerun_from is not None and rerun_from not in nodes:
        raise InputError(f"--from {rerun_from}: this run has no such stage. {suggest(rerun_from, nodes)}")
    for node in nodes.values():
        node.forced = node.name == rerun_from or any(nodes[name].forced for name in node.inputs)
    # Last to first, so that it is known which results a stage is about to read.
    feeding = {name for node in nodes.values() for name in node.inputs}
    final = nodes.keys() - feeding
    used = {"estimate", "image", *final}
    for node in reversed(nodes.values()):
        entry = store.entry(node.entry_name)
        if node.forced:
            node.reason = f"--from {rerun_from}"
        elif entry is None and store.read("results", node.entry_name, MANIFEST) is None:
            node.reason = _why_absent(node, store)
        elif entry is None:
            node.reason = "the stored result is damaged: its manifest fails its checksum"
        elif damage := _damage(node, entry, store, used=node.name in used):
            node.reason = f"the stored result is damaged: {damage}"
        else:
            node.entry = entry
        if node.entry is None:
            node.replaces = node.forced or "damaged" in str(node.reason)
            used.update(node.inputs)


def _damage(node: Node, entry: Entry, store: Store, *, used: bool) -> str | None:
    """What is wrong with a result, or with a part that its stage kept."""
    if damage := store.damage(entry, thorough=used or entry.size < _ALWAYS_VERIFIED):
        return damage
    for name in entry.manifest.get("parts", []):
        part = store.entry(part_name(node, name))
        if part and (damage := store.damage(part, thorough=part.size < _ALWAYS_VERIFIED)):
            return f"in its part '{name}', {damage}"
    return None


def _why_absent(node: Node, store: Store) -> str:
    """How the step differs from the most like one in the store."""
    earlier = sorted(
        store.entries(f"{node.name}-"), key=lambda entry: entry.manifest["created"], reverse=True
    )
    changes = [
        _changes(node.identity, entry.manifest["identity"])
        for entry in earlier
        if entry.manifest["step"] == node.name
    ]
    fewest = sorted((each for each in changes if each), key=len)
    return "; ".join(fewest[0]) if fewest else "it has not been computed before"


def _changes(now: dict[str, Any], before: dict[str, Any]) -> list[str]:
    if now["stage"] != before["stage"]:
        return []
    changes = [
        f"{key} changed from {before['parameters'].get(key)!r} to {value!r}"[:120]
        for key, value in now["parameters"].items()
        if before["parameters"].get(key) != value
    ]
    if now["code"] != before["code"]:
        changes.append("its code changed")
    if now.get("content") != before.get("content"):
        changes.append("the input's content changed")
    return changes + [
        f"its input '{name}' changed"
        for name, key in now["inputs"].items()
        if before["inputs"].get(name) != key
    ]
