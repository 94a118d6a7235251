"""What the simulator raises for a description it cannot run."""

import math


class ScenarioError(ValueError):
    """The simulation cannot be run as described. The text names the cause."""


def require_positive(name: str, value: float) -> None:
    """Refuse zero, negative numbers, infinity and NaN."""
    if not 0 < value < math.inf:
        raise ScenarioError(f"{name} must be a positive number, not {value:g}")
