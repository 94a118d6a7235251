"""Limits on connections and requests, since even a refusal takes time from the analysis."""

import asyncio
import time

from aiohttp import web

SPARE_CONNECTIONS = 256
"""For requests, beside the connections that are pushed to."""
_REQUESTS_PER_S = 100
_BURST_S = 1.0


class RequestLimiter:
    """Closes connections past the limit at once, and lets requests in at a steady pace."""

    def __init__(self, max_clients: int) -> None:
        self._most = max_clients + SPARE_CONNECTIONS
        self._next_s = 0.0

    def protocol(self, server: web.Server) -> asyncio.BaseProtocol:
        """The protocol for a new connection: HTTP, or one that closes it if there are too many."""
        return server() if len(server.connections) < self._most else _Closing()

    async def wait(self) -> None:
        """Wait until one more request may be handled."""
        now_s = time.monotonic()
        self._next_s = max(self._next_s, now_s - _BURST_S) + 1 / _REQUESTS_PER_S
        await asyncio.sleep(max(self._next_s - now_s, 0))


class _Closing(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()
