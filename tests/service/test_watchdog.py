import asyncio
import secrets
import socket
import sys

import pytest

from streamer.service.watchdog import keep_watchdog
from tests.support.brokers import until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="systemd is for Linux")


async def test_signs_of_life_are_sent_only_while_the_monitor_works(monkeypatch):
    name = f"streamer-test-{secrets.token_hex(8)}"
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    monkeypatch.setenv("WATCHDOG_USEC", "20000")
    monkeypatch.delenv("WATCHDOG_PID", raising=False)
    answers = [True, False, False, True]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.setblocking(False)
        task = asyncio.create_task(keep_watchdog(lambda: bool(answers and answers.pop())))
        await until(lambda: not answers)
        task.cancel()
        await asyncio.wait([task])
        heard = [systemd.recv(100) for _ in range(4)]
    assert heard == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1", b"STOPPING=1"]
