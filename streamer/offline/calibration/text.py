"""A calibration as a piece of the config file, with its figures as comments."""

import math
import re

from streamer.offline.calibration.calibration import CalibratedLine, Calibration
from streamer.offline.calibration.line_choice import describe_line
from streamer.offline.estimate import Estimate

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def to_toml(calibration: Calibration) -> str:
    """Comments alone, if the gain behind the peaks is not known."""
    spectrum, gain = calibration.spectrum, calibration.gain
    notes = [
        f"Channel {spectrum.channel}: {len(spectrum.energies)} peaks, "
        f"and {spectrum.flagged} flagged ones left out",
        f"Chosen: {calibration.reason}",
        *(text for line in calibration.lines for text in _describe(line, calibration)),
        *(f"Also seen: {describe_line(line, spectrum.unit)}" for line in calibration.others),
        *(f"Warning: {warning}" for warning in calibration.warnings),
        f"Factor on the gain in use: {_with_error(calibration.factor)}",
    ]
    table = []
    if gain is not None:
        notes[-1] += f" (that gain is {spectrum.gain:g})"
        bare = re.fullmatch(r"[A-Za-z0-9_-]+", spectrum.channel)
        name = f"channels.{spectrum.channel if bare else _quoted(spectrum.channel)}"
        value = f"gain = {float(f'{gain.value:.7g}')!r}  # +/- {gain.error:.2g}"
        table = [f"[{name}]", value, f"unit = {_quoted(calibration.unit)}"]
        if spectrum.since is not None:
            table = [f"[[{name}.calibrations]]", f"since = {spectrum.since!r}", value]
    return "\n".join([*(f"# {_escaped(note)}" for note in notes), *table]) + "\n"


def _describe(line: CalibratedLine, calibration: Calibration) -> list[str]:
    fit, unit, factor = line.fit, calibration.unit, calibration.factor.value
    sigma = fit.sigma.times(factor)
    texts = [
        f"Line {line.energy:g} {unit}: {_with_error(fit.count)} peaks "
        f"at {_with_error(fit.position)} {calibration.spectrum.unit}",
        f"  calibrated  {_with_error(fit.position.times(factor))} {unit}",
        f"  resolution  {_with_error(sigma)} {unit} sigma, "
        f"{_with_error(sigma.times(_FWHM_PER_SIGMA))} {unit} FWHM",
    ]
    if rate := line.rate:
        texts.append(
            f"  rate        {_with_error(rate.rate_hz)} Hz, for {rate.live_s:.0f} s live "
            f"and an efficiency of {_with_error(rate.efficiency.times(100))} %"
        )
    return texts


def _with_error(estimate: Estimate) -> str:
    """The value down to the second digit of its error."""
    digits = 6
    if 0 < estimate.error < estimate.value:
        digits = math.floor(math.log10(estimate.value)) - math.floor(math.log10(estimate.error)) + 2
    return f"{estimate.value:#.{digits}g}".rstrip(".") + f" +/- {float(f'{estimate.error:.2g}'):g}"


def _quoted(text: str) -> str:
    return '"' + _escaped(text.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def _escaped(text: str) -> str:
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in text)
