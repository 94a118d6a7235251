"""A filter with poles, without `scipy.signal`, whose import delays every start by half a second."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dtbsv

from streamer.fit.arrays import Floats


def filtered(numerator: Sequence[float], denominator: Sequence[float], values: Floats) -> Floats:
    """As `scipy.signal.lfilter`. Undoing a convolution is solving a banded, triangular system."""
    bands = np.empty((len(values), len(denominator)))
    bands[:] = denominator
    driven = np.convolve(values, numerator)[: len(values)]
    return np.asarray(dtbsv(len(denominator) - 1, bands.T, driven, lower=1, overwrite_x=1))
