"""Where, when and by whom a CPHD file was collected: what a SICD must repeat, and imaging does not need."""

import json
from typing import Any

from numpy.typing import NDArray

_TEXTS = {
    "collector": "CollectionID/CollectorName",
    "name": "CollectionID/CoreName",
    "classification": "CollectionID/Classification",
    "start": "Global/Timeline/CollectionStart",
}


def describe_collection(tree: Any, origin: NDArray, vectors: NDArray) -> str:
    """The attribute `collection` of an echo, as JSON.

    `origin` is the latitude, longitude (degrees) and height (m) of the point from which x runs east, y north
    and z up. `zero_time` is slow time 0, in s after `start`.
    """
    texts = {key: tree.findtext("{*}" + path.replace("/", "/{*}")) for key, path in _TEXTS.items()}
    middle = vectors[len(vectors) // 2]
    numbers = {
        "origin": [float(each) for each in origin],
        "zero_time": float(middle["TxTime"] + middle["RcvTime"]) / 2,
    }
    return json.dumps({key: text.strip() for key, text in texts.items() if text} | numbers)
