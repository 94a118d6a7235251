"""The `[http]` table."""

from typing import Annotated, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from streamer.config.credentials import CredentialFile
from streamer.config.section import Count, Positive, Section

DEFAULT_HTTP_PORT = 8765
OFF = "off"

_HostName = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,253}$")]
_LineName = Annotated[str, Field(min_length=1, max_length=32)]


class HttpAddress(NamedTuple):
    """Where the page is served. Port 0 takes any free one."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read `HOST:PORT`."""
        problem = ValueError(f"should be HOST:PORT, as in 127.0.0.1:{DEFAULT_HTTP_PORT}, or {OFF}")
        try:
            parts = urlsplit(f"//{text}")
            host, port = (parts.hostname or "").encode("idna").decode(), parts.port
        except ValueError:
            raise problem from None
        if not host or port is None or parts.netloc != text or "@" in text:
            raise problem
        return cls(host, port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class HttpConfig(Section):
    """The page, its API, and the routes for Prometheus."""

    address: str | None = None
    """HOST:PORT or `off`. Left out: loopback, on the default port or else on a free one."""
    token_file: CredentialFile | None = None
    """Left out, the token comes from STREAMER_HTTP_TOKEN."""
    names: list[_HostName] = Field(default=[])
    """Further host names under which the page is opened, as behind a proxy."""
    max_clients: Count = 64
    lines: dict[_LineName, Positive] = Field(default={})
    """Known energies to mark in the spectra, by label."""

    @field_validator("address")
    @classmethod
    def _is_address(cls, address: str | None) -> str | None:
        return address if address in (None, OFF) else str(HttpAddress.parse(address or ""))
