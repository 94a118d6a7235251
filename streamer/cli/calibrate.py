"""`streamer calibrate`: gain, resolution and rate from known lines."""

from pathlib import Path
from typing import Annotated

import typer

from streamer.cli.options import (
    AnalysisFlags,
    ConfigOption,
    ReadingFlags,
    with_analysis_flags,
    with_reading_flags,
)
from streamer.cli.output_paths import check_suffix, check_writable, refuse_overwrite
from streamer.cli.terminal import progress_bar, tell
from streamer.errors import InputError
from streamer.files.output import STANDARD_OUTPUT, write_text


@with_reading_flags
@with_analysis_flags(
    "method", "rate", "rise", "decay", "template", "polarity", "gain", "threshold", "snr_cut"
)
def calibrate(
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="A table of peaks, a recording, or a data folder."),
    ],
    line: Annotated[
        list[float], typer.Option(metavar="ENERGY", help="A known line. May be repeated.")
    ],
    analysis: AnalysisFlags,
    reading: ReadingFlags,
    unit: Annotated[str, typer.Option(metavar="NAME", help="The unit of --line.")] = "keV",
    near: Annotated[
        list[float] | None,
        typer.Option(metavar="VALUE", help="Where a line lies now, in the order of --line."),
    ] = None,
    within: Annotated[
        tuple[float, float] | None,
        typer.Option("--range", metavar="LOW HIGH", help="Take only lines that now lie in here."),
    ] = None,
    channel: Annotated[
        list[str] | None,
        typer.Option(
            "--channel", "--column", metavar="NAME", help="Only this channel. May be repeated."
        ),
    ] = None,
    source_rate: Annotated[
        bool, typer.Option(help="For a recording, inject pulses to give each line's true rate.")
    ] = True,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Also save the TOML.")
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Fit known lines, and print the gain as TOML for the config file.

    For a table of peaks, --gain or --config tells the gain that the peaks were made with.
    """
    from streamer.config import load_config
    from streamer.offline.calibration.channels import FileCalibration
    from streamer.offline.calibration.line_choice import KnownLines
    from streamer.offline.calibration.text import to_toml
    from streamer.store.folder import FILE_NAME

    known = KnownLines(tuple(line), unit, tuple(near or ()), within)
    load_config(None, {"analysis": {"unit": unit}})  # What is printed has to load.
    settings = load_config(config, {"analysis": analysis})
    saved = None if output == STANDARD_OUTPUT else output
    if saved is not None:
        refuse_overwrite(saved, [*file.glob(f"{FILE_NAME}*"), file, *settings.input_files])
        if config is not None and saved.exists() and saved.samefile(config):
            raise InputError(f"--output {saved} would replace the whole config file")
        check_suffix(saved, [".toml"])
        check_writable(saved)
    calibration = FileCalibration(known, settings, analysis, source_rate, progress_bar)
    texts = []
    for result in calibration.run(file, channel or [], reading):
        texts.append(to_toml(result))
        write_text(STANDARD_OUTPUT, texts[-1] + "\n")
    for note in calibration.notes:
        tell("note", f"{file}: {note}")
    for warning in calibration.warnings:
        tell("warning", warning)
    if saved is not None and texts:
        write_text(saved, "\n".join(texts))
    if calibration.problems:
        raise InputError("\n".join(calibration.problems))
