"""The script of what goes wrong with a signal."""

import math
from dataclasses import dataclass

from daq_sim.errors import ScenarioError, require_positive

MAX_RATE_FACTOR = 1000.0
MAX_REPEATS = 10_000

# Each kind with its usual size and duration in seconds. Zero marks one that it does not take.
_USUAL = {
    "jump": (40.0, math.inf),
    "heater": (150.0, 120.0),
    "spike": (50.0, 0.0),
    "wrong-sign": (60.0, 0.0),
    "huge": (1000.0, 0.0),
    "clip": (50.0, math.inf),
    "stuck": (0.0, 120.0),
    "flat": (0.0, 120.0),
    "nan": (0.0, 30.0),
    "noise": (2.0, math.inf),
    "burst": (100.0, 120.0),
    "drift": (1.2, 3600.0),
}
_FACTORS = ("noise", "burst", "drift")
FAULT_KINDS = tuple(_USUAL)


@dataclass(frozen=True, init=False)
class Fault:
    """Something that befalls one cell, or all, at `at_s`. Size and duration have defaults.

    `size` is a factor for `noise`, `burst` and `drift`, and otherwise in keV.
    """

    kind: str
    at_s: float
    size: float
    duration_s: float
    cell: str | None

    def __init__(
        self,
        kind: str,
        at_s: float,
        size: float | None = None,
        duration_s: float | None = None,
        cell: str | None = None,
    ) -> None:
        if kind not in _USUAL:
            raise ScenarioError(f"there is no fault {kind!r}; choose from {', '.join(_USUAL)}")
        usual_size, usual_duration_s = _USUAL[kind]
        for name, given, usual in (
            ("size", size, usual_size),
            ("duration", duration_s, usual_duration_s),
        ):
            if given and not usual:
                raise ScenarioError(f"a {kind} fault takes no {name}")
        vars(self).update(
            kind=kind,
            at_s=at_s,
            size=usual_size if size is None else size,
            duration_s=usual_duration_s if duration_s is None else duration_s,
            cell=cell,
        )
        self._check()

    def _check(self) -> None:
        if not 0 <= self.at_s < math.inf:
            raise ScenarioError(f"a fault needs a time of zero or more, not {self.at_s:g}")
        if not self.duration_s >= 0:
            raise ScenarioError(
                f"a fault needs a duration of zero or more, not {self.duration_s:g}"
            )
        if not math.isfinite(self.size):
            raise ScenarioError(f"a fault needs a finite size, not {self.size:g}")
        if self.kind in _FACTORS:
            require_positive(f"the size of a {self.kind} fault", self.size)
        if self.kind == "burst" and not 1 <= self.size <= MAX_RATE_FACTOR:
            raise ScenarioError(
                f"a burst needs a size from 1 to {MAX_RATE_FACTOR:g}, not {self.size:g}"
            )

    @property
    def until_s(self) -> float:
        """When it ends."""
        return self.at_s + self.duration_s

    def befalls(self, cell: str) -> bool:
        """Whether it applies to that cell."""
        return self.cell in (None, cell)


def parse_faults(text: str) -> list[Fault]:
    """Read `KIND:S[,size=X][,for=S][,cell=NAME][,count=N,every=S]`."""
    head, *settings = text.split(",")
    kind, _, at = head.partition(":")
    options = dict(setting.partition("=")[::2] for setting in settings)
    cell = options.pop("cell", None)
    usage = ScenarioError(
        "--fault takes KIND:S and then any of size=, for=, cell= and count= with every=, "
        f"as in spike:600,size=80,count=30,every=100, not {text!r}"
    )
    try:
        at_s, count = float(at), int(options.pop("count", 1))
        numbers = {name: float(value) for name, value in options.items()}
    except ValueError:
        raise usage from None
    if set(numbers) - {"size", "for", "every"} or (count > 1) != ("every" in numbers):
        raise usage
    if not 1 <= count <= MAX_REPEATS:
        raise ScenarioError(f"a fault's count must be from 1 to {MAX_REPEATS}, not {count}")
    every_s = numbers.get("every", 0.0)
    return [
        Fault(kind, at_s + n * every_s, numbers.get("size"), numbers.get("for"), cell)
        for n in range(count)
    ]
