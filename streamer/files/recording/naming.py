"""What the names and units of columns say."""

import re
from collections.abc import Iterable

SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
SECONDS_PER_UNIT |= {"d": 86_400.0}
_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "[uµμ]s|[uµμ]secs?|micros|microseconds?",
    "ns": "ns|nsecs?|nanoseconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_UNIT = "|".join(_SPELLINGS.values())
_TIME = re.compile(
    r"(?:t|(?:(?:unix|epoch|elapsed|rel|relative|abs|absolute|utc|date|sample|run)[ _.-]?)?"
    r"(?:times?(?:[ _-]?stamps?)?)|unix|epoch|elapsed|zeit|temps|tiempo|tempo|seconds|millis)"
    rf"(?:[ _/,.(\[-]+(?:in )?(?:{_UNIT}|utc|unix)[)\]]?|(?<=time)(?:{_UNIT}))?",
    re.IGNORECASE,
)
_UNIT_AT_END = re.compile(
    rf"(?:[ _/,.(\[-]|time(?!s$)|^(?=\w{{6}}))({_UNIT})[)\]]?$", re.IGNORECASE
)
_ANY_UNIT = re.compile(
    rf"[(\[].*[)\]]|{_UNIT}|[pnuµμmkM]?(?:V|A|K|W|Hz|eV|Ohm|Ω)|volts?|counts?|adc|a\.?u\.?|°C|-|",
    re.IGNORECASE,
)
_CHANNEL_LABEL = re.compile(r"(?:ch|chan|channel|cell|sensor|variable|name)(?:[ _]?id)?", re.I)
PEAK_COLUMNS = {"channel", "energy", "unit", "flags"}


def is_time(name: str) -> bool:
    """Whether a column is called as time is, such as `time_s` or `t (ms)`."""
    return bool(_TIME.fullmatch(name) or _TIME.fullmatch(name.rpartition("/")[2]))


def unit_seconds(unit: str) -> float | None:
    """The length of a unit such as `ms` or `[min]`, if it is one of time."""
    for key, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, unit.strip(" ()[]"), re.IGNORECASE):
            return SECONDS_PER_UNIT[key]
    return None


def seconds_in_name(name: str) -> float | None:
    """The length of the unit of time that ends a name."""
    match = _UNIT_AT_END.search(name)
    return unit_seconds(match[1]) if match else None


def is_unit_row(row: list[str]) -> bool:
    """Whether a row holds units rather than names."""
    return all(map(_ANY_UNIT.fullmatch, row)) or any(map(unit_seconds, row[:1]))


def words(line: str) -> list[str]:
    """The words of a line, whatever parts them."""
    return re.findall(r"\w+", line)


def plain(name: str) -> str:
    """`Energy Error` as `energy_error`."""
    return "_".join(words(name.lower()))


def are_of_peaks(names: Iterable[str]) -> bool:
    """Whether these are the columns of a table of peaks, of which one may have been deleted."""
    found = set(map(plain, names))
    return found >= PEAK_COLUMNS or found >= {"energy", "energy_error", "significance"}


def labels_channels(name: str) -> bool:
    """Whether a column seems to say which channel a row belongs to."""
    return bool(_CHANNEL_LABEL.fullmatch(name))
