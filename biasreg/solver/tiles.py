"""Cutting a (replicates, rows) batch into tiles that a processor works through quickly."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil

import numpy as np

from biasreg.arrays import Array

TILE = 2**16  # numbers per array, so that a tile's arrays stay in the cache
_SMALL_PRODUCT = 10**6  # multiplications, up to which OpenBLAS does not first copy its factors
_FEW = 12  # replicates in a tile: long rows of weights are quicker to read than many short ones
_BUFFER = 512


def tiles(size: int, length: int, rank: int) -> Iterator[tuple[slice, slice]]:
    """Slices of the replicates and of the rows, for products with `rank` columns."""
    numbers, fewest = min(TILE, _SMALL_PRODUCT // max(rank, 1)), min(_FEW, size)
    if numbers < TILE // 2:  # a wide design is copied anyway, which had best serve all replicates
        numbers, fewest = max(TILE, 512 * size), size
    width = _even_part(length, min(numbers // fewest, TILE))
    height = _even_part(size, numbers // width)
    for start in range(0, length, width):
        for first in range(0, size, height):
            yield slice(first, first + height), slice(start, start + width)


def _even_part(total: int, most: int) -> int:
    """The size of the fewest equal parts that are no larger than `most`."""
    return ceil(total / ceil(total / most)) if total else 1


def tiled_product(batch: Array, rows: Array) -> Array:
    """The product of an (R, n) batch and an (n, rank) matrix with few columns."""
    product = np.zeros((len(batch), rows.shape[1]))
    for some, part in tiles(len(batch), *rows.shape):
        product[some] += batch[some, part] @ rows[part]
    return product


@contextmanager
def short_buffers() -> Iterator[None]:
    """NumPy copies a tile's rows into a buffer if they are shorter than it, at twice the cost."""
    usual = np.setbufsize(_BUFFER)
    try:
        yield
    finally:
        np.setbufsize(usual)
