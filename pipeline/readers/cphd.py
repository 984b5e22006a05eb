"""Compensated Phase History Data (NGA.STND.0068), versions 1.0 and 1.1, through sarkit."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sarflow.pipeline.readers.collection import describe_collection
from sarflow.pipeline.readers.contents import Array, Contents, Window, as_complex, dotted, require_length
from sarflow.pipeline.readers.cphd_vectors import Band, mend_vectors
from sarflow.stages.errors import InputError
from sarflow.stages.limits import MAX_AXIS
from sarflow.stages.model.geometry import half_path

_FIXED = 0.01  # m, that a fixed reference point may stray


def open_cphd(path: Path) -> Contents:
    """Each channel as an echo over `frequency`, in a frame of east, north and up at the reference point."""
    try:
        from sarkit import cphd, wgs84
    except ImportError:
        raise InputError("it is CPHD, which needs sarkit. Install it: pip install sarkit.") from None

    with path.open("rb") as file:
        version, header = cphd.read_file_header(file)
        for block in ("XML", "PVP", "SIGNAL"):
            require_length(
                path, int(header[f"{block}_BLOCK_BYTE_OFFSET"]) + int(header[f"{block}_BLOCK_SIZE"])
            )
        file.seek(0)
        tree = cphd.Reader(file).metadata.xmltree
    if (
        tree.findtext("{*}Global/{*}DomainType") != "FX"
        or tree.find("{*}Data/{*}SignalCompressionID") is not None
    ):
        raise InputError(
            "its signal is compressed, or lies in the TOA domain. Convert it to plain FX vectors."
        )
    sample_type = cphd.binary_format_string_to_dtype(tree.findtext("{*}Data/{*}SignalArrayFormat"))
    contents = Contents(version.strip().replace("/", " "))
    sign = _sign(tree, contents.notes)
    channels = tree.findall("{*}Data/{*}Channel")
    for channel in channels:
        pulses, samples, pvp_offset, signal_offset = (
            int(channel.findtext(f"{{*}}{name}"))
            for name in ("NumVectors", "NumSamples", "PVPArrayByteOffset", "SignalArrayByteOffset")
        )
        if max(pulses, samples) > MAX_AXIS:
            raise InputError(
                f"it has {pulses:,} pulses of {samples:,} samples, past the limit of {MAX_AXIS:,}."
            )
        signal_offset += int(header["SIGNAL_BLOCK_BYTE_OFFSET"])
        signal = Array.mapped(path, signal_offset, (pulses, samples), sample_type.newbyteorder(">"))
        pvp_offset += int(header["PVP_BLOCK_BYTE_OFFSET"])
        vectors = Array.mapped(path, pvp_offset, (pulses,), cphd.get_pvp_dtype(tree).newbyteorder(">")).read()
        vectors, empty = mend_vectors(vectors)
        band = Band.of(vectors, empty, samples)
        origin = vectors["SRPPos"][pulses // 2].astype(float)
        place = wgs84.cartesian_to_geodetic(origin)
        axes = np.stack([wgs84.east(place), wgs84.north(place), wgs84.up(place)], axis=1)
        arrays = _geometry(vectors, origin, axes) | {
            "echo": band.laid_out(_echo(signal, vectors, empty, sign)),
            "frequency": Array.of(band.frequency, ("frequency",)),
        }
        prefix = channel.findtext("{*}Identifier") if len(channels) > 1 else ""
        contents.arrays |= {dotted(prefix, name): array for name, array in arrays.items()}
        notes = [*band.notes(samples), *_notes(arrays, empty)]
        contents.notes += [f"Channel {prefix}: {text}" if prefix else text for text in notes]
    contents.add_attributes("", {"collection": describe_collection(tree, place, vectors)})
    contents.notes.append(
        f"x is east, y north and z up from the reference point, at latitude {place[0]:.6f}, longitude "
        f"{place[1]:.6f} and height {place[2]:.1f} m."
    )
    return contents


def _geometry(vectors: Any, origin: NDArray, axes: NDArray) -> dict[str, Array]:
    transmitter, receiver, reference = (
        (vectors[name] - origin) @ axes for name in ("TxPos", "RcvPos", "SRPPos")
    )
    time = (vectors["TxTime"] + vectors["RcvTime"]) / 2
    arrays = {
        "tx_position": Array.of(transmitter, ("pulse", "xyz")),
        "rx_position": Array.of(receiver, ("pulse", "xyz")),
        "reference_range": Array.of(half_path(reference, transmitter, receiver), ("pulse",)),
        "slow_time": Array.of(time - time[len(time) // 2], ("pulse",)),
    }
    if np.ptp(reference, axis=0).max() > _FIXED:
        arrays["beam_centre"] = Array.of(reference, ("pulse", "xyz"))
    return arrays


def _sign(tree: Any, notes: list[str]) -> int:
    """The sign of the phase that the samples follow."""
    stated = int(tree.findtext("{*}Global/{*}SGN"))
    collector = tree.findtext("{*}CollectionID/{*}CollectorName") or ""
    if stated < 0 or "capella" not in collector.lower():
        return stated
    notes.append(
        "The phase's sign is taken as -1: Capella's files follow that, though they state SGN = +1. "
        "If the image is turned by 180 degrees, set input.conjugate=true."
    )
    return -1


def _echo(signal: Array, vectors: Any, empty: NDArray, sign: int) -> Array:
    samples = as_complex(signal)
    gain = np.ones(len(vectors), np.float32)
    if "AmpSF" in vectors.dtype.names:
        gain[~empty] = vectors["AmpSF"][~empty]

    def fetch(window: Window) -> NDArray:
        values = samples.read(window) * gain[window[0], None]
        values[empty[window[0]]] = 0
        return values.conj() if sign > 0 else values

    return replace(samples, fetch=fetch, dims=("pulse", "frequency"))


def _notes(arrays: dict[str, Array], empty: NDArray) -> list[str]:
    notes = []
    if empty.any():
        notes.append(
            f"{empty.sum()} pulses, from pulse {empty.argmax()} on, are empty vectors. They count as dropped."
        )
    if "beam_centre" in arrays:
        first, last = (f"({x:.0f}, {y:.0f})" for x, y, _ in arrays["beam_centre"].read()[[0, -1]])
        notes.append(
            f"The reference point moves from {first} to {last} m. In `spotlight`, a pixel takes only the pulses "
            "that light it."
        )
    return notes
