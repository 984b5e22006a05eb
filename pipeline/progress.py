"""How long work tells of its progress."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Progress:
    """Says nothing. The terminal has a subclass that draws."""

    def message(self, text: str) -> None:
        """One line for the user."""

    @contextmanager
    def task(self, name: str, total: int | None = None) -> Iterator[Callable[..., None]]:
        """Work of `total` units, if that is known. Call what it yields with the units done; 1 by default."""
        yield lambda units=1: None
