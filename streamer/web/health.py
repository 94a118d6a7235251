"""Whether data flows through the monitor, as `/healthz`, the metrics and the page report it."""

from streamer.monitor.status import Overview

_STUCK_S = 30.0
_SILENT_STATES = ("stale", "stopped")


def health(overview: Overview, now_s: float) -> tuple[bool, str]:
    """Whether data flows at the Unix time `now_s`, and a line that says why."""
    service = overview.service
    if not service.online:
        return False, "the monitor has stopped"
    if (idle_s := now_s - service.timestamp) > _STUCK_S:
        return False, f"the analysis has been stuck for {idle_s:.0f} s"
    cause = f". {service.feed_problem}" if service.feed_problem else ""
    # Channels that were recovered from the store prove nothing about the feed.
    is_unread = service.malformed_messages == service.messages and cause
    has_channels = service.channels or service.waiting_messages or overview.slow
    if not service.messages or is_unread or not has_channels:
        return False, f"no samples have come yet{cause}"
    # Slow channels would tell too late that the feed has stopped.
    states = [one.status.state for one in overview.channels] or [one.state for one in overview.slow]
    if not states:
        return True, "data flows, and the analysis is starting"
    if not (flowing := sum(state not in _SILENT_STATES for state in states)):
        return False, f"every channel is stale{cause}"
    return True, f"data flows in {flowing} of {len(states)} channels"
