"""Prominent maxima of a signal and their widths, as `scipy.signal.find_peaks` defines them.

SciPy measures every maximum of the noise before it selects, which is far slower.
"""

import numpy as np
from numpy.typing import NDArray

from streamer.fit.arrays import Floats
from streamer.fit.compiled import kernel, leaf

MAXIMUM = np.dtype(
    [
        ("top", np.int64),
        ("prominence", np.float64),
        ("rise_at", np.float64),  # Where it passes half its prominence, like the next.
        ("fall_at", np.float64),
        ("top_start", np.float64),  # Where it passes the `top_share`, like the next.
        ("top_stop", np.float64),
    ]
)
Maxima = NDArray[np.void]


@kernel
def find_maxima(values: Floats, least_prominence: float, reach: int, top_share: float) -> Maxima:
    """Those that fall by so much on both sides, within `reach` samples. No value may be NaN.

    Of equal values, the last counts as the highest.
    """
    found, count = np.empty(len(values) // 2, MAXIMUM), 0
    turn, is_rising = 0, False
    for i in range(len(values)):
        # Only where the signal turns back by the least prominence can there be one.
        gained = values[i] - values[turn] if is_rising else values[turn] - values[i]
        if gained >= 0:
            turn = i
        elif -gained >= least_prominence:
            if is_rising:
                base = max(_lowest(values, turn, -1, reach), _lowest(values, turn, 1, reach))
                one, height = found[count], values[turn] - base
                one["top"], one["prominence"] = turn, height
                one["rise_at"] = _crossing(values, turn, -1, height / 2)
                one["fall_at"] = _crossing(values, turn, 1, height / 2)
                one["top_start"] = _crossing(values, turn, -1, top_share * height)
                one["top_stop"] = _crossing(values, turn, 1, top_share * height)
                count += height >= least_prominence
            turn, is_rising = i, not is_rising
    return found[:count]


@leaf
def _lowest(values: Floats, top: int, side: int, reach: int) -> float:
    """The lowest value on one side of a top, before the signal is higher again."""
    at, lowest = top + side, values[top]
    while 0 <= at < len(values) and abs(at - top) <= reach:
        if values[at] > values[top] or (side > 0 and values[at] == values[top]):
            break
        at, lowest = at + side, min(lowest, values[at])
    return float(lowest)


@leaf
def _crossing(values: Floats, top: int, side: int, drop: float) -> float:
    """Where the signal has first fallen by `drop` on one side of a top, which it has to do."""
    at, level = top, values[top] - drop
    while values[at] > level:
        at += side
    return float(
        at if at == top else at - side * (level - values[at]) / (values[at - side] - values[at])
    )
