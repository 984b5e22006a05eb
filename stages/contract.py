"""What a stage is: a function of datasets and one frozen parameter model that returns a dataset."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import BaseModel, ConfigDict

from sarflow.stages.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")
Merge = Callable[[list["xr.Dataset"]], "xr.Dataset"]


class Parameters(BaseModel):
    """Base of a stage's parameters: frozen, finite, and with no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


@dataclass(frozen=True)
class Needs:
    """What a stage declares to the pipeline; see `stage`."""

    whole: tuple[str, ...] | None = None
    reads_truth: bool = False
    lazy: bool = False
    overlap: Mapping[str, int] = field(default_factory=dict)
    reduce: str | Merge | None = None
    needs_whole: str | None = None

    def __post_init__(self) -> None:
        if fault := self._fault():
            raise InputError(f"@sarflow.stage: {fault}")

    def _fault(self) -> str | None:
        if self.needs_whole is not None:
            if not isinstance(self.needs_whole, str) or not self.needs_whole.strip():
                return "give `needs_whole` the reason, as text."
            if self.whole is not None or self.lazy:
                return "`needs_whole` loads the inputs whole. Leave out either it, or `whole` and `lazy`."
        if not isinstance(self.overlap, Mapping) or not all(
            isinstance(count, Integral) and count >= 0 for count in self.overlap.values()
        ):
            return f'`overlap` cannot be {self.overlap!r}. Give a count of samples, as {{"range": 16}}.'
        if self.whole is None and (self.overlap or self.reduce is not None):
            return "`overlap` and `reduce` are for blocks. Add `whole`, the dimensions that may not be cut."
        if uncut := [dim for dim in self.overlap if dim in (self.whole or ())]:
            return f"'{uncut[0]}' is never cut, so it cannot overlap. Take it out of `whole` or `overlap`."
        is_best = isinstance(self.reduce, str) and self.reduce.startswith("best:") and self.reduce != "best:"
        if not (self.reduce in (None, "sum", "rows") or is_best or callable(self.reduce)):
            return f'`reduce` cannot be {self.reduce!r}. Give "sum", "rows", "best:VARIABLE" or a function.'
        if self.reduce == "sum" and any(self.overlap.values()):
            return "a sum would count the margins twice. Leave out `overlap`, or sum in a later stage."
        return None


def stage(
    *,
    whole: Iterable[str] | None = None,
    reads_truth: bool = False,
    lazy: bool = False,
    overlap: Mapping[str, int] | None = None,
    reduce: str | Merge | None = None,
    needs_whole: str | None = None,
) -> Callable[[Function], Function]:
    """Declare what a stage needs. The function is returned as it is, and stays callable on its own.

    Parameters
    ----------
    whole
        The dimensions that the stage needs whole. The pipeline may cut large inputs along another
        dimension of the first input, call the stage on each block, and join the results.
        None, the default, asks for everything whole.
    reads_truth
        True for simulation and scoring. No other stage may take the simulated scene as an input.
    lazy
        Hand the inputs over unread. For a stage that needs only a little of a large echo.
    overlap
        For a dimension, the samples by which a block reaches into each neighbour. They are trimmed from its result.
    reduce
        How the results of blocks merge, if they do not lie along the dimension that was cut. "sum" adds them.
        "rows" joins them along their first dimension. "best:VARIABLE" keeps the one in which that scalar is
        highest. A function takes a list of neighbouring results, which may be its own, and returns one like them.
    needs_whole
        Why the stage must hold its inputs whole. `sarflow show` prints it.
    """
    if isinstance(whole, str):
        whole = [whole]
    needs = Needs(
        whole=None if whole is None else tuple(whole),
        reads_truth=reads_truth,
        lazy=lazy,
        overlap={} if overlap is None else overlap,
        reduce=reduce,
        needs_whole=needs_whole,
    )

    def declare(function: Function) -> Function:
        function.needs = needs  # type: ignore[attr-defined]
        return function

    return declare


class Tasks:
    """How a stage spreads and keeps its own work. A stage asks for it by an argument named `tasks`.

    This base works in place and keeps nothing, as a trial does. A run passes one backed by Dask.
    """

    def share(self, value: Result) -> Result:
        """A stand-in for a large value that many calls of `map` need; it travels to each worker once."""
        return value

    def map(self, function: Callable[..., Result], items: Iterable[Any], *shared: Any) -> list[Result]:
        """`function(item, *shared)` for each item, in order. The function must be importable."""
        return [function(item, *shared) for item in items]

    def warn(self, text: str) -> None:
        """Tell the user now, ahead of long work. A note on the result is seen only when the run ends."""

    def part(self, name: str) -> Tasks:
        """What a function that `map` runs may `keep` and `recall` with, under `name`. It maps in place."""
        return self

    def recall(self, name: str) -> xr.Dataset | None:
        """The dataset that an earlier run of this stage, on the same inputs, kept under `name`."""
        return None

    def keep(self, name: str, make: Callable[[], xr.Dataset]) -> None:
        """Store `make()` under `name`, for the user to open and for a rerun to `recall`."""


IN_PLACE = Tasks()
