"""The `[alarms]` and `[coincidence]` tables."""

from streamer.config.section import Section


class AlarmsConfig(Section):
    """When to raise an alarm."""


class CoincidenceConfig(Section):
    """Peaks of several cells at one time."""
