"""Logging that a broken feed cannot flood."""

import logging
import time
from dataclasses import dataclass, field

log = logging.getLogger(__name__)

QUIET_S = 30.0


@dataclass
class ThrottledLog:
    """Logs each kind of trouble at most once in `QUIET_S`, saying how many were left out."""

    _last_s: dict[str, float] = field(default_factory=dict)
    _left_out: dict[str, int] = field(default_factory=dict)

    def warning(self, template: str, *values: object, traceback: bool = False) -> None:
        """The template is the kind, so outside text belongs in the values."""
        now_s = time.monotonic()
        if template in self._last_s and now_s - self._last_s[template] < QUIET_S:
            self._left_out[template] = self._left_out.get(template, 0) + 1
            return
        self._last_s[template] = now_s
        left_out = self._left_out.pop(template, 0)
        more = f" ({left_out} more like this were not logged)" if left_out else ""
        log.warning(template + more, *values, exc_info=traceback)
