"""The `daq-sim` command."""

import signal
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from daq_sim.errors import ScenarioError, require_positive
from daq_sim.faults import FAULT_KINDS, parse_faults
from daq_sim.files import check_recording_name, truth_file, write_faults, write_recording
from daq_sim.publisher import Pace, Publisher
from daq_sim.scenarios import (
    SCENARIOS,
    RateChange,
    Scenario,
    named,
)
from daq_sim.simulator import Simulator

app = typer.Typer(
    help="A simulated bolometer DAQ with known truth.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Name = Annotated[str, typer.Option("--scenario", help=f"One of {', '.join(SCENARIOS)}.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same samples.")]
TruthPath = Annotated[Path | None, typer.Option(help="Write the true pulses to this CSV file.")]
Cells = Annotated[int | None, typer.Option(help="Repeat the scenario's cells up to this many.")]
Rate = Annotated[float, typer.Option(metavar="HZ", help="Sample rate.")]
Rise = Annotated[float, typer.Option(metavar="S", help="Rise time constant.")]
Decay = Annotated[float, typer.Option(metavar="S", help="Decay time constant.")]
Noise = Annotated[float | None, typer.Option(metavar="KEV", help="Noise rms.  [default: 1]")]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        metavar="S:FACTOR[:CELL]",
        help="From S seconds of sample time on, pulses come at FACTOR times the scenario's rate, "
        "in one cell or in all. May be repeated.",
    ),
]
Faults = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KIND:S[,size=X][,for=S][,cell=NAME][,count=N,every=S]",
        help=f"A fault at S seconds of sample time: {', '.join(FAULT_KINDS)}. May be repeated.",
    ),
]
FaultPath = Annotated[Path | None, typer.Option(help="List the faults in this CSV file.")]
Gain = Annotated[float, typer.Option(help="Output for each keV. Negative inverts the signal.")]
Offset = Annotated[float, typer.Option(help="Added to the output, after the gain.")]


@app.command()
def serve(
    bind: Annotated[
        str, typer.Option(metavar="tcp://HOST:PORT", help="Port * takes a free one.")
    ] = "tcp://127.0.0.1:5555",
    name: Name = "mache3",
    speed: Annotated[float, typer.Option(help="Times real time; 0 for full speed.")] = 1.0,
    seed: Seed = 0,
    hours: Annotated[
        float | None, typer.Option(help="Stop after this much sample time, history aside.")
    ] = None,
    history: Annotated[
        float,
        typer.Option(metavar="S", help="First send this much sample time at once, ending now."),
    ] = 0.0,
    wait: Annotated[
        bool,
        typer.Option(
            "--wait",
            help="Hold for an absent or slow subscriber, so that no message is lost. "
            "Implied by --history and --speed 0.",
        ),
    ] = False,
    truth: TruthPath = None,
    cells: Cells = None,
    rate: Rate = Scenario.rate_hz,
    rise: Rise = Scenario.rise_s,
    decay: Decay = Scenario.decay_s,
    noise: Noise = None,
    rate_change: Changes = None,
    fault: Faults = None,
    fault_truth: FaultPath = None,
    gain: Gain = Scenario.gain,
    offset: Offset = Scenario.offset,
) -> None:
    """Publish a simulated feed over ZeroMQ."""
    scenario = _scenario(name, cells, rate, rise, decay, noise, rate_change)
    scenario = _with_readout(scenario, fault, gain, offset)
    if hours is not None:
        require_positive("the length in hours", hours)
    pace = Pace(speed, history, None if hours is None else hours * 3600, wait)
    if fault_truth is not None:
        write_faults(fault_truth, scenario)
    # Both signals raise, which also ends the wait for a subscriber that has stopped reading.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        with (
            Publisher(bind, Simulator(scenario, seed), pace) as publisher,
            truth_file(truth, rate) as on_hits,
        ):
            typer.echo(f"Serving {_describe(name, scenario)} on {publisher.endpoint}")
            publisher.run(on_hits)
    except KeyboardInterrupt:
        return


@app.command()
def write(
    file: Annotated[Path, typer.Argument(help="The recording: a .csv or .npy file.")],
    name: Name = "cell-b",
    hours: Annotated[float | None, typer.Option(help="Length, if not the scenario's.")] = None,
    seed: Seed = 0,
    truth: TruthPath = None,
    cells: Cells = None,
    rate: Rate = Scenario.rate_hz,
    rise: Rise = Scenario.rise_s,
    decay: Decay = Scenario.decay_s,
    noise: Noise = None,
    rate_change: Changes = None,
    fault: Faults = None,
    fault_truth: FaultPath = None,
    gain: Gain = Scenario.gain,
    offset: Offset = Scenario.offset,
) -> None:
    """Write a simulated recording."""
    scenario = _scenario(name, cells, rate, rise, decay, noise, rate_change)
    scenario = _with_readout(scenario, fault, gain, offset)
    if hours is not None:
        scenario = replace(scenario, hours=hours)
    simulator = Simulator(scenario, seed)
    check_recording_name(file)
    for flag, path in ("--truth", truth), ("--fault-truth", fault_truth):
        if path is not None and path.resolve() == file.resolve():
            raise ScenarioError(f"{flag} names the recording itself; give it a file of its own")
    if fault_truth is not None:
        write_faults(fault_truth, scenario)
    with truth_file(truth, rate) as on_hits:
        write_recording(file, simulator, on_hits)
    typer.echo(f"Wrote {scenario.hours:g} h of {_describe(name, scenario)} to {file}")


def _scenario(
    name: str,
    cells: int | None,
    rate_hz: float,
    rise_s: float,
    decay_s: float,
    noise_kev: float | None,
    changes: list[str] | None,
) -> Scenario:
    scenario = named(name)
    if cells is not None:
        scenario = scenario.with_cells(cells)
    background = scenario.background
    if noise_kev is not None:
        background = replace(background, noise_rms_kev=noise_kev)
    return replace(
        scenario,
        rate_hz=rate_hz,
        rise_s=rise_s,
        decay_s=decay_s,
        background=background,
        rate_changes=tuple(map(_rate_change, changes or ())),
    )


def _with_readout(
    scenario: Scenario, faults: list[str] | None, gain: float, offset: float
) -> Scenario:
    scripted = (fault for text in faults or () for fault in parse_faults(text))
    return replace(scenario, faults=(*scenario.faults, *scripted), gain=gain, offset=offset)


def _rate_change(text: str) -> RateChange:
    parts = text.split(":", 2)
    try:
        at_s, factor = map(float, parts[:2])
    except ValueError:
        raise ScenarioError(
            f"--rate-change takes S:FACTOR or S:FACTOR:CELL, as in 600:5:B, not {text!r}"
        ) from None
    return RateChange(at_s, factor, *parts[2:])


def _describe(name: str, scenario: Scenario) -> str:
    count = len(scenario.cells)
    return f"{name} ({count} cell{'s' if count > 1 else ''} at {scenario.rate_hz:g} Hz)"


def main() -> None:
    """Run the command. Bad usage or input exits with status 2, a failing disk with 1."""
    try:
        app(prog_name="daq-sim")
    except (ScenarioError, OSError) as error:
        typer.echo(f"daq-sim: {error}", err=True)
        names_a_bad_path = isinstance(error, OSError) and error.filename is not None
        sys.exit(2 if isinstance(error, ScenarioError) or names_a_bad_path else 1)
