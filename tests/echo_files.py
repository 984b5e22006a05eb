"""Echoes saved as other programs save them."""

import struct

import h5py
import numpy as np

from sarflow.catalogs.recipe import Recipe
from sarflow.pipeline.readers.source import EchoSource


def read(given, **keys):
    """The echo dataset that a run would start from."""
    recipe = Recipe.load("rotating-isar").with_settings({"input": keys})
    with EchoSource.of(given, recipe).open() as echo:
        return echo.load()


def notes(echo):
    return " ".join(echo.attrs.get("notes", []))


def pairs(samples, dtype, axis=-1):
    return np.stack([samples.real, samples.imag], axis).astype(dtype)


def compound(samples, dtype, names=("real", "imag")):
    return np.rec.fromarrays([samples.real.astype(dtype), samples.imag.astype(dtype)], names=names)


def save_v4(path, variables, order):
    with open(path, "wb") as file:  # noqa: PTH123
        for name, value in variables.items():
            matrix = np.atleast_2d(value)
            parts = [matrix.real, matrix.imag] if np.iscomplexobj(matrix) else [matrix]
            header = (1000 * (order == ">"), *matrix.shape, len(parts) - 1, len(name) + 1)
            file.write(struct.pack(f"{order}5i", *header) + name.encode() + b"\0")
            file.writelines(part.astype(f"{order}f8").tobytes("F") for part in parts)


def save_v73(path, variables):
    """HDF5 behind MATLAB's header, with the axes reversed and complex numbers as compounds."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, each in value.items():
                put(node, key, each)
        elif isinstance(value, list):
            hidden = group.file.require_group("#refs#")
            references = [[put(hidden, f"r{len(hidden)}", each).ref] for each in value]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([list(map(ord, value))], "u2").T), "char"
        else:
            matrix = np.atleast_2d(value).T
            stored = compound(matrix, "f8") if np.iscomplexobj(matrix) else matrix
            node, kind = group.create_dataset(name, data=stored, compression="gzip"), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:  # noqa: PTH123
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\2IM")


def save_hdf5(path, variables, **attributes):
    with h5py.File(path, "w") as file:
        file.update(variables)
        file.attrs.update(attributes)
