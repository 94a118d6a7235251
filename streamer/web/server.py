"""The listening socket, the static files, and what all responses share."""

import asyncio
import contextlib
import errno
import functools
import logging
import socket
from collections.abc import AsyncIterator
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from streamer.config import Config
from streamer.config.http import DEFAULT_HTTP_PORT, OFF, HttpAddress
from streamer.errors import BusyError, InputError
from streamer.monitor.loop import LiveLoop
from streamer.plots import THEME_SCRIPT, plotly_script
from streamer.web.bodies import ResponseBodies
from streamer.web.guard import TOKEN_VARIABLE, Guard
from streamer.web.push import Push
from streamer.web.request_limiter import RequestLimiter
from streamer.web.routes import Routes

log = logging.getLogger(__name__)

_MAX_BODY_BYTES = 4096
_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
# plotly.js adds an empty style element, which this is the hash of, and fills it by script.
_EMPTY_STYLE = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
# It sets the exponents of its tick labels with the attribute style="font-size:70%".
_EXPONENT_STYLE = "'unsafe-hashes' 'sha256-S+l+cz1wXqs2B0FcjqqT7NvjwGmhD1UjJswXjlSkj0s='"
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    f"style-src 'self' {_EMPTY_STYLE}; style-src-attr {_EXPONENT_STYLE}; "
    "img-src 'self' data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


@contextlib.asynccontextmanager
async def page_server(config: Config, loop: LiveLoop) -> AsyncIterator[str | None]:
    """Serve during the block. Gives the page's URL, or None if it is turned off."""
    if config.http.address == OFF:
        yield None
        return
    wanted = HttpAddress.parse(config.http.address or f"127.0.0.1:{DEFAULT_HTTP_PORT}")
    guard, limiter = Guard(config.http, wanted.host), RequestLimiter(config.http.max_clients)
    with (
        _listen(wanted, insist=config.http.address is not None) as listener,
        contextlib.closing(ResponseBodies(loop)) as bodies,
    ):
        routes = Routes(loop, bodies, guard, Push(config.http.max_clients))
        runner = web.AppRunner(
            _application(routes, guard, limiter),
            access_log=None,
            shutdown_timeout=0.2,
            keepalive_timeout=75,
        )
        await runner.setup()
        assert runner.server is not None
        protocol = functools.partial(limiter.protocol, runner.server)
        accepting = await asyncio.get_running_loop().create_server(protocol, sock=listener)
        try:
            if guard.read_only:
                log.warning("The page is read-only: off loopback, actions need %s", TOKEN_VARIABLE)
            host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(wanted.host, wanted.host)
            yield f"http://{HttpAddress(host, listener.getsockname()[1])}/"
        finally:
            accepting.close()
            await runner.cleanup()


def _listen(address: HttpAddress, insist: bool) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family)
    except OSError as error:
        if not insist and error.errno in (errno.EADDRINUSE, errno.EACCES):
            return _listen(address._replace(port=0), insist=True)
        cause = (error.strerror or "").partition(" (while")[0]
        raise InputError(
            f"cannot serve the page on {address}: {cause}; pass another --http HOST:PORT, or off"
        ) from None


def _application(routes: Routes, guard: Guard, limiter: RequestLimiter) -> web.Application:
    @web.middleware
    async def checked(request: web.Request, handler: Handler) -> web.StreamResponse:
        await limiter.wait()
        try:
            guard.check_reading(request)
            return await handler(request)
        except InputError as error:
            return _refusal(400, str(error))
        except BusyError as error:
            return _refusal(503, str(error), {"Retry-After": "1"})
        except web.HTTPClientError as error:
            kept = {k: v for k, v in error.headers.items() if k in ("Allow", "WWW-Authenticate")}
            return _refusal(error.status, error.text or error.reason, kept)

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    app = web.Application(middlewares=[checked], client_max_size=_MAX_BODY_BYTES)
    app.on_response_prepare.append(add_headers)
    app.add_routes(routes.table())
    app.add_routes(web.get(url, _sender(path)) for url, path in _files().items())
    return app


def _refusal(status: int, message: str, headers: dict[str, str] | None = None) -> web.Response:
    return web.json_response({"ok": False, "message": message}, status=status, headers=headers)


def _files() -> dict[str, Path]:
    """Every file that is served, so that no path ever comes from a request."""
    own = {f"/page/{path.name}": path for path in _STATIC.iterdir() if path.suffix in _TYPES}
    return own | {
        "/": _STATIC / "index.html",
        "/page/plotly.js": plotly_script(),
        "/page/plot-theme.js": THEME_SCRIPT,
    }


def _sender(path: Path) -> Handler:
    async def send(request: web.Request) -> web.FileResponse:
        # Named here, since some systems' tables give scripts a type that browsers refuse.
        kind = f"{_TYPES[path.suffix]}; charset=utf-8"
        return web.FileResponse(path, headers={"Content-Type": kind})

    return send
