"""Running a stage block by block, from Zarr to Zarr, in bounded memory."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from sarflow.pipeline.datasets import create_array, tile_shape, write_dataset, write_region

_PROBE = 8  # rows that a stage is first tried on, to learn the shape of its result
_LARGE_ROW = 128  # bytes; variables with shorter rows come back to the caller and are joined there

Compute = Callable[[Mapping[Hashable, slice]], xr.Dataset]


def split_dim(first: xr.Dataset, whole: Sequence[str] | None) -> Hashable | None:
    """The longest dimension of the first input's largest variable that the stage does not need whole."""
    if whole is None or not first.data_vars:
        return None
    largest = max(first.data_vars.values(), key=lambda variable: variable.nbytes)
    return max((dim for dim in largest.dims if dim not in whole), key=first.sizes.__getitem__, default=None)


def probe(compute: Compute, dim: Hashable) -> xr.Dataset:
    return compute({dim: slice(0, _PROBE)})


@dataclass(frozen=True)
class Blocks:
    """How a result is cut along one dimension, and which of its variables the tasks write themselves."""

    url: str
    dim: Hashable
    size: int
    length: int
    large: tuple[str, ...]

    @classmethod
    def create(
        cls, url: str, sample: xr.Dataset, dim: Hashable, size: int, input_bytes: int, block_bytes: int
    ) -> "Blocks | None":
        """Lay out the result that `sample` is a few rows of; None if it is small enough to make at once."""
        if sample.sizes.get(dim) != min(size, _PROBE):
            return None
        large = {
            str(name): each.variable
            for name, each in sample.data_vars.items()
            if dim in each.dims and each.nbytes >= _LARGE_ROW * sample.sizes[dim]
        }
        row_bytes = max(input_bytes / size, sum(each.nbytes for each in large.values()) / sample.sizes[dim])
        if row_bytes * size <= block_bytes:
            return None
        length = 1 << max(0, int(block_bytes / row_bytes).bit_length() - 1)
        for name, variable in large.items():
            shape = tuple(size if each == dim else count for each, count in variable.sizes.items())
            tile = list(tile_shape(shape, variable.dtype.itemsize, block_bytes))
            axis = variable.get_axis_num(dim)
            tile[axis] = min(1 << tile[axis].bit_length() - 1, length)  # so that blocks end where chunks do
            create_array(url, name, variable, shape, tuple(tile))
        return cls(url, dim, size, length, tuple(large))

    @property
    def slices(self) -> list[slice]:
        return [
            slice(first, min(first + self.length, self.size)) for first in range(0, self.size, self.length)
        ]

    def finish(self, remainders: list[xr.Dataset], attributes: Mapping[str, Any]) -> xr.Dataset:
        """Join and write what the tasks returned, which completes the dataset."""
        joined = remainders[0]
        if self.dim in joined.dims:
            joined = xr.concat(
                remainders,
                self.dim,
                data_vars="minimal",
                coords="minimal",
                compat="override",
                join="override",
            )
        write_dataset(joined.assign_attrs(attributes), self.url)
        return joined


def write_block(rows: slice, compute: Compute, blocks: Blocks) -> xr.Dataset:
    """Compute one block, write its large variables, and return the rest. It is safe to repeat."""
    result = compute({blocks.dim: rows})
    for name in blocks.large:
        region = tuple(rows if dim == blocks.dim else slice(None) for dim in result[name].dims)
        write_region(blocks.url, name, region, result[name].values)
    return result.drop_vars(blocks.large)
