"""Tells systemd that the monitor has started, still works, and is stopping."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable

log = logging.getLogger(__name__)

_PINGS_PER_TIMEOUT = 4


async def keep_watchdog(alive: Callable[[], bool]) -> None:
    """Run as a task until cancelled. The watchdog is pinged only while `alive()` is true."""
    interval_s = _interval_s()
    _notify("READY=1")
    try:
        while interval_s is not None:
            if alive():
                _notify("WATCHDOG=1")
            await asyncio.sleep(interval_s)
        await asyncio.Event().wait()
    finally:
        _notify("STOPPING=1")


def _interval_s() -> float | None:
    timeout_us = os.environ.get("WATCHDOG_USEC", "")
    is_ours = os.environ.get("WATCHDOG_PID") in (None, str(os.getpid()))
    if is_ours and timeout_us.isdecimal() and int(timeout_us) > 0:
        return int(timeout_us) / 1e6 / _PINGS_PER_TIMEOUT
    return None


def _notify(state: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            # A leading @ stands for Linux's abstract namespace.
            link.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        log.warning("Could not send %s to systemd: %s", state, error)
