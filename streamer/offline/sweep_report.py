"""The fit of a sweep, as lines for the config file and as a report."""

import math

from streamer.fit.wire.sweep import Sweep, SweepFit
from streamer.offline.html_report import Plot, ReportSection, ReportTable
from streamer.plots.sweep import sweep_figure


def to_toml(fit: SweepFit) -> str:
    """The keys of `[wires.NAME]` that take the place of `sweep`, with their errors as comments."""
    lines = [
        f"{f'{key} = {value}':<44}  # +/- {error}" if error else f"{key} = {value}"
        for key, value, error in _rows(fit)
    ]
    heading = f"# For [wires.NAME], in place of sweep. {_residual(fit)}"
    return "\n".join([heading, *lines]) + "\n"


def warnings_of(fit: SweepFit) -> list[str]:
    """What makes the numbers less sure than their errors say."""
    if not fit.is_distorted:
        return []
    return [
        f"the points depart from the fit by {fit.residual_share:.1%} of its height, and not at "
        "random; the sweep may be too fast, the drive too strong, or the temperature not steady"
    ]


def report_section(name: str, sweep: Sweep, fit: SweepFit) -> ReportSection:
    """The plot and the numbers."""
    plot = Plot("Sweep and fit", sweep_figure(sweep, fit.resonance), wide=True)
    table = ReportTable("Settings", ("Key", "Value", "Error"), _rows(fit), "Errors are one sigma.")
    lines = [f"{len(sweep.response)} points. {_residual(fit)}"]
    return ReportSection(name, lines, [plot, table], warnings_of(fit))


def _residual(fit: SweepFit) -> str:
    return f"The rms residual is {fit.residual_share:.2%} of the height."


def _rows(fit: SweepFit) -> list[tuple[str, str, str]]:
    one = fit.resonance
    rows = []
    for key, values, error in (
        ("resonance_hz", (one.frequency_hz,), fit.frequency_error_hz),
        ("width_hz", (one.width_hz,), fit.width_error_hz),
        ("amplitude", one.amplitude, fit.amplitude_error),
        ("background", one.background, fit.background_error),
    ):
        # Rounding stays below a hundredth of the error.
        decimals = 2 - math.floor(math.log10(error))
        text = ", ".join(repr(round(value, decimals)) for value in values)
        rows.append((key, text if len(values) == 1 else f"[{text}]", f"{error:.2g}"))
    return [*rows, ("y_sign", str(one.y_sign), "")]
