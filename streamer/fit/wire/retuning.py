"""Tells steps and sweeps of a wire's drive or frequency from noise and from slow tracking."""

import math
from dataclasses import dataclass

# For white noise, this many mean changes from row to row are 5.6 sigma.
_NOISE_FACTOR = 7.0
_NOISE_ROWS = 100
# These two are in settling times, and chosen by judgement. The reference follows with the first,
# and changes that are closer than the second belong together.
_REFERENCE_SETTLINGS, _TOGETHER_SETTLINGS = 3.0, 6.0
# In a sweep, the next step may come this much later than the last one did.
_SWEEP_MARGIN = 1.5


@dataclass
class RetuningWatch:
    """Follows one setting. It has to see only the rows at which the value changes."""

    value: float = math.nan
    reference: float = math.nan
    """The running mean since the last step."""
    mean_change: float = 0.0
    """From row to row, which is the noise of a value that is read back."""
    changed_row: int = 0
    stepped_row: int | None = None

    def dead_rows(
        self, value: float, row: int, settling_rows: int, lone_limit: float, drift_limit: float
    ) -> int:
        """How many rows a new value spoils, from this one on.

        A lone change is a step above `lone_limit`. Changes that keep coming are a step only once
        they have moved the value by `drift_limit`, so that tracking costs no live time.
        """
        last, held_rows = self.value, row - self.changed_row
        self.value, self.changed_row = value, row
        if math.isnan(last):
            self.reference = value
            return 0
        memory = math.exp(-held_rows / (_REFERENCE_SETTLINGS * settling_rows))
        self.reference = last + memory * (self.reference - last)
        self.mean_change *= math.exp(-held_rows / _NOISE_ROWS)
        together_rows = _TOGETHER_SETTLINGS * settling_rows
        limit = lone_limit if held_rows > together_rows else drift_limit
        limit = max(limit, _NOISE_FACTOR * self.mean_change)
        self.mean_change += min(abs(value - last), limit) / _NOISE_ROWS
        if abs(value - self.reference) <= limit:
            return 0
        apart_rows = math.inf if self.stepped_row is None else row - self.stepped_row
        self.reference, self.stepped_row = value, row
        is_sweep = apart_rows < together_rows
        return settling_rows + (math.ceil(_SWEEP_MARGIN * apart_rows) if is_sweep else 0)
