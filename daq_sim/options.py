"""The options that `daq-sim serve` and `daq-sim write` share."""

import functools
import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from daq_sim.errors import ScenarioError
from daq_sim.faults import FAULT_KINDS, parse_faults
from daq_sim.polling import Polling
from daq_sim.readout import Readout
from daq_sim.scenarios import RateChange, Scenario


def _readout_option(numbers: str, text: str) -> Any:
    return Option(metavar=f"{numbers}[:CELL]", help=f"{text} May be repeated.")


@dataclass(frozen=True)
class SimulationOptions:
    """Each field is a flag of both commands."""

    seed: Annotated[int, Option(help="The same seed gives the same samples.")] = 0
    truth: Annotated[Path | None, Option(help="Write the true pulses to this CSV file.")] = None
    cells: Annotated[int | None, Option(help="Repeat the scenario's cells up to this many.")] = None
    rate: Annotated[float, Option(metavar="HZ", help="Sample rate.")] = Scenario.rate_hz
    rise: Annotated[float, Option(metavar="S", help="Rise time constant.")] = Scenario.rise_s
    decay: Annotated[float, Option(metavar="S", help="Decay time constant.")] = Scenario.decay_s
    noise: Annotated[float | None, Option(metavar="KEV", help="Noise rms.  [default: 1]")] = None
    rate_change: Annotated[
        list[str] | None,
        Option(
            metavar="S:FACTOR[:CELL]",
            help="From S seconds of sample time on, pulses come at FACTOR times the scenario's "
            "rate, in one cell or in all. May be repeated.",
        ),
    ] = None
    fault: Annotated[
        list[str] | None,
        Option(
            metavar="KIND:S[,size=X][,for=S][,cell=NAME][,count=N,every=S]",
            help=f"A fault at S seconds of sample time: {', '.join(FAULT_KINDS)}. May be repeated.",
        ),
    ] = None
    fault_truth: Annotated[Path | None, Option(help="List the faults in this CSV file.")] = None
    gain: Annotated[float, Option(help="Output for each keV. Negative inverts the signal.")] = (
        Scenario.gain
    )
    offset: Annotated[float, Option(help="Added to the output, after the gain.")] = Scenario.offset
    low_pass: Annotated[
        list[str] | None,
        _readout_option("ORDER:S", "A lock-in's filter: ORDER poles of S seconds each."),
    ] = None
    output_noise: Annotated[
        list[str] | None, _readout_option("KEV", "White noise rms, added after the filters.")
    ] = None
    tail: Annotated[
        list[str] | None,
        _readout_option("SHARE:S", "Pulses gain SHARE of themselves, low-passed at S seconds."),
    ] = None
    high_pass: Annotated[
        list[str] | None, _readout_option("HZ", "AC coupling: one pole with this corner.")
    ] = None
    compression: Annotated[
        list[str] | None, _readout_option("KEV", "The signal becomes KEV * tanh(signal / KEV).")
    ] = None
    ringing: Annotated[
        list[str] | None, _readout_option("S", "One damped sine in every S seconds.")
    ] = None
    poll: Annotated[
        str | None,
        Option(
            metavar="MIN:MAX[:STALL:N]",
            help="Sample at random steps of MIN to MAX seconds. One step in N lasts STALL seconds.",
        ),
    ] = None
    sweep: Annotated[
        Path | None, Option(help="Write a frequency sweep of the wire to this CSV file.")
    ] = None

    def applied_to(self, scenario: Scenario) -> Scenario:
        """The scenario as these options change it."""
        if self.cells is not None:
            scenario = scenario.with_cells(self.cells)
        background = scenario.background
        if self.noise is not None:
            background = replace(background, noise_rms_kev=self.noise)
        faults = (fault for text in self.fault or () for fault in parse_faults(text))
        return replace(
            scenario,
            rate_hz=self.rate,
            rise_s=self.rise,
            decay_s=self.decay,
            background=background,
            rate_changes=tuple(map(_rate_change, self.rate_change or ())),
            faults=(*scenario.faults, *faults),
            gain=self.gain,
            offset=self.offset,
            readouts=(*scenario.readouts, *self._readouts()),
            polling=scenario.polling if self.poll is None else _polling(self.poll),
        )

    def _readouts(self) -> Iterator[Readout]:
        for (order, filter_s), cell in _parsed("--low-pass", "ORDER:S", self.low_pass):
            if not order.is_integer():
                raise ScenarioError(f"the filter order must be a whole number, not {order:g}")
            yield Readout(filter_order=int(order), filter_s=filter_s, cell=cell)
        for (rms_kev,), cell in _parsed("--output-noise", "KEV", self.output_noise):
            yield Readout(output_noise_rms_kev=rms_kev, cell=cell)
        for (share, time_constant_s), cell in _parsed("--tail", "SHARE:S", self.tail):
            yield Readout(tails=((share, time_constant_s),), cell=cell)
        for (corner_hz,), cell in _parsed("--high-pass", "HZ", self.high_pass):
            yield Readout(high_pass_hz=corner_hz, cell=cell)
        for (limit_kev,), cell in _parsed("--compression", "KEV", self.compression):
            yield Readout(compression_kev=limit_kev, cell=cell)
        for (every_s,), cell in _parsed("--ringing", "S", self.ringing):
            yield Readout(ringing_every_s=every_s, cell=cell)


def with_simulation_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these flags in place of its first parameter, a `SimulationOptions`."""
    shared = inspect.signature(SimulationOptions).parameters

    @functools.wraps(command)
    def gather(**arguments: Any) -> None:
        command(SimulationOptions(**{name: arguments.pop(name) for name in shared}), **arguments)

    _, *own = inspect.signature(command).parameters.values()
    parameters = [*own, *shared.values()]
    gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gather.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gather


def _parsed(
    flag: str, form: str, texts: list[str] | None
) -> Iterator[tuple[list[float], str | None]]:
    """The numbers that `form` names, and the cell if one follows, for each use of a flag."""
    count = len(form.split(":"))
    for text in texts or ():
        parts = text.split(":", count)
        try:
            numbers = [float(parts[n]) for n in range(count)]
        except (ValueError, IndexError):
            raise ScenarioError(f"{flag} takes {form} or {form}:CELL, not {text!r}") from None
        yield numbers, parts[count] if len(parts) > count else None


def _polling(text: str) -> Polling:
    try:
        numbers = [float(part) for part in text.split(":")]
    except ValueError:
        numbers = []
    if len(numbers) == 2:
        return Polling(numbers[0], numbers[1], numbers[1], math.inf)
    if len(numbers) == 4:
        return Polling(*numbers)
    raise ScenarioError(
        f"--poll takes MIN:MAX or MIN:MAX:STALL:N, as in 0.07:0.16:0.4:100, not {text!r}"
    )


def _rate_change(text: str) -> RateChange:
    parts = text.split(":", 2)
    try:
        at_s, factor = map(float, parts[:2])
    except ValueError:
        raise ScenarioError(
            f"--rate-change takes S:FACTOR or S:FACTOR:CELL, as in 600:5:B, not {text!r}"
        ) from None
    return RateChange(at_s, factor, *parts[2:])
