"""The `daq-sim` command."""

import io
import signal
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from daq_sim.errors import ScenarioError, require_positive
from daq_sim.files import (
    check_recording_name,
    truth_file,
    write_faults,
    write_recording,
    write_sweep,
)
from daq_sim.options import SimulationOptions, with_simulation_options
from daq_sim.publisher import Pace, Publisher
from daq_sim.scenarios import SCENARIOS, Scenario, named
from daq_sim.simulator import Simulator

app = typer.Typer(
    help="A simulated bolometer DAQ with known truth.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Name = Annotated[str, typer.Option("--scenario", help=f"One of {', '.join(SCENARIOS)}.")]


@app.command()
@with_simulation_options
def serve(
    options: SimulationOptions,
    bind: Annotated[
        str, typer.Option(metavar="tcp://HOST:PORT", help="Port * takes a free one.")
    ] = "tcp://127.0.0.1:5555",
    name: Name = "mache3",
    speed: Annotated[float, typer.Option(help="Times real time; 0 for full speed.")] = 1.0,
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
    thermometer: Annotated[
        bool, typer.Option("--thermometer", help="Also send the slow channel T_mc, in mK.")
    ] = False,
) -> None:
    """Publish a simulated feed over ZeroMQ."""
    scenario = options.applied_to(named(name))
    if hours is not None:
        require_positive("the length in hours", hours)
    pace = Pace(speed, history, None if hours is None else hours * 3600, wait)
    simulator = Simulator(scenario, options.seed)
    _write_sweep_and_faults(options, simulator)
    # Both signals raise, which also ends the wait for a subscriber that has stopped reading.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        with (
            Publisher(bind, simulator, pace, thermometer) as publisher,
            truth_file(options.truth, options.rate) as on_hits,
        ):
            typer.echo(f"Serving {_describe(name, scenario)} on {publisher.endpoint}")
            publisher.run(on_hits)
    except KeyboardInterrupt:
        return


@app.command()
@with_simulation_options
def write(
    options: SimulationOptions,
    file: Annotated[Path, typer.Argument(help="The recording: a .csv or .npy file.")],
    name: Name = "cell-b",
    hours: Annotated[float | None, typer.Option(help="Length, if not the scenario's.")] = None,
) -> None:
    """Write a simulated recording."""
    scenario = options.applied_to(named(name))
    if hours is not None:
        scenario = replace(scenario, hours=hours)
    simulator = Simulator(scenario, options.seed)
    check_recording_name(file, scenario)
    others = {
        "--truth": options.truth,
        "--fault-truth": options.fault_truth,
        "--sweep": options.sweep,
    }
    for flag, path in others.items():
        if path is not None and path.resolve() == file.resolve():
            raise ScenarioError(f"{flag} names the recording itself; give it a file of its own")
    _write_sweep_and_faults(options, simulator)
    with truth_file(options.truth, options.rate) as on_hits:
        write_recording(file, simulator, on_hits)
    typer.echo(f"Wrote {scenario.hours:g} h of {_describe(name, scenario)} to {file}")


def _write_sweep_and_faults(options: SimulationOptions, simulator: Simulator) -> None:
    if options.sweep is not None:
        write_sweep(options.sweep, simulator)
    if options.fault_truth is not None:
        write_faults(options.fault_truth, simulator.scenario)


def _describe(name: str, scenario: Scenario) -> str:
    count = len(scenario.cells)
    return f"{name} ({count} cell{'s' if count > 1 else ''} at {scenario.mean_rate_hz:g} Hz)"


def main() -> None:
    """Run the command. Bad usage or input exits with status 2, a failing disk with 1."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack a letter of a name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="daq-sim")
    except (ScenarioError, OSError) as error:
        typer.echo(f"daq-sim: {error}", err=True)
        names_a_bad_path = isinstance(error, OSError) and error.filename is not None
        sys.exit(2 if isinstance(error, ScenarioError) or names_a_bad_path else 1)
