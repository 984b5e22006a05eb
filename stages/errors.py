"""Errors that the user can mend, and help in wording them."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


def suggest(name: str, known: Iterable[str], prefix: str = "") -> str:
    """A sentence that offers the known name nearest to a misspelt one, or else all of them."""
    names = sorted(known)
    nearest = (
        [each for each in names if each.lower() == name.lower()]
        or get_close_matches(name, names, n=1)
        or [each for each in names if name and name in each]
    )
    if nearest:
        return f"Did you mean '{prefix}{nearest[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else "It takes none."
