"""Two ways round copies that OpenBLAS and NumPy would otherwise make in the inner loops."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil

import numpy as np

from biasreg.arrays import Array

SMALL_PRODUCT = 10**6  # multiplications, up to which OpenBLAS does not first copy its factors
_FEWEST_ROWS = 4  # in a product that is worth making on its own
_BUFFER = 512


def even_part(total: int, most: int) -> int:
    """The size of the fewest equal parts that are no larger than `most`."""
    return ceil(total / ceil(total / most))


def stacked_product(left: Array, right: Array) -> Array:
    """`left @ right` as a stack of small products, which is quicker where one side is narrow."""
    most = SMALL_PRODUCT // max(right.size, 1)
    if not _FEWEST_ROWS <= most < len(left):
        return np.asarray(left @ right)
    height = even_part(len(left), most)
    stacks, whole = len(left) // height, len(left) - len(left) % height
    product = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    np.matmul(
        left[:whole].reshape(stacks, height, len(right)),
        right,
        out=product[:whole].reshape(stacks, height, right.shape[1]),
    )
    if whole < len(left):
        np.matmul(left[whole:], right, out=product[whole:])
    return product


@contextmanager
def short_buffers() -> Iterator[None]:
    """NumPy copies a slice's rows into its buffer if they are shorter, at twice the cost."""
    usual = np.setbufsize(_BUFFER)
    try:
        yield
    finally:
        np.setbufsize(usual)
