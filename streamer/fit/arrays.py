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
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    edges = (padded[1:] != padded[:-1]).nonzero()[0].tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def integrals(ranges: Floats, values: Floats, edges: Floats) -> Floats:
    """Between each two edges, the integral of values that each hold over one of some ranges."""
    if not len(ranges):
        return np.zeros(len(edges) - 1)
    areas = values * (ranges[:, 1] - ranges[:, 0])
    sums = np.cumsum(areas)[:, None] - areas[:, None] * [1, 0]
    return np.diff(np.interp(edges, np.maximum.accumulate(ranges.ravel()), sums.ravel()))


def median(values: Floats) -> float:
    """Of at least one value, none of them NaN. NumPy's own is slower on short arrays."""
    middle = len(values) // 2
    parted = np.partition(values, middle)
    upper = parted.item(middle)
    return upper if len(values) % 2 else (parted[:middle].max().item() + upper) / 2


def bridged(samples: Floats) -> Floats:
    """With straight lines in place of NaN. Where there is none, the result is not a copy."""
    present = samples == samples
    if present.all():
        return samples
    index = np.arange(len(samples), dtype=float)
    return np.asarray(np.interp(index, index[present], samples[present]))


def noise_phase(samples: Floats) -> float:
    """From 0 to 1, as if by chance, and whatever the samples' scale, sign and offset.

    It spreads the costly steps of channels that started together, and a replay finds it again.
    """
    steps = np.nan_to_num(np.abs(np.diff(samples)))
    return float(steps.argmax()) / len(steps) if len(steps) else 0.0
