"""Compensated Phase History Data (NGA.STND.0068), versions 1.0 and 1.1, through sarkit."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sarflow.pipeline.readers.collection import describe_collection
from sarflow.pipeline.readers.contents import Array, Contents, Window, as_complex, dotted, require_length
from sarflow.stages.errors import InputError
from sarflow.stages.limits import MAX_AXIS
from sarflow.stages.model.geometry import half_path

_DRIFT = 0.01  # of a step, by which the frequencies of one pulse may differ from another's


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
        origin = vectors["SRPPos"][pulses // 2].astype(float)
        place = wgs84.cartesian_to_geodetic(origin)
        axes = np.stack([wgs84.east(place), wgs84.north(place), wgs84.up(place)], axis=1)
        arrays = _geometry(vectors, origin, axes) | {
            "echo": _echo(signal, vectors, int(tree.findtext("{*}Global/{*}SGN"))),
            "frequency": _frequency(vectors, samples),
        }
        prefix = channel.findtext("{*}Identifier") if len(channels) > 1 else ""
        contents.arrays |= {dotted(prefix, name): array for name, array in arrays.items()}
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
    return {
        "tx_position": Array.of(transmitter, ("pulse", "xyz")),
        "rx_position": Array.of(receiver, ("pulse", "xyz")),
        "reference_range": Array.of(half_path(reference, transmitter, receiver), ("pulse",)),
        "slow_time": Array.of(time - time[len(time) // 2], ("pulse",)),
    }


def _echo(signal: Array, vectors: Any, sign: int) -> Array:
    samples = as_complex(signal)
    gain = np.ones(len(vectors), np.float32)
    if "AmpSF" in vectors.dtype.names:
        gain *= vectors["AmpSF"]

    def fetch(window: Window) -> NDArray:
        values = samples.read(window) * gain[window[0], None]
        return values.conj() if sign > 0 else values

    return replace(samples, fetch=fetch, dims=("pulse", "frequency"))


def _frequency(vectors: Any, samples: int) -> Array:
    first = vectors["SC0"].astype(float)
    step = vectors["SCSS"].astype(float)

    def fetch(window: Window) -> NDArray:
        if max(np.ptp(first), np.ptp(first + samples * step)) > _DRIFT * step.mean():
            raise InputError("its frequencies (SC0, SCSS) vary from pulse to pulse. Resample it to one axis.")
        return (first.mean() + step.mean() * np.arange(samples))[window]

    return Array((samples,), np.dtype(float), fetch, ("frequency",))
