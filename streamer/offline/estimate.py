"""Measured values with their errors."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """A value and its standard error."""

    value: float
    error: float

    def times(self, factor: float) -> "Estimate":
        """The same in another unit."""
        return Estimate(self.value * factor, self.error * factor)


def binomial(successes: int, tries: int) -> Estimate:
    """The share, with half its one-sigma Wilson interval, which does not vanish at 0 or 1."""
    if not tries:
        return Estimate(math.nan, math.nan)
    share = successes / tries
    return Estimate(share, math.sqrt(tries * share * (1 - share) + 0.25) / (tries + 1))
