"""Holding our numbers against a paper's claims."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, pairwise

from sarflow.catalogs.paper import ORDERS, REFINED, Claim
from sarflow.pipeline.reproduce.experiments import MissingResultError, Results
from sarflow.pipeline.reproduce.measures import Reading, bound, measure

REPRODUCED = "reproduced"
BETTER = "ours is better"
NOT_REPRODUCED = "not reproduced"
INCONCLUSIVE = "inconclusive"
NOT_CHECKABLE = "not checkable"
VERDICTS = REPRODUCED, BETTER, NOT_REPRODUCED, INCONCLUSIVE, NOT_CHECKABLE
ADDED = "\N{DAGGER}"  # beside a figure that rests on more than the published method
_WEAKEST_FIRST = NOT_REPRODUCED, INCONCLUSIVE, NOT_CHECKABLE, REPRODUCED, BETTER
_STANDARD_ERRORS = 2  # of our own scatter, by which a figure must clear its limit on either side
_DEFAULT_MARGIN = 0.01


@dataclass(frozen=True)
class Row:
    """A claim, with our numbers and the verdict."""

    claim: Claim
    verdict: str
    reason: str
    ours: float = math.nan  # of the method that is judged
    refined: float = math.nan
    bound: float = math.nan
    trials: int | None = None
    others: tuple[float, ...] = ()  # of the methods that follow it in an order

    @property
    def published(self) -> float:
        """The paper's value for the method that is judged."""
        value = self.claim.value
        return (
            math.nan if self.claim.words or value is None else value[0] if isinstance(value, tuple) else value
        )

    @property
    def addition(self) -> str:
        """What goes with the mark on our number."""
        return self.claim.addition and f"{ADDED} Our addition: {self.claim.addition}"

    def cells(self) -> list[str]:
        """The paper's value, ours, the refined one and the bound, as text."""
        claim = self.claim
        listed = claim.value if isinstance(claim.value, tuple) else [self.published]
        stated = claim.words or ", ".join("-" if math.isnan(each) else f"{each:g}" for each in listed)
        ours = ", ".join(map(short, (self.ours, *self.others)))
        if claim.addition:
            ours += f" {ADDED}"
        return [stated, ours, short(self.refined), short(self.bound)]


def short(value: float) -> str:
    digits = 5 if abs(value) >= 10 else 4 if abs(value) >= 1 else 3
    return "-" if math.isnan(value) else f"{value:.{digits}g}"


def check(claim: Claim, experiments: Mapping[str, Results]) -> Row:
    if claim.rule == NOT_CHECKABLE:
        return Row(claim, NOT_CHECKABLE, claim.basis)
    results = experiments[claim.experiment]
    refined = math.nan
    with suppress(MissingResultError):
        refined = measure(claim, results, REFINED).value
    try:
        readings = [measure(claim, results, method) for method in claim.methods]
        limit = bound(claim, results) if claim.bound else math.nan
    except MissingResultError as error:
        return Row(claim, NOT_CHECKABLE, str(error), refined=refined, trials=results.trials)
    verdict, reason = judge(claim, readings, limit)
    others = tuple(each.value for each in readings[1:]) if claim.rule in ORDERS else ()
    return Row(claim, verdict, reason, readings[0].value, refined, limit, results.trials, others)


def findings(rows: Iterable[Row]) -> dict[str, str]:
    """The verdict on each finding, which is the weakest among its claims."""
    verdicts: dict[str, list[str]] = {}
    for row in rows:
        verdicts.setdefault(row.claim.finding or row.claim.text, []).append(row.verdict)
    return {finding: min(each, key=_WEAKEST_FIRST.index) for finding, each in verdicts.items()}


def judge(claim: Claim, readings: Sequence[Reading], bound: float = math.nan) -> tuple[str, str]:
    """The verdict on these readings, one for each of the claim's methods, and its reason.

    No limit depends on our own scatter: that can only make a claim inconclusive.
    """
    for method, reading in zip(claim.methods, readings, strict=True):
        if math.isnan(reading.value):
            return NOT_REPRODUCED, f"'{method}' gave no value."
    if claim.rule in ORDERS:
        return _in_order(claim, readings)
    ours, error = readings[0]
    doubt = _STANDARD_ERRORS * error
    value = claim.value if isinstance(claim.value, float) else math.nan
    truth = math.nan if claim.truth is None else claim.truth
    if claim.rule == "near":
        if abs(ours - truth) + doubt < abs(value - truth) - claim.tolerance:
            theirs = short(abs(value - truth))
            return (
                BETTER,
                f"Ours misses the true {truth:g} by {short(abs(ours - truth))}, the paper by {theirs}.",
            )
        size = round(abs(ours - value), 9)
        limit = claim.tolerance
        what = "Ours differs by {}"
    elif claim.rule == "as close":
        size = abs(ours - truth)
        limit = abs(value - truth) + claim.tolerance
        what = f"Ours misses the true {truth:g} by {{}}"
    elif claim.rule == "on bound":
        size = ours / bound
        doubt /= bound
        limit = 1 + claim.tolerance
        what = "Ours is {} times the bound"
    else:
        size = ours
        limit = value + claim.tolerance
        what = "Ours is {}"
    found = what.format(f"{short(size)} \N{PLUS-MINUS SIGN} {doubt:.2g}" if doubt else short(size))
    if size + doubt <= limit:
        return REPRODUCED, f"{found}, within the limit of {short(limit)}."
    if size - doubt <= limit:
        return INCONCLUSIVE, f"{found}, which may lie on either side of the limit of {short(limit)}."
    return NOT_REPRODUCED, f"{found}, past the limit of {short(limit)}."


def _in_order(claim: Claim, readings: Sequence[Reading]) -> tuple[str, str]:
    sign, symbol = (1, " < ") if claim.rule == "rising" else (-1, " > ")

    def precedes(first: Reading, second: Reading) -> bool:
        margin = claim.margin
        if margin is None:
            margin = _DEFAULT_MARGIN * max(abs(first.value), abs(second.value))
        doubt = _STANDARD_ERRORS * math.hypot(first.error, second.error)
        return sign * (second.value - first.value) > margin + doubt

    ranked = sorted(zip(claim.methods, readings, strict=True), key=lambda pair: sign * pair[1].value)
    found = f"Ours: {ranked[0][0]} {short(ranked[0][1].value)}"
    for (_, first), (method, second) in pairwise(ranked):
        found += f"{symbol if precedes(first, second) else ' ~ '}{method} {short(second.value)}"
    if all(precedes(first, second) for first, second in pairwise(readings)):
        return REPRODUCED, f"{found}, as in the paper."
    published = f"The published order is {symbol.join(claim.methods)}."
    if any(precedes(second, first) for first, second in combinations(readings, 2)):
        return NOT_REPRODUCED, f"{found}. {published}"
    return INCONCLUSIVE, f"{found}, where ~ is a tie within the margin. {published}"
