"""The `[store]` table."""

from streamer.config.section import Section


class StoreConfig(Section):
    """What is kept on disk."""
