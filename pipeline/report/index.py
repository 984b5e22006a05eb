"""The store's index page, which lists its runs and sweeps by name, date and what was changed."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple
from urllib.parse import quote

from sarflow.catalogs.text import toml_value
from sarflow.pipeline.report.page import Marked, Section, render
from sarflow.pipeline.store import INDEX, REPORTS, Store
from sarflow.pipeline.tables import Table

_REPORT = re.compile(r"(.+)-[0-9a-f]{20}\.html")
_HEADINGS = {"run": "Runs", "sweep": "Sweeps", "reproduce": "The papers, reproduced", "": "Earlier reports"}
_LONGEST_VALUE = 80


class Listing(NamedTuple):
    """What the index says of one report."""

    kind: str  # the command that made it
    name: str
    about: str  # its input, or its trials
    settings: Mapping[str, Any]  # what the caller set
    values: Mapping[str, Any]  # every parameter, which shows an edit to a file


def publish(store: Store, file_name: str, page: str, listing: Listing) -> None:
    """Store a report, and list it in the index."""
    record = listing._asdict() | {
        "settings": _as_text(listing.settings),
        "values": _as_text(listing.values),
        "created": datetime.now(UTC).isoformat(),
    }
    store.write_json(REPORTS, _record_name(file_name), content=record)
    store.write(REPORTS, file_name, content=page.encode())
    refresh(store)


def refresh(store: Store) -> None:
    """Write the index anew, and again if another run added a report meanwhile."""
    listed = None
    while listed != (names := list(filter(_REPORT.fullmatch, store.names(REPORTS)))):
        listed = names
        if names:
            store.write(REPORTS, INDEX, content=_page(store, names).encode())
        else:
            with suppress(FileNotFoundError):
                store.fs.rm_file(store.url(REPORTS, INDEX))


def _page(store: Store, file_names: list[str]) -> str:
    records = {name: _record(store, name) for name in file_names}
    rows: dict[str, list[list[str]]] = {kind: [] for kind in _HEADINGS}
    firsts: dict[tuple[str, str], dict[str, Any]] = {}
    for file_name, record in sorted(records.items(), key=lambda item: item[1]["created"]):
        first = firsts.setdefault((record["kind"], record["name"]), record)
        changes = "; ".join(f"{key} = {value}" for key, value in _changes(record, first).items())
        date = Marked(record["created"][:16].replace("T", " "), "number")
        rows[record["kind"]].append(
            [Marked(record["name"], target=quote(file_name)), date, record["about"], changes]
        )
    header = ["name", "date (UTC)", "from", "what was changed"]
    sections = [
        Section(heading, tables=[Table("", header, rows[kind][::-1])])
        for kind, heading in _HEADINGS.items()
        if rows[kind]
    ]
    about = "Newest first. Changes are the keys that were set, and those edited since the first of that name."
    return render("Runs and sweeps", about, sections)


def _record(store: Store, file_name: str) -> dict[str, Any]:
    if record := store.read_json(REPORTS, _record_name(file_name)):
        return record
    created = ""  # an earlier release kept no record
    with suppress(FileNotFoundError, NotImplementedError):
        created = store.fs.modified(store.url(REPORTS, file_name)).astimezone(UTC).isoformat()
    return Listing("", file_name.rpartition("-")[0], "", {}, {})._asdict() | {"created": created}


def _changes(record: Mapping[str, Any], first: Mapping[str, Any]) -> dict[str, str]:
    # A step with a key that was set is left out: another method, for one, has other defaults.
    explained = {key.partition(".")[0] for key in (*record["settings"], *first["settings"])}
    edited = {
        key: value
        for key, value in record["values"].items()
        if first["values"].get(key, value) != value and key.partition(".")[0] not in explained
    }
    return record["settings"] | edited


def _as_text(values: Mapping[str, Any]) -> dict[str, str]:
    texts = {key: toml_value(getattr(value, "__name__", value)) for key, value in values.items()}
    return {
        key: text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]} ..."
        for key, text in texts.items()
    }


def _record_name(file_name: str) -> str:
    return f"{file_name.removesuffix('.html')}.json"
