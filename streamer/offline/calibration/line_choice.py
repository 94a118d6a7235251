"""Which of the lines in a spectrum are the known ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from streamer.errors import InputError
from streamer.offline.calibration.line_fit import Line

# As shares of the expected position: how far off a line may lie.
_NEAR = 0.15
_IN_RATIO = 0.02
_CLEAR_LEAD = 1.25


@dataclass(frozen=True)
class KnownLines:
    """True energies, and hints in the unit of the peaks. `near` pairs with `energies` in order."""

    energies: tuple[float, ...]
    unit: str = "keV"
    near: tuple[float, ...] = ()
    within: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not self.energies or not all(0 < x < math.inf for x in (*self.energies, *self.near)):
            raise InputError("--line and --near take energies above zero, as in --line 7.3")
        if len(set(self.energies)) < len(self.energies):
            raise InputError("give each --line once")
        if len(self.near) > len(self.energies):
            raise InputError("give at most one --near for each --line, in the same order")
        if self.within is not None and not self.within[0] < self.within[1]:
            raise InputError("--range takes the lowest energy, then the highest")


def choose(seen: Sequence[Line], known: KnownLines, peaks_unit: str) -> tuple[list[Line], str]:
    """A line for each known energy, and the reason for the choice."""
    low, high = known.within or (0.0, math.inf)
    allowed = [line for line in seen if low <= line.position.value <= high]
    narrow = [line for line in allowed if not line.broad]
    first, *others = known.energies

    def refusal(cause: str) -> InputError:
        listed = "".join(f"\n  {describe_line(line, peaks_unit)}" for line in seen)
        hint = "" if known.near else "; point to it with --near or --range"
        return InputError(f"{cause}{hint}. The spectrum has:{listed}" if seen else cause)

    if known.near:
        chosen = [_closest(allowed, near, _NEAR) for near in known.near]
        if chosen[0] is not None:
            scale = chosen[0].position.value / first
            unhinted = known.energies[len(chosen) :]
            chosen += [_closest(allowed, energy * scale, _IN_RATIO) for energy in unhinted]
        for energy, line in zip(known.energies, chosen, strict=False):
            if line is None:
                raise refusal(f"no line was found where {energy:g} {known.unit} should lie")
            if chosen.count(line) > 1:
                raise refusal(f"{energy:g} {known.unit} and another energy point to the same line")
        return [line for line in chosen if line], "the nearest to the given position"
    pool = narrow or (allowed if known.within else [])
    if not pool:
        raise refusal("no narrow line stands out of the background; more peaks may be needed")
    if others:
        fitting = _in_ratio(pool, known.energies)
        totals = [sum(line.count.value for line in lines) for lines in fitting]
        leading = [
            one for one, total in zip(fitting, totals, strict=True) if 2 * total > max(totals)
        ]
        if len(leading) != 1:
            how_many = "several sets of" if fitting else "no"
            raise refusal(f"{how_many} lines stand in the ratio of the given energies")
        which = "the only" if len(fitting) == 1 else "by far the strongest"
        return leading[0], f"{which} lines in the ratio of the given energies"
    if len(pool) == 1:
        return pool, "the only line in the range" if known.within else "the only narrow line"
    calibrated = peaks_unit == known.unit
    if line := _closest(pool, first, _NEAR if calibrated else _IN_RATIO):
        return [line], "it lies at about that energy already"
    best, second, *_ = sorted(pool, key=lambda line: -line.count.value)
    lead = best.count.value - second.count.value
    sure = lead > 2 * math.hypot(best.count.error, second.count.error)
    if not sure or best.count.value < _CLEAR_LEAD * second.count.value:
        raise refusal(f"no line is clearly the strongest, so {first:g} {known.unit} is ambiguous")
    return [best], "the strongest line; if yours is another, give --near or a second --line"


def describe_line(line: Line, unit: str) -> str:
    """One line of text, with the position as `--near` takes it."""
    return (
        f"{'broad bump' if line.broad else 'line'} at {line.position.value:.4g} {unit}, "
        f"sigma {line.sigma.value:.2g}, {line.count.value:.0f} peaks"
    )


def _closest(lines: Sequence[Line], position: float, share: float) -> Line | None:
    line = min(lines, key=lambda line: abs(line.position.value - position), default=None)
    if line and abs(line.position.value - position) < share * position + 3 * line.position.error:
        return line
    return None


def _in_ratio(lines: Sequence[Line], energies: Sequence[float]) -> list[list[Line]]:
    sets = []
    for anchor in lines:
        # The highest line fixes the scale best.
        scale = anchor.position.value / max(energies)
        share = _IN_RATIO + 2 * anchor.position.error / anchor.position.value
        found = [line for energy in energies if (line := _closest(lines, energy * scale, share))]
        if len(set(found)) == len(energies):
            sets.append(found)
    return sets
