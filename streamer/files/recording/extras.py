"""HDF5 and TDMS files, whose libraries are optional."""

import weakref
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.files.recording.array_table import (
    DAMAGE,
    Column,
    ColumnTable,
    columns_of,
    stated_rate_hz,
)
from streamer.files.recording.source import TextFile


def open_hdf5(source: TextFile, wanted: Sequence[str]) -> ColumnTable:
    """Every data set, by its path. An attribute on it or above it may state the rate."""
    h5py = _library("h5py", "hdf5")
    columns: list[Column] = []

    def collect(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or (item.size or 0) < 2:
            return
        holder = item
        while not (rate_hz := stated_rate_hz(holder.attrs)) and holder.name != "/":
            holder = holder.parent
        unit = item.attrs.get("units", item.attrs.get("unit", ""))
        unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
        columns.extend(columns_of(item, name, rate_hz=rate_hz, unit=unit, group=item.parent.name))

    try:
        # The file stays open as long as its data sets are in use.
        file = h5py.File(source.path, "r", locking=False)
        file.visititems(collect)
        beside = stated_rate_hz(file)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"not a whole HDF5 file ({error})") from None
    # A data set of times seldom repeats the rate that its neighbours state.
    rates = {(one.group, one.length): one.rate_hz for one in columns if one.rate_hz}
    return ColumnTable(
        (
            replace(one, rate_hz=one.rate_hz or rates.get((one.group, one.length), beside))
            for one in columns
        ),
        wanted,
    )


def open_tdms(source: TextFile, wanted: Sequence[str]) -> ColumnTable:
    """Every channel, scaled, as `group/channel` where its own name is not unique."""
    nptdms = _library("nptdms", "tdms")
    try:
        file = nptdms.TdmsFile.open(source.path)
        channels = [one for group in file.groups() for one in group.channels() if len(one)]
        uses = Counter(one.name for one in channels)
        columns = [_tdms_column(one, uses[one.name] > 1) for one in channels]
    except DAMAGE as error:
        raise InputError(f"not a whole TDMS file ({error})") from None
    table = ColumnTable(columns, wanted)
    weakref.finalize(table, file.close)
    return table


def _tdms_column(channel: Any, qualified: bool) -> Column:
    facts = channel.properties
    start_s = None
    if isinstance(start := facts.get("wf_start_time"), np.datetime64):
        # A waveform in relative time starts at LabVIEW's epoch, in 1904.
        start_s = max(float((start - np.datetime64(0, "s")) / np.timedelta64(1, "s")), 0.0)
    if offset_s := facts.get("wf_start_offset"):
        start_s = (start_s or 0.0) + float(offset_s)
    return Column(
        name=f"{channel.group_name}/{channel.name}" if qualified else channel.name,
        length=len(channel),
        dtype=channel.dtype,
        take=channel.__getitem__,
        rate_hz=stated_rate_hz(facts),
        start_s=start_s,
        unit=str(facts.get("unit_string", "")),
        group=channel.group_name,
    )


def _library(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{extra.upper()} files need the extra '{extra}'; install it with: pip install {module}"
        ) from None
