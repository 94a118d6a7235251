"""`streamer validate`: efficiency and contamination on simulated data."""

from itertools import product
from pathlib import Path
from typing import Annotated, Literal, get_args

import typer

from streamer.errors import InputError


def validate(
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="cell-a, cell-b, crowded, rough or mache3. May be repeated. "
            "Default: cell-a and cell-b.",
        ),
    ] = None,
    method: Annotated[
        Literal["matched", "wavelet", "both"], typer.Option(help="Fitting method.")
    ] = "both",
    shape: Annotated[
        Literal["given", "learned", "both"],
        typer.Option(help="Give the engine the true shape and polarity, or have it learn them."),
    ] = "given",
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="How many seeds to average.")] = 5,
    first_seed: Annotated[int, typer.Option(min=0, help="Seeds count up from here.")] = 1001,
    hours: Annotated[
        float | None, typer.Option(help="Length of each run. Default: the scenario's.")
    ] = None,
    cut: Annotated[
        list[float] | None,
        typer.Option(
            help="A cut to score beside the default: significance for matched, S/N for wavelet. "
            "May be repeated. Cuts below the default cost a second run."
        ),
    ] = None,
    jobs: Annotated[int, typer.Option(min=1, max=256, help="Processes to run seeds in.")] = 1,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also save all figures as JSON.")
    ] = None,
) -> None:
    """Measure efficiency, contamination and resolution on simulated data."""
    from rich.console import Console
    from rich.progress import Progress

    from streamer.stream.records import Method
    from streamer.study.validation import Study, run_studies
    from streamer.study.validation_results import to_json
    from streamer.study.validation_tables import details, overview

    seed_numbers = tuple(range(first_seed, first_seed + seeds))
    studies = [
        Study(name, each_method, seed_numbers, each_shape == "given", hours, tuple(cut or ()))
        for name, each_method, each_shape in product(
            dict.fromkeys(scenario or ("cell-a", "cell-b")),
            get_args(Method) if method == "both" else (method,),
            ("given", "learned") if shape == "both" else (shape,),
        )
    ]
    if output is not None:
        _check_writable(output)

    console = Console(highlight=False)
    results = []
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Fitting", total=len(studies) * seeds)
        for result in run_studies(studies, jobs=jobs, on_seed=lambda: progress.advance(task)):
            results.append(result)
            console.print(details(result))
    console.print(overview(results))
    if output is not None:
        output.write_text(to_json(results), encoding="utf-8")


def _check_writable(path: Path) -> None:
    """Find out before minutes of fitting, and leave an earlier result as it is."""
    try:
        existed = path.exists()
        path.open("a").close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    if not existed:
        path.unlink()
