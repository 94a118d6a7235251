"""The real recordings, which are not part of the project."""

import os
from pathlib import Path

import numpy as np
import pytest


def real_data(name):
    """The path of a real recording; skips the test where there are none."""
    folder = os.environ.get("STREAMER_REAL_DATA")
    if not folder:
        pytest.skip("STREAMER_REAL_DATA does not name the folder of real recordings")
    return Path(folder) / name


def real_columns(name):
    """The columns of one that is CSV."""
    return np.loadtxt(real_data(name), delimiter=",", skiprows=1).T
