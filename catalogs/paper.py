"""Papers: their credit, the experiments that repeat them, their claims and their figures."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from sarflow.catalogs.keys import flatten
from sarflow.catalogs.recipe import blaming
from sarflow.catalogs.sweep_file import named_methods
from sarflow.catalogs.text import catalog, locate, read_toml
from sarflow.catalogs.validation import validate
from sarflow.stages.contract import Parameters
from sarflow.stages.errors import InputError, suggest
from sarflow.stages.limits import MAX_TRIALS

PAPER, REFINED = "paper", "refined"
ORDERS = ("rising", "falling")
Measure = Literal[
    "value", "largest", "mean", "median size", "excess", "quadratic phase", "cubic phase", "side error"
]


class Experiment(Parameters):
    """A sweep, or one run of a recipe for each method."""

    title: str
    """What the report calls it."""
    run: str | None = None
    """A recipe's name or path."""
    sweep: str | None = None
    """A sweep's name or path."""
    compare: str = "estimate"
    """The stage whose methods a run compares."""
    methods: dict[str, Any] = Field([PAPER, REFINED], validate_default=True)
    """A list of methods, or a table that names each: a method, or a table of recipe keys."""
    trials: int = Field(500, ge=1, le=MAX_TRIALS)
    """Trials in each cell of a sweep."""
    quick_trials: int = Field(10, ge=1, le=MAX_TRIALS)
    """The same with --quick."""
    set: dict[str, Any] = Field({})
    """Keys of the recipe or the sweep."""
    quick: dict[str, Any] = Field({})
    """Keys that --quick lays over those."""

    @field_validator("methods", mode="before")
    @classmethod
    def _named(cls, value: Any) -> Any:
        return named_methods(value)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.run is None) == (self.sweep is None):
            raise ValueError("give exactly one of 'run' and 'sweep'")
        return self

    def settings(self, quick: bool) -> dict[str, Any]:
        return flatten(self.set) | (flatten(self.quick) if quick else {})


class Claim(Parameters):
    """One statement of a paper, and how it is checked."""

    text: str
    """What is claimed."""
    finding: str = ""
    """What it is one case of. The claims of one finding count once; by default each is its own."""
    source: str
    """The paper's table, figure or equation."""
    value: float | tuple[float, ...] | None = None
    """The paper's value, in `units`; for an order, one for each method."""
    words: str = ""
    """What the paper says in place of a number."""
    units: str = ""
    """The variable's own, or with degrees for radians, or mm for m."""
    basis: str
    """Why the rule is fair, or why the claim cannot be checked."""
    rule: Literal["near", "at most", "as close", "on bound", "rising", "falling", "not checkable"]
    """How ours is held against the paper's value."""
    tolerance: float = Field(0.0, ge=0)
    """In `units`; for "on bound", the share by which the bound may be exceeded."""
    margin: float | None = Field(None, ge=0)
    """For an order, in `units`: methods that differ by less are tied. By default, 1 % of the larger value."""
    truth: float | None = None
    """The true value, for "as close", "mean" and "side error". With it, ours can be better than a "near" value."""
    addition: str = ""
    """What our build adds to the published method, if the figure rests on that."""
    experiment: str = ""
    """The experiment that gives ours."""
    methods: tuple[str, ...] = Field((PAPER,), min_length=1)
    """The method that is judged, then those that it is compared with."""
    variable: str = ""
    """Of a sweep's result, or STAGE.NAME of a run."""
    at: dict[str, Any] = Field({})
    """Coordinates to select, each a value or a list."""
    measure: Measure = "value"
    """What makes one number of the variable."""
    bound: str = ""
    """The variable that holds the bound."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.rule == "not checkable":
            return self
        if not self.experiment or not self.variable:
            raise ValueError("give 'experiment' and 'variable', or the rule \"not checkable\"")
        if self.rule in ORDERS:
            if isinstance(self.value, float) or len(self.value or self.methods) != len(self.methods):
                raise ValueError("give one 'value' for each of 'methods', or none")
        elif self.rule == "on bound":
            if not self.bound:
                raise ValueError("the rule \"on bound\" needs 'bound'")
        elif not isinstance(self.value, float):
            raise ValueError(f"the rule \"{self.rule}\" needs one number as 'value'")
        if (self.rule in ORDERS or self.measure == "excess") and len(self.methods) < 2:
            raise ValueError("give two or more 'methods' to compare")
        if (self.rule == "as close" or self.measure in ("mean", "side error")) and self.truth is None:
            raise ValueError("give 'truth'")
        return self

    @property
    def heading(self) -> str:
        return f"{self.text} ({self.units})" if self.units else self.text


class Figure(Parameters):
    """A table, or a panel for each experiment, variable and crop."""

    caption: str
    """What it shows."""
    draw: Literal["map", "cut", "curve", "table", "rmse", "errors"]
    """Of runs: maps in dB, cuts through their peaks, curves, or a table. Of a sweep: RMSE, or its errors."""
    experiments: tuple[str, ...] = Field(min_length=1)
    """The experiments shown."""
    variables: dict[str, str] = Field({})
    """STAGE.NAME of a run, each with its title."""
    methods: tuple[str, ...] = ()
    """By default all that the experiment has."""
    at: dict[str, Any] = Field({})
    """Coordinates to select."""
    crops: dict[str, dict[str, tuple[float, float]]] = Field({"": {}})
    """Titles, each with [lowest, highest] along some axes."""
    reach: dict[str, float] = Field({})
    """How far to show on each side of the peak, by axis. A cut runs along each axis named."""
    span: float = Field(40.0, gt=0)
    """Range of levels shown (dB)."""
    columns: int = Field(3, ge=1, le=4)
    """Most panels in a row."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.of_sweep == bool(self.variables):
            raise ValueError("give 'variables' for a figure of runs, and none for one of a sweep")
        if self.draw == "cut" and not self.reach:
            raise ValueError("a cut needs 'reach', which names its axis")
        return self

    @property
    def of_sweep(self) -> bool:
        return self.draw in ("rmse", "errors")


class Paper(Parameters):
    """The keys of a paper's TOML file."""

    title: str
    """The paper's title."""
    authors: tuple[str, ...] = Field(min_length=1)
    """Its authors."""
    year: int
    """When it appeared."""
    doi: str = Field("", pattern=r"^(10\.\d{4,9}/\S+)?$")
    """Its DOI, if it has one."""
    experiments: dict[str, Experiment] = Field({})
    claims: tuple[Claim, ...] = Field(min_length=1)
    figures: tuple[Figure, ...] = ()

    @classmethod
    def load(cls, path: Path) -> "Paper":
        keys = read_toml(path)
        with blaming(path):
            # One at a time, so that a message names the part that is wrong.
            if isinstance(experiments := keys.get("experiments"), dict):
                for name, table in experiments.items():
                    _validate_part(Experiment, table, f"experiments.{name}")
            for key, model in (("claims", Claim), ("figures", Figure)):
                for index, table in enumerate(keys[key] if isinstance(keys.get(key), list) else ()):
                    _validate_part(model, table, f"{key}.{index}")
            paper = validate(cls, keys, "")
            paper._check_names()
        return paper

    @property
    def credit(self) -> str:
        return f"{', '.join(self.authors)} ({self.year})" + f", doi:{self.doi}" * bool(self.doi)

    def variables(self, experiment: str, method: str) -> Iterator[str]:
        """What the claims and the figures read of one method of an experiment."""
        for claim in self.claims:
            if claim.experiment == experiment and method in (*claim.methods, REFINED):
                yield from filter(None, (claim.variable, claim.bound))
        for figure in self.figures:
            if experiment in figure.experiments and method in (figure.methods or (method,)):
                yield from figure.variables

    def _check_names(self) -> None:
        for index, claim in enumerate(self.claims):
            if claim.rule != "not checkable":
                self._named(f"claims.{index}", claim.experiment, claim.methods)
        for index, figure in enumerate(self.figures):
            for name in figure.experiments:
                if bool(self._named(f"figures.{index}", name, figure.methods).sweep) != figure.of_sweep:
                    raise InputError(
                        f"in [figures.{index}], \"{figure.draw}\" cannot show '{name}'. "
                        'Draw a sweep as "rmse" or "errors", and a run in any other way.'
                    )

    def _named(self, place: str, name: str, methods: tuple[str, ...]) -> Experiment:
        if name not in self.experiments:
            raise InputError(
                f"in [{place}], there is no experiment '{name}'. {suggest(name, self.experiments)}"
            )
        known = self.experiments[name].methods
        for method in methods:
            if method not in known:
                raise InputError(f"in [{place}], '{name}' has no method '{method}'. {suggest(method, known)}")
        return self.experiments[name]


def _validate_part(model: type[Parameters], table: Any, place: str) -> None:
    if isinstance(table, dict):
        validate(model, table, place)


def find_papers(name: str | None) -> list[Path]:
    """All built-in papers, or the one of this name or path, or the one that runs this recipe."""
    built_in = catalog("papers")
    if name is None:
        return list(built_in.values())
    if name not in built_in and name in catalog("recipes"):
        for path in built_in.values():
            if any(each.run == name for each in Paper.load(path).experiments.values()):
                return [path]
        raise InputError(f"the recipe '{name}' belongs to no paper. Name one of: {', '.join(built_in)}.")
    return [locate(name, "papers")]
