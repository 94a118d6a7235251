"""The sample rate and the start that an instrument writes above or beside its samples."""

import math
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from streamer.files.recording import cells, naming
from streamer.files.recording.dialect import Row

_SAMPLE = "(?:sample|sampling|scan|data|acquisition|log|logging)"
_KEYS = {
    "rate": re.compile(rf"{_SAMPLE}?rate|{_SAMPLE}freq(?:uency)?|fs"),
    "step": re.compile(
        rf"(?:{_SAMPLE}|time|x|t|wf)?(?:interval|increment)|{_SAMPLE}period|timestep"
        r"|[xt]incr?|dt|delta[xt]|hresolution"
    ),
    "start": re.compile(r"start|[xt]0"),
}
_KEY = r"[\s#%/!\"]*(?P<key>[a-z][a-z0_ ]{0,30}?) ?(?:[(\[](?P<key_unit>[^)\]]{1,12})[)\]])?"
# Siglent writes "Sample Interval,CH1:0.01 CH2:0.01".
_SETTING = re.compile(
    rf"{_KEY}\"?\s*[:=,;|\t ][\s\":=,]*(?:CH\d:)?(?P<value>[-+]?\d*[.,]?\d+(?:e[-+]?\d+)?)"
    r"(?: CH\d:\S+)*[\s\",;|]*(?P<unit>[^\s\d\",;|]*)[\s\",;|]*",
    re.IGNORECASE,
)
_RATE_UNIT = re.compile(r"([kKMG]?)(?i:hz|sps|(?:s|sa|samples?)/s(?:ec)?)")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_LONGEST_SETTING = 200
# As for a time column, a longer step with no unit is more likely to count milliseconds.
# An oscilloscope's increment is always in seconds.
_LONGEST_BARE_STEP_S = 4.0


class Setting(NamedTuple):
    """A rate in Hz or a start in seconds, with the line that states it, counted from 1."""

    line: int
    is_rate: bool
    value: float


def read_setting(line: int, text: str) -> Setting | None:
    """From text such as `Sample rate: 2 kHz`, `tInc = 1e-3` or `Interval (ms),10`."""
    text = unicodedata.normalize("NFKC", text)
    if len(text) > _LONGEST_SETTING or not (match := _SETTING.fullmatch(text)):
        return None
    key = re.sub("[_ ]", "", match["key"].lower())
    kind = next((kind for kind, pattern in _KEYS.items() if pattern.fullmatch(key)), None)
    point, comma = (cells.number(match["value"], mark) for mark in ".,")
    value = comma if point is None else point
    # 1,000 may be one or a thousand, and in fs,10,20 the commas part cells.
    doubtful = "," in match["value"] and (point is not None or "," in text[: match.start("value")])
    if kind is None or value is None or doubtful:
        return None
    unit = match["unit"] or match["key_unit"]
    if kind == "rate":
        if not (known := _RATE_UNIT.fullmatch(unit or "Hz")):
            return None
        value *= _PREFIXES[known[1]]
    elif not (unit_s := naming.unit_seconds(unit or "s")):
        return None
    elif kind == "start":
        return Setting(line, False, value * unit_s) if math.isfinite(value * unit_s) else None
    elif value * unit_s > 0 and (unit or "inc" in key or value < _LONGEST_BARE_STEP_S):
        value = float(f"{1 / (value * unit_s):.12g}")
    else:
        return None
    return Setting(line, True, value) if 0 < value < math.inf else None


def is_setting(row: list[str]) -> bool:
    """Whether a row is one setting, and so no row of names."""
    return read_setting(0, " ".join(row)) is not None


def settings_in(line: int, row: list[str]) -> Iterator[Setting]:
    """Those of a line above the data: the whole of it, or each of its cells."""
    # A value may be repeated for each channel.
    if whole := read_setting(line, " ".join(dict.fromkeys(map(str.strip, row)))):
        yield whole
    else:
        yield from filter(None, (read_setting(line, cell) for cell in row))


def settings_in_header(header: Row, header_line: int, rows: dict[int, Row]) -> dict[int, Setting]:
    """Rigol adds `tInc = 1e-3` to the names, or `Increment` with one value below it."""
    below = {at: row for at, row in rows.items() if at >= header_line}
    found = {}
    for place, name in enumerate(header):
        filled = (at for at, row in below.items() if any(map(str.strip, row[place : place + 1])))
        first = list(islice(filled, 2))
        if not first:
            found[place] = read_setting(header_line, name)
        elif len(first) == 1 and len(below) > 2:
            found[place] = read_setting(first[0] + 1, f"{name}: {below[first[0]][place]}")
    return {place: setting for place, setting in found.items() if setting}
