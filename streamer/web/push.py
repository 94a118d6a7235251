"""Sends the latest state over a WebSocket, one message at a time."""

import asyncio
import contextlib
import json
import time
from collections.abc import Awaitable, Callable

from aiohttp import WSMsgType, web

from streamer.errors import BusyError, InputError

PERIOD_S = 0.4
_CONFIRM_TIMEOUT_S = 30.0


class Push:
    """A client confirms each message before it gets the next, so nothing queues for a slow one."""

    def __init__(self, max_clients: int) -> None:
        self._max_clients = max_clients
        self._clients = 0

    async def serve(
        self, request: web.Request, latest: Callable[[], Awaitable[bytes]]
    ) -> web.WebSocketResponse:
        """Push messages until the client leaves, or fails to confirm one in time."""
        if self._clients >= self._max_clients:
            raise BusyError("too many pages are open; see http.max_clients")
        socket = web.WebSocketResponse(compress=False, max_msg_size=64)
        self._clients += 1
        try:
            await socket.prepare(request)
            with contextlib.suppress(ConnectionError, TimeoutError):
                while await _send(socket, latest):
                    pass
        finally:
            self._clients -= 1
            if socket.prepared and request.transport:
                # A polite close would wait for a peer that may never read again.
                request.transport.abort()
        return socket


async def _send(socket: web.WebSocketResponse, latest: Callable[[], Awaitable[bytes]]) -> bool:
    due_s = time.monotonic() + PERIOD_S
    try:
        message = await latest()
    except (InputError, BusyError) as error:
        message = json.dumps({"error": str(error)}).encode()
    async with asyncio.timeout(_CONFIRM_TIMEOUT_S):
        await socket.send_frame(message, WSMsgType.TEXT)
        if (await socket.receive()).type is not WSMsgType.TEXT:
            return False
    await asyncio.sleep(max(due_s - time.monotonic(), 0))
    return True
