"""Tells steps and sweeps of a wire's drive or frequency from noise and from slow tracking."""

import math
from dataclasses import dataclass
from typing import NamedTuple

# For white noise, this many mean reversals are about five sigma of a change.
_NOISE_FACTOR = 8.0
_REVERSALS_AVERAGED = 50
# These two are in settling times, and chosen by judgement. The reference follows with the first,
# and steps that are closer than the second belong to one sweep.
_REFERENCE_SETTLINGS, _SWEEP_SETTLINGS = 3.0, 6.0


class StepLimits(NamedTuple):
    """Changes that keep coming count only once they add up, so that tracking stays live."""

    lone: float
    """A change above this is a step, if the value was held for `held_settlings` before."""
    held_settlings: float
    drift: float
    """Any other is a step if it takes the value this far from its running mean."""
    sweep_margin: float
    """In a sweep, the dead time waits for the next step for so many of the last pause."""


@dataclass
class RetuningWatch:
    """Follows one setting. It has to see only the rows at which the value changes."""

    value: float = math.nan
    earlier_value: float = math.nan
    reference: float = math.nan
    """The running mean since the last step."""
    mean_reversal: float = 0.0
    """How far the value goes to and fro. Noise does that, and steps and sweeps do not."""
    changed_row: int = 0
    stepped_row: int | None = None

    def dead_rows(
        self, value: float, row: int, settling_rows: int, limits: StepLimits, scale: float
    ) -> int:
        """How many rows a new value spoils, from this one on. `limits` are shares of `scale`."""
        earlier, last, held = (
            self.earlier_value,
            self.value,
            (row - self.changed_row) / settling_rows,
        )
        self.earlier_value, self.value, self.changed_row = last, value, row
        if math.isnan(last):
            self.reference = value
            return 0
        self.reference = last + math.exp(-held / _REFERENCE_SETTLINGS) * (self.reference - last)
        if held > _SWEEP_SETTLINGS:
            self.mean_reversal = 0.0
        # The last digit of a read-back flickers between two values.
        is_flicker = value == earlier and held <= _SWEEP_SETTLINGS
        is_lone = held > limits.held_settlings and not is_flicker
        noise = _NOISE_FACTOR * self.mean_reversal
        limit = max(scale * limits.drift, noise)
        if held <= 1 and (value - last) * (last - earlier) < 0:
            reversal = min(abs(value - last), abs(last - earlier), limit)
            self.mean_reversal += (reversal - self.mean_reversal) / _REVERSALS_AVERAGED
        is_lone_step = is_lone and abs(value - last) > max(scale * limits.lone, noise)
        if not is_lone_step and abs(value - self.reference) <= limit:
            return 0
        apart_rows = math.inf if self.stepped_row is None else row - self.stepped_row
        self.reference, self.stepped_row = value, row
        is_sweep = apart_rows < _SWEEP_SETTLINGS * settling_rows
        return settling_rows + (math.ceil(limits.sweep_margin * apart_rows) if is_sweep else 0)
