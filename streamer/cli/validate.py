"""`streamer validate`: how well pulses are found, in simulated data or in a recording."""

from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from streamer.cli.options import (
    AnalysisFlags,
    ColumnOption,
    ConfigOption,
    ReadingFlags,
    with_analysis_flags,
    with_reading_flags,
)
from streamer.cli.output_paths import (
    check_report,
    check_suffix,
    check_writable,
    refuse_overwrite,
    say_written,
    summary_stream,
)
from streamer.cli.terminal import printable, progress_bar, tell
from streamer.errors import InputError
from streamer.files.output import write_text

if TYPE_CHECKING:
    from streamer.offline.validation.injected import InjectionStudy
    from streamer.offline.validation.simulated import Study

_METHODS: tuple[Literal["matched", "wavelet"], ...] = ("matched", "wavelet")
_USUAL_SEEDS = 5
_USUAL_PULSES = 100


def _for_scenarios(text: str, **more: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="Without FILE", **more)


def _for_files(text: str, **more: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="With FILE", **more)


@with_reading_flags
@with_analysis_flags(
    "rate", "rise", "decay", "template", "polarity", "gain", "unit", "threshold", "snr_cut"
)
def validate(
    analysis: AnalysisFlags,
    reading: ReadingFlags,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="A recording to inject pulses into.")
    ] = None,
    scenario: Annotated[
        list[str] | None,
        _for_scenarios(
            "cell-a, cell-b, crowded, rough, mache3, or a readout: lock-in, slow-tail, "
            "ac-coupled, compressed or ringing. May be repeated. "
            "Default: cell-a and cell-b.",
            metavar="NAME",
        ),
    ] = None,
    method: Annotated[
        Literal["matched", "wavelet", "both"] | None,
        typer.Option(help="Fitting method. Default: both, and with FILE the configured one."),
    ] = None,
    shape: Annotated[
        Literal["given", "learned", "both"] | None,
        _for_scenarios(
            "Give the fit the true shape and polarity, or have it learn. "
            "Default: given, and learned for a readout."
        ),
    ] = None,
    seeds: Annotated[
        int | None, _for_scenarios("How many seeds to average. Default: 5.", min=1, max=1000)
    ] = None,
    first_seed: Annotated[int, typer.Option(min=0, help="Seeds count up from here.")] = 1001,
    hours: Annotated[
        float | None, _for_scenarios("Length of each run. Default: the scenario's.")
    ] = None,
    cut: Annotated[
        list[float] | None,
        _for_scenarios(
            "A cut to score beside the default: significance for matched, S/N for wavelet. "
            "May be repeated. Cuts below the default cost a second run."
        ),
    ] = None,
    jobs: Annotated[
        int | None, _for_scenarios("Processes to run seeds in. Default: 1.", min=1, max=256)
    ] = None,
    energy: Annotated[
        list[float] | None,
        _for_files("An energy to inject. May be repeated. Default: 0.5 to 100 times the noise."),
    ] = None,
    pulses: Annotated[
        int | None, _for_files("Pulses wanted at each energy. Default: 100.", min=1, max=10**6)
    ] = None,
    column: ColumnOption = None,
    config: ConfigOption = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Also save all figures as JSON; - is standard output.",
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write plots and tables as one HTML file.")
    ] = None,
) -> None:
    """Measure efficiency and resolution on simulated data, or by injection into a recording."""
    from streamer.config import load_config
    from streamer.files.assumptions import rate_notes, unmatched_channels
    from streamer.files.settings import open_channels
    from streamer.offline.validation.efficiency import check_energies
    from streamer.offline.validation.injected import InjectionStudy
    from streamer.offline.validation.simulated import Study, has_readout

    if file is None:
        own = {"energy": energy, "pulses": pulses, "column": column, "config": config}
        _refuse_given(own | analysis | reading, "needs a recording: streamer validate FILE")
        _check_outputs(output, report, [])
        seed_numbers = tuple(range(first_seed, first_seed + (seeds or _USUAL_SEEDS)))
        studies = [
            Study(name, each_method, seed_numbers, each_shape == "given", hours, tuple(cut or ()))
            for name in dict.fromkeys(scenario or ("cell-a", "cell-b"))
            for each_method, each_shape in product(
                _METHODS if method is None or method == "both" else (method,),
                _shapes(shape or ("learned" if has_readout(name) else "given")),
            )
        ]
        _on_scenarios(studies, jobs or 1, output, report)
        return
    _refuse_given(
        {
            "scenario": scenario,
            "shape": shape,
            "seeds": seeds,
            "hours": hours,
            "cut": cut,
            "jobs": jobs,
        },
        "is for simulated data, and does not go with a recording",
    )
    check_energies(energy or ())
    configs = [
        load_config(config, {"analysis": analysis | {"method": each}})
        for each in (_METHODS if method == "both" else (method,))
    ]
    _check_outputs(output, report, [file, config, *configs[0].input_files])
    recording = open_channels(file, column or [], configs[0], **reading)
    for note in rate_notes(recording, configs[0]):
        tell("note", f"{file}: {note}")
    for warning in unmatched_channels(configs[0], recording.known_channels):
        tell("warning", warning)
    pulses = pulses or _USUAL_PULSES
    study = InjectionStudy(recording, configs, energy or [], pulses, first_seed, report)
    _on_recording(study, output)


def _check_outputs(output: Path | None, report: Path | None, inputs: list[Path | None]) -> None:
    if output is not None:
        refuse_overwrite(output, inputs)
        check_suffix(output, [".json"])
        check_writable(output)
    if report is not None:
        check_report(report, inputs, [output])


def _shapes(choice: str) -> tuple[str, ...]:
    return ("given", "learned") if choice == "both" else (choice,)


def _refuse_given(flags: dict[str, Any], cause: str) -> None:
    for name, value in flags.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} {cause}")


def _on_scenarios(
    studies: "list[Study]", jobs: int, output: Path | None, report: Path | None
) -> None:
    from rich.console import Console
    from rich.progress import Progress

    from streamer.offline.validation.report import write_scenarios
    from streamer.offline.validation.results import to_json
    from streamer.offline.validation.simulated import run_studies
    from streamer.offline.validation.tables import details, overview

    stream = summary_stream(output)
    console = Console(file=stream, highlight=False)
    results = []
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Fitting", total=sum(len(study.seeds) for study in studies))
        for result in run_studies(studies, jobs=jobs, on_seed=lambda: progress.advance(task)):
            results.append(result)
            console.print(details(result))
    console.print(overview(results))
    if output is not None:
        write_text(output, to_json(results))
    if report is not None:
        write_scenarios(report, results)
        say_written("Report", report, stream)


def _on_recording(study: "InjectionStudy", output: Path | None) -> None:
    from rich.console import Console

    from streamer.offline.validation.results import to_json
    from streamer.offline.validation.tables import against_energy, injection_lines

    curves, stream = [], summary_stream(output)
    for curve in study.run(progress_bar):
        curves.append(curve)
        print(*map(printable, injection_lines(curve)), "", sep="\n", file=stream)
        # Figures in volts are long, and read badly when folded.
        Console(file=stream, highlight=False, width=100).print(against_energy(curve), "")
    for note in study.recording.notes:
        tell("note", f"{study.recording.path}: {note}")
    if output is not None and curves:
        write_text(output, to_json(curves, kind="injection"))
    if study.report is not None and curves:
        study.save_report()
        say_written("Report", study.report, stream)
    if study.problems:
        raise InputError("\n".join(study.problems))
