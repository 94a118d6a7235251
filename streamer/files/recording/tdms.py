"""LabVIEW's TDMS files."""

import weakref
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.files.extras import import_extra
from streamer.files.recording.array_table import (
    READ_ERRORS,
    Column,
    ColumnTable,
    stated_rate_hz,
)
from streamer.files.recording.source import TextFile


def open_tdms(source: TextFile, wanted: Sequence[str]) -> ColumnTable:
    """Every channel, scaled, as `group/channel` where its own name is not unique."""
    nptdms = import_extra("nptdms", "tdms")
    try:
        file = nptdms.TdmsFile.open(source.path)
        channels = [one for group in file.groups() for one in group.channels() if len(one)]
        uses = Counter(one.name for one in channels)
        columns = [_tdms_column(one, uses[one.name] > 1) for one in channels]
    except READ_ERRORS as error:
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
