"""Marked periods and changes of settings, laid over any figure against time."""

from collections.abc import Sequence
from dataclasses import dataclass

from streamer.channel.marks import MarkedPeriod
from streamer.plots import style
from streamer.plots.style import Figure, Part, TimeAxis, text

_MAX_MARKS, _MAX_CHANGES = 100, 50
# As shares of the axis: the room that a label needs, and within which changes share one.
_LABEL_SHARE, _SAME_SHARE = 0.04, 0.12
_LABEL_AT_END = 0.3  # A label this near the end of the axis extends to the left.
_INSET_SHARE = 0.002  # Plotly hides a label that rounding has put just outside its axis.
_FEW_MARKS, _LINES_IN_HOVER = 4, 8


@dataclass(frozen=True, slots=True)
class TimedNote:
    """Something that happened at one time."""

    time_s: float
    text: str
    """Shown under the pointer."""
    label: str = ""
    """A word for it that stands in the plot."""


def annotated(
    figure: Figure,
    marks: Sequence[MarkedPeriod],
    changes: Sequence[TimedNote],
    limits: tuple[float, float] | None = None,
) -> Figure:
    """`limits` are those of the axis, if they are not to follow the data."""
    layout = figure["layout"]
    if (time := TimeAxis.of(figure)) is None:
        return figure
    if limits is not None:
        time.first_s, time.last_s = limits
        layout["xaxis"] |= time.limits()
    shown = [one for one in marks if one.since < time.last_s and one.limits[1] > time.first_s]
    bands = [_band(one, time, len(shown) <= _FEW_MARKS) for one in shown[-_MAX_MARKS:]]
    changes = [one for one in changes if time.first_s <= one.time_s <= time.last_s]
    groups, times_s = _grouped(changes, time), sorted({one.time_s for one in changes})
    lines = [style.upright_line(x, style.INK) for x in time.at(times_s[-_MAX_CHANGES:])]
    layout["shapes"] = [*layout.get("shapes", []), *(band for band, _ in bands), *lines]
    layout["annotations"] = [
        *layout.get("annotations", []),
        *(label for _, label in bands),
        *(_change_label(one, time) for one in groups),
    ]
    return figure


def _band(mark: MarkedPeriod, time: TimeAxis, is_one_of_few: bool) -> tuple[Part, Part]:
    start_s, stop_s = max(mark.since, time.first_s), min(mark.limits[1], time.last_s)
    x0, x1 = time.at([start_s, stop_s])
    colour, fill = (
        (style.AMBER, style.AMBER_SHADE) if mark.exclude else (style.PURPLE, style.RUN_SHADE)
    )
    band: Part = {"type": "rect", "x0": x0, "x1": x1, "yref": "paper", "y0": 0, "y1": 1}
    band |= {"fillcolor": fill, "line": {"width": 0.5, "color": colour}, "layer": "below"}
    words = text(mark.label) + " (excluded)" * mark.exclude
    has_room = is_one_of_few or stop_s - start_s > _LABEL_SHARE * (time.last_s - time.first_s)
    # An excluded period often lies within a run, so its label has a line of its own.
    is_late = start_s > time.last_s - _LABEL_AT_END * (time.last_s - time.first_s)
    inset_s = _INSET_SHARE * (time.last_s - time.first_s)
    (x,) = time.at([stop_s - inset_s if is_late else start_s + inset_s])
    side = {"x": x, "xanchor": "right" if is_late else "left"}
    place = side | {"yshift": -17 * mark.exclude}
    return band, _label(words if has_room else "◆", words, colour) | place


def _grouped(changes: Sequence[TimedNote], time: TimeAxis) -> list[list[TimedNote]]:
    groups: list[list[TimedNote]] = []
    near_s = _SAME_SHARE * (time.last_s - time.first_s)
    for one in sorted(changes, key=lambda one: one.time_s):
        if groups and one.time_s - groups[-1][0].time_s <= near_s:
            groups[-1].append(one)
        else:
            groups.append([one])
    return groups


def _change_label(group: list[TimedNote], time: TimeAxis) -> Part:
    first, *others = dict.fromkeys(one.label for one in group)
    words = text(first, 16) + (f" and {len(others)} more" if others else "")
    hover = "<br>".join(text(one.text, 120) for one in group[:_LINES_IN_HOVER])
    is_late = group[0].time_s > (time.first_s + time.last_s) / 2
    place = {"x": time.at([group[0].time_s])[0], "xanchor": "right" if is_late else "left"}
    return _label(words, hover, style.INK) | place | {"y": 0, "yanchor": "bottom"}


def _label(words: str, hover: str, colour: str) -> Part:
    label: Part = {"text": words, "hovertext": hover, "showarrow": False, "font": {"color": colour}}
    return label | {"yref": "paper", "y": 1, "yanchor": "top", "bgcolor": style.LABEL_BACKGROUND}
