"""Array types.

A *batch* array has one leading entry per replicate, or a single one that all replicates share.
Shapes are written with R for that axis, n for rows and p for coefficients.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
