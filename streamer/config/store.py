"""The `[store]` table."""

from pathlib import Path

from pydantic import field_validator

from streamer.config.section import Positive, Section, expand_home


class StoreConfig(Section):
    """What is kept on disk. Days count the time for which the monitor has run."""

    directory: Path | None = None
    """Left out, each feed and prefix gets a folder of its own in the user's state folder."""
    keep_samples_days: Positive = 30.0
    keep_results_days: Positive = 730.0
    """For peaks, live and dead time, alarm history, and what the broker has not yet taken."""
    max_gigabytes: Positive = 10.0
    """Past this, the oldest samples go first, and then the oldest results."""

    @field_validator("directory")
    @classmethod
    def _expand(cls, directory: Path | None) -> Path | None:
        return None if directory is None else expand_home(directory)
