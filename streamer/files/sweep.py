"""Frequency sweeps of a wire."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.files.recording.formats import open_table
from streamer.files.recording.options import ReadOptions
from streamer.files.recording.recording import file_named_in_errors
from streamer.files.recording.table import Table, listed
from streamer.fit.wire.resonance import Resonance
from streamer.fit.wire.sweep import NoResonanceError, Sweep, SweepFit, fit_sweep

_COLUMNS = ("frequency", "x", "y", "drive")
_MAX_ROWS = 1_000_000


def read_resonance(path: Path) -> Resonance:
    """Fit a sweep file. Raises `InputError` if it holds no resonance."""
    return fit_sweep_file(path)[1].resonance


def fit_sweep_file(path: Path, **reading: Any) -> tuple[Sweep, SweepFit]:
    """The points and their fit. `reading` takes the fields of `ReadOptions`."""
    with file_named_in_errors(path):
        sweep = _read_points(open_table(path, ReadOptions(**reading)))
        try:
            return sweep, fit_sweep(sweep)
        except NoResonanceError as error:
            raise InputError(f"no resonance in this sweep: {error}") from None


def _read_points(table: Table) -> Sweep:
    blocks = [np.empty((0, len(_COLUMNS)))]
    for values, _ in table.read(_places(table)):
        blocks.append(values)
        if sum(map(len, blocks)) > _MAX_ROWS:
            raise InputError(f"a sweep may have at most {_MAX_ROWS} rows")
    rows = np.concatenate(blocks)
    is_usable = np.isfinite(rows).all(axis=1) & (rows[:, 0] > 0) & (rows[:, 3] != 0)
    if not is_usable.any():
        raise InputError("no row has X, Y, a frequency above zero and a drive other than zero")
    frequency_hz, x, y, drive = rows[is_usable].T
    return Sweep(frequency_hz, (x + 1j * y) / drive)


def _places(table: Table) -> list[int]:
    """Of `_COLUMNS`. Names may be in either case. Units are not read, so only Hz is let pass."""
    expected = "a sweep has columns named frequency, x, y and drive, or five without names"
    if not table.named:
        if len(table.names) != len(_COLUMNS) + 1:
            raise InputError(
                f"it has {len(table.names)} columns; {expected}: time, frequency, x, y, drive"
            )
        return [1, 2, 3, 4]
    names = [re.sub(r"[ _(\[]+(hz|v|a)[)\]]?$", "", name.lower()) for name in table.names]
    for name in _COLUMNS:
        if names.count(name) != 1:
            raise InputError(
                f"it needs one column {name!r}, and has {listed(table.names)}; {expected}"
            )
    return [names.index(name) for name in _COLUMNS]
