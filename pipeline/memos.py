"""What a rerun need not work out again, beside the results: checked parameters, tables and pictures."""

from contextlib import suppress
from typing import Any

from sarflow.pipeline.store import MEMOS, Store, content_key
from sarflow.stages.errors import InputError


class Memos:
    """Plain data in the store, under the hash of a request. Losing one costs only time."""

    def __init__(self, store: Store) -> None:
        self.store = store

    def recall(self, kind: str, request: Any) -> Any:
        """What was kept for this request, or None. The request must cover the code that made it."""
        memo = self.store.read_json(MEMOS, _name(kind, request))
        return memo and memo["answer"]

    def keep(self, kind: str, request: Any, answer: Any) -> None:
        with suppress(OSError, InputError):  # a full or read-only store still serves what it holds
            self.store.write_json(MEMOS, _name(kind, request), content={"answer": answer})


def _name(kind: str, request: Any) -> str:
    return f"{kind}-{content_key(request)}.json"
