"""Array types shared by the analysis."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

SIGMA_PER_MEDIAN = 1.4826
"""A normal distribution's standard deviation over its median absolute deviation."""


def runs(mask: Mask) -> list[tuple[int, int]]:
    """Start and exclusive stop of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
