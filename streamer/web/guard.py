"""Who may read, and who may act."""

import hmac
import ipaddress
import socket
from urllib.parse import urlsplit

from aiohttp import web

from streamer.config import HttpConfig
from streamer.config.credentials import read_secret
from streamer.errors import InputError

TOKEN_VARIABLE = "STREAMER_HTTP_TOKEN"


class Guard:
    """Raises the HTTP error for a request that is not allowed."""

    def __init__(self, config: HttpConfig, bound_host: str) -> None:
        secret = read_secret(config.token_file, "http.token_file", TOKEN_VARIABLE)
        self._token = secret.get_secret_value() if secret else ""
        if not all("!" <= letter <= "~" for letter in self._token):
            raise InputError("the page's token should be ASCII letters, digits and punctuation")
        self._local = is_loopback(bound_host)
        own = socket.gethostname()
        self._names = {name.lower() for name in (*config.names, bound_host, own, f"{own}.local")}

    @property
    def read_only(self) -> bool:
        """Whether no action can ever be allowed."""
        return not (self._local or self._token)

    def check_reading(self, request: web.Request) -> None:
        """On loopback, refuse unknown host names, which DNS rebinding would otherwise let in."""
        if self._local:
            self._check_name(request)

    def check_origin(self, request: web.Request) -> None:
        """Refuse a request from another site. Only browsers send an Origin header."""
        origin = request.headers.get("Origin")
        if origin is not None and origin.partition("://")[2].lower() != request.host.lower():
            raise web.HTTPForbidden(text="requests from another origin are refused")

    def check_action(self, request: web.Request) -> None:
        """Name, origin and token must all be right."""
        self._check_name(request)
        self.check_origin(request)
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="send the command as application/json")
        if self._token:
            given = request.headers.get("Authorization", "").encode(errors="replace")
            if not hmac.compare_digest(given, f"Bearer {self._token}".encode()):
                challenge = {"WWW-Authenticate": "Bearer"}
                raise web.HTTPUnauthorized(text="actions need the token", headers=challenge)
        elif not (self._local and is_loopback(_host_name(request))):
            raise web.HTTPForbidden(
                text="off loopback, actions need a token: "
                f"start the monitor with {TOKEN_VARIABLE} or http.token_file"
            )

    def _check_name(self, request: web.Request) -> None:
        name = _host_name(request)
        # No other site can be served under an address of this machine, only under a name.
        if not (name in self._names or name == "localhost" or _address(name)):
            raise web.HTTPForbidden(text="this host name is not known; add it to http.names")


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach it."""
    address = _address(host)
    return address.is_loopback if address else host == "localhost"


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _host_name(request: web.Request) -> str:
    try:
        return urlsplit(f"//{request.host}").hostname or ""
    except ValueError:
        return ""
