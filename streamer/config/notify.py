"""The `[notify]` table."""

from typing import Annotated

from pydantic import Field

from streamer.config.credentials import CredentialFile
from streamer.config.section import Count, Positive, Section


class NotifyConfig(Section):
    """Who is told of alarms."""

    urls_file: CredentialFile | None = None
    """Apprise URLs, one to a line. Left out, they come from STREAMER_NOTIFY_URLS."""
    max_burst: Count = 5
    """Messages that may go out at once after a quiet time."""
    interval_s: Annotated[Positive, Field(le=86400)] = 300.0
    """Wall seconds between messages once the burst is spent."""
    page_url: Annotated[str, Field(pattern=r"^https?://\S+$", max_length=500)] | None = None
    """The link in notices. Left out, it is the address on which the page is served."""
