"""The routes. Those under /page serve only the page, and may change with it."""

import contextlib
import time
from collections.abc import Awaitable, Callable
from urllib.parse import quote

from aiohttp import web

from streamer.errors import BusyError, InputError
from streamer.monitor.loop import LiveLoop
from streamer.web import metrics
from streamer.web.bodies import FIGURES, ResponseBodies
from streamer.web.guard import Guard
from streamer.web.health import health
from streamer.web.push import Push
from streamer.web.query import Query


class Routes:
    """Parses each request, and wraps what `ResponseBodies` makes for it in a response."""

    def __init__(self, loop: LiveLoop, bodies: ResponseBodies, guard: Guard, push: Push) -> None:
        self._loop, self._bodies, self._guard, self._push = loop, bodies, guard, push

    def table(self) -> list[web.RouteDef]:
        """Every route except those of the static files."""
        bodies = self._bodies
        return [
            web.get("/healthz", self._health),
            web.get("/metrics", self._metrics),
            _json_route("/api/overview", lambda _: bodies.overview()),
            _json_route("/api/peaks", bodies.peaks),
            _json_route("/api/alarms", bodies.alarm_events),
            _json_route("/api/spectrum", bodies.spectrum),
            _json_route("/api/trend", bodies.trend),
            _json_route("/api/samples", bodies.samples),
            _json_route("/api/marks", bodies.marks),
            _csv_route("spectrum", bodies.spectrum_csv),
            _csv_route("trend", bodies.trend_csv),
            web.get("/api/peaks.csv", self._peaks_csv, allow_head=False),
            web.post("/api/command", self._command),
            web.get(f"/page/figure/{{name:{'|'.join(FIGURES)}}}", self._figure),
            self._live_route("/page/live/overview", lambda _: bodies.overview()),
            self._live_route("/page/live/trace", bodies.trace),
        ]

    async def _health(self, request: web.Request) -> web.Response:
        healthy, reason = health(self._loop.overview, time.time())
        return web.Response(text=f"{reason}\n", status=200 if healthy else 503)

    async def _metrics(self, request: web.Request) -> web.Response:
        body = await self._bodies.metrics()
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def _peaks_csv(self, request: web.Request) -> web.StreamResponse:
        query = Query.of(request)
        pieces = self._bodies.peaks_csv(query)
        header = await anext(pieces)
        response = web.StreamResponse(headers=_download("peaks", query.channel))
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            await response.write(header)
            try:
                async for piece in pieces:
                    await response.write(piece)
            except (BusyError, InputError):
                # Cut off, so that the client does not take a part for the whole.
                if request.transport:
                    request.transport.abort()
        return response

    async def _command(self, request: web.Request) -> web.Response:
        self._guard.check_action(request)
        payload = await request.read()
        reply = await self._loop.actions.ask(lambda: self._loop.command(payload))
        return web.json_response(text=reply.model_dump_json(), status=200 if reply.ok else 400)

    async def _figure(self, request: web.Request) -> web.Response:
        body = await self._bodies.figure(request.match_info["name"], Query.of(request))
        return web.json_response(body=body)

    def _live_route(
        self, path: str, make_body: Callable[[Query], Awaitable[bytes]]
    ) -> web.RouteDef:
        async def handle(request: web.Request) -> web.StreamResponse:
            self._guard.check_origin(request)
            query = Query.of(request)
            return await self._push.serve(request, lambda: make_body(query))

        return web.get(path, handle)


def _json_route(path: str, make_body: Callable[[Query], Awaitable[bytes]]) -> web.RouteDef:
    async def handle(request: web.Request) -> web.Response:
        return web.json_response(body=await make_body(Query.of(request)))

    return web.get(path, handle)


def _csv_route(kind: str, make_body: Callable[[Query], Awaitable[bytes]]) -> web.RouteDef:
    async def handle(request: web.Request) -> web.Response:
        query = Query.of(request)
        return web.Response(body=await make_body(query), headers=_download(kind, query.channel))

    return web.get(f"/api/{kind}.csv", handle)


def _download(kind: str, channel: str) -> dict[str, str]:
    name = quote(f"{kind}-{channel}.csv", safe="")
    return {
        "Content-Type": "text/csv; charset=utf-8",
        "Content-Disposition": f"attachment; filename*=UTF-8''{name}",
    }
