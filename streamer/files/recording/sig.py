"""The .sig files of pico_osc: settings as text, a line `*`, then the channels' int16 in turn."""

import math
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.files.recording.array_table import Column, ColumnTable, mappings_of
from streamer.files.recording.source import TextFile

SIGNATURE = b"*SIG"
_FIRST_LINE = b"*SIG001\n"
_END_OF_HEADER = b"\n*\n"
_SETTING = re.compile(r"^[ \t]*(\w+)[ \t]*:([^#\n]*)", re.MULTILINE)
_SAMPLE = np.dtype("<i2")


def open_sig(source: TextFile, wanted: Sequence[str]) -> ColumnTable:
    """Each channel in volts, on Unix time if the header has it."""
    if not source.start.startswith(_FIRST_LINE):
        raise InputError("of .sig files, only those of samples that begin *SIG001 are read")
    header, ended, _ = source.start.partition(_END_OF_HEADER)
    entries = [(key, text.split()) for key, text in _SETTING.findall(header.decode("latin-1"))]
    channels = [words for key, words in entries if key == "chan"]
    settings = dict(entries)
    if not ended or not channels or min(map(len, channels)) < 3:
        raise InputError("its .sig header is cut short, or has no whole line 'chan:'")
    step_s = _number(settings.get("dt", []), "dt")
    if not (step_s > 0 and math.isfinite(rate_hz := float(f"{1 / step_s:.12g}"))):
        raise InputError("'dt:' in its .sig header should be above zero")
    start_s = sum(_number(settings.get(key, ["0"]), key) for key in ("t0abs", "t0"))

    offset = len(header) + len(ended)
    with source.open_unpacked() as file:
        rows = (file.seek(0, 2) - offset) // (_SAMPLE.itemsize * len(channels))
        if not rows:
            raise InputError("it holds no samples")
        counts = np.memmap(file, _SAMPLE, "r", offset, (rows, len(channels)))
    stated_rows = _number(settings.get("points", [str(rows)]), "points")
    if rows > stated_rows:
        raise InputError(f"it is damaged: it has {rows} samples, but states {stated_rows:.0f}")
    takes = (
        partial(_take_volts, counts[:, place], _number(words[1:], "chan"))
        for place, words in enumerate(channels)
    )
    table = ColumnTable(
        (
            Column(words[0], rows, _SAMPLE, take, rate_hz, start_s)
            for words, take in zip(channels, takes, strict=True)
        ),
        wanted,
    )
    table.mappings = mappings_of([counts])
    if rows < stated_rows:
        table.note(f"it is cut short, and has {rows} of its {stated_rows:.0f} samples")
    for name, _, overload, *_ in channels:
        if overload != "0":
            table.note(f"the oscilloscope marked channel {name!r} as overloaded")
    return table


def _number(words: list[str], key: str) -> float:
    try:
        if math.isfinite(value := float(words[0])):
            return value
    except (IndexError, ValueError):
        pass
    raise InputError(f"its .sig header has no number for '{key}:'")


def _take_volts(counts: Any, volts_per_count: float, rows: slice) -> Any:
    return counts[rows] * volts_per_count
