"""`streamer sweep`: the resonance of a vibrating wire."""

from pathlib import Path
from typing import Annotated

import typer

from streamer.cli.options import ReadingFlags, with_reading_flags
from streamer.cli.output_paths import check_report, say_written, summary_stream
from streamer.cli.terminal import tell
from streamer.files.output import STANDARD_OUTPUT, write_text


@with_reading_flags
def sweep(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="Columns frequency, x, y and drive; or unnamed: time, frequency, x, y, drive.",
        ),
    ],
    reading: ReadingFlags,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the plot as one HTML file.")
    ] = None,
) -> None:
    """Fit a wire's frequency sweep, and print its resonance as TOML for the config file."""
    from streamer.files.sweep import fit_sweep_file
    from streamer.offline.html_report import write_report
    from streamer.offline.sweep_report import report_section, to_toml, warnings_of

    if report is not None:
        check_report(report, [file], [])
    points, fit = fit_sweep_file(file, **reading)
    write_text(STANDARD_OUTPUT, to_toml(fit))
    for warning in warnings_of(fit):
        tell("warning", f"{file}: {warning}")
    if report is not None:
        write_report(report, "Frequency sweep", [report_section(file.name, points, fit)])
    say_written("Report", report, summary_stream(STANDARD_OUTPUT))
