"""The `[notify]` table."""

from streamer.config.section import Section


class NotifyConfig(Section):
    """Who is told of alarms."""
