"""What a person at the terminal sees: a live table, or plain log lines where that cannot work."""

import asyncio
import logging
import math
import time
from collections.abc import Callable

from rich.console import Console, Group
from rich.live import Live
from rich.logging import RichHandler
from rich.table import Table
from rich.text import Text

from streamer.channel.results import Peak
from streamer.monitor.channel import ChannelOverview
from streamer.monitor.status import Overview
from streamer.mqtt.messages import AlarmMessage, ChannelStatus, ServiceStatus, ValueMessage
from streamer.service.output import is_behind
from streamer.times import with_local_times

log = logging.getLogger(__name__)

_TABLE_REFRESH_S = 0.5
_SUMMARY_EVERY_S = 60.0
# The first connection to the broker gets this long. A failed attempt is logged at once anyway.
_FIRST_CONNECTION_S = 5.0
_ROWS_AROUND_CHANNELS = 10
_MOST_CHANNELS_IN_LOG = 10
_MOST_ALARM_LINES = _MOST_SLOW_LINES = 5
_NO_BROKER = "The broker is not connected; peaks and alarms wait for it"
_LEVEL_STYLES = ("dim", "yellow", "red")
_STATE_STYLES = {"running": "green", "learning": "cyan", "stale": "yellow", "failed": "red"}


def log_to(console: Console) -> None:
    """Send the log to the console: above the table in a terminal, else as plain lines."""
    handler: logging.Handler
    if console.is_interactive:
        handler = RichHandler(console=console, show_path=False, log_time_format="%X")
    else:
        handler = logging.StreamHandler(console.file)
        handler.setFormatter(
            logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z")
        )
    logging.basicConfig(level=logging.INFO, handlers=[handler], format="%(message)s", force=True)


async def show(console: Console, overview: Callable[[], Overview], title: str) -> None:
    """Keep the console up to date until cancelled, and leave the final state on it."""
    if not console.is_interactive:
        await _log_summaries(overview)
        return
    broker_due_s = time.monotonic() + _FIRST_CONNECTION_S

    def screen() -> Group:
        return _screen(overview(), title, console.height, time.monotonic() >= broker_due_s)

    with Live(console=console, auto_refresh=False) as live:
        try:
            while True:
                # Old tables are of no use, and would push the log's lines out of the queue.
                if not is_behind(console.file):
                    live.update(screen(), refresh=True)
                await asyncio.sleep(_TABLE_REFRESH_S)
        finally:
            live.update(screen())


def _screen(overview: Overview, title: str, height: int, is_broker_due: bool) -> Group:
    lines = [_alarm_line(alarm) for alarm in overview.alarms[:_MOST_ALARM_LINES]]
    if (more := len(overview.alarms) - len(lines)) > 0:
        lines.append(Text(f"And {more} more alarms: see streamer alarms", "dim"))
    lines += [Text(_reading(one), no_wrap=True) for one in overview.slow[:_MOST_SLOW_LINES]]
    if overview.service.feed_problem:
        lines.insert(0, Text(overview.service.feed_problem, "yellow"))
    if overview.compiling:
        lines.insert(0, Text(overview.compiling, "cyan"))
    if is_broker_due and not overview.service.broker_connected:
        lines.insert(0, Text(_NO_BROKER, "red bold", no_wrap=True, overflow="ellipsis"))
    return Group(_channel_table(overview, title, height - len(lines)), *lines)


def _reading(slow: ValueMessage) -> str:
    return f"{slow.label or slow.channel}: {slow.value:.5g} {slow.unit}" + (
        " (stale)" if slow.state == "stale" else ""
    )


def _alarm_line(alarm: AlarmMessage) -> Text:
    style = _LEVEL_STYLES[alarm.level] + ("" if alarm.acknowledged else " bold")
    line = f"{alarm.channel} {alarm.name} ({alarm.state}): {with_local_times(alarm.message)}"
    return Text(line, style, no_wrap=True, overflow="ellipsis")


def _channel_table(overview: Overview, title: str, height: int) -> Table:
    """As many channels as fit in `height` lines, those that need attention first."""
    channels = _by_urgency(overview)
    shown = channels[: max(height - _ROWS_AROUND_CHANNELS, 1)]
    caption = _totals(overview.service)
    if len(shown) < len(channels):
        caption += f"; {len(channels) - len(shown)} cells not shown"
    table = Table(
        title=Text(title, "bold"),
        caption=Text(caption, "dim"),
        box=None,
        expand=True,
        padding=(0, 1, 0, 0),
    )
    table.add_column("Cell", no_wrap=True, max_width=20)
    table.add_column("State", no_wrap=True)
    table.add_column("Shape", no_wrap=True)
    for heading in ("Peaks", "Rate (Hz)", "Noise", "Live", "Last peak", "At"):
        table.add_column(heading, justify="right", no_wrap=True)
    for channel in shown:
        status, peak = channel.status, channel.last_peak
        # Plain strings would be read as markup, and names and units come from outside.
        table.add_row(
            Text(status.channel),
            Text(status.state, _STATE_STYLES.get(status.state, "")),
            Text(status.shape_source, "yellow" if status.shape_source == "default" else ""),
            str(status.peaks),
            _rate(status),
            _number(status.noise_rms, ".3g"),
            _number(status.live_fraction, ".0%"),
            Text(_energy(peak)),
            _time_of_day(peak),
        )
    return table


async def _log_summaries(overview: Callable[[], Overview]) -> None:
    # Soon after the start someone is watching; later the log should stay short.
    pause_s = 5.0
    try:
        while True:
            await asyncio.sleep(pause_s)
            _log_summary(overview())
            if not overview().compiling:
                pause_s = min(2 * pause_s, _SUMMARY_EVERY_S)
    finally:
        _log_summary(overview())


def _log_summary(overview: Overview) -> None:
    alarms = f"; alarms that are not ok: {len(overview.alarms)}" if overview.alarms else ""
    log.info("%s%s", _totals(overview.service), alarms)
    if overview.compiling:
        log.info("%s", overview.compiling)
    if not overview.service.broker_connected:
        log.warning(_NO_BROKER)
    for channel in _by_urgency(overview)[:_MOST_CHANNELS_IN_LOG]:
        status = channel.status
        log.info(
            "Cell %s: %s, %d peaks, rate %s Hz, last peak %s, %s",
            status.channel,
            status.state,
            status.peaks,
            _rate(status).replace("±", "+/-"),
            _energy(channel.last_peak),
            _shape(status),
        )


def _by_urgency(overview: Overview) -> list[ChannelOverview]:
    alarmed = {alarm.channel for alarm in overview.alarms if alarm.level}

    def is_ok(channel: ChannelOverview) -> bool:
        status = channel.status
        return status.state not in ("failed", "stale") and status.channel not in alarmed

    return sorted(overview.channels, key=is_ok)


def _totals(service: ServiceStatus) -> str:
    if service.online and not service.messages:
        return "Waiting for data" if service.feed_connected else "Waiting for the feed"
    counts = {
        "malformed": service.malformed_messages,
        "waiting": service.waiting_messages,
        "dropped": service.dropped_messages,
    }
    troubles = "".join(f", {count} {name}" for name, count in counts.items() if count)
    found = f"{service.peaks} peaks in {service.channels} cell{'s' * (service.channels != 1)}"
    return f"{found}; {service.messages} messages{troubles}"


def _number(value: float | None, form: str) -> str:
    return format(value, form) if value is not None and math.isfinite(value) else "-"


def _rate(status: ChannelStatus) -> str:
    if status.rate is None or status.rate_error is None or math.isnan(status.rate):
        return "-"
    return f"{status.rate:.3g} ± {status.rate_error:.2g}"


def _shape(status: ChannelStatus) -> str:
    if status.rise is None or status.decay is None:
        return "shape not yet known"
    source = "given" if status.shape_source == "learning" else status.shape_source
    return f"{source} shape (rise {status.rise:.3g} s, decay {status.decay:.3g} s)"


def _energy(peak: Peak | None) -> str:
    return f"{peak.energy:.4g} {peak.unit}" if peak else "-"


def _time_of_day(peak: Peak | None) -> str:
    try:
        return time.strftime("%H:%M:%S", time.localtime(peak.timestamp)) if peak else "-"
    except (OverflowError, OSError):
        return "-"
