"""A wire's frequency sweep and its fit."""

import numpy as np

from streamer.fit.wire.resonance import Resonance
from streamer.fit.wire.sweep import Sweep, response
from streamer.plots import style
from streamer.plots.style import Figure, axis, curve, numbers, points

_MAX_POINTS, _CURVE_POINTS = 2000, 600


def sweep_figure(sweep: Sweep, resonance: Resonance, *, key: str = "") -> Figure:
    """X and Y against frequency, with the residuals below."""
    some = slice(None, None, len(sweep.response) // _MAX_POINTS + 1)
    frequency_hz, measured = sweep.frequency_hz[some], sweep.response[some]
    dense_hz = np.linspace(frequency_hz.min(), frequency_hz.max(), _CURVE_POINTS)
    dense_hz = np.union1d(dense_hz, frequency_hz)
    fitted = response(resonance, dense_hz)
    height = abs(complex(*resonance.amplitude)) / resonance.width_hz
    residuals = 100 * (measured - response(resonance, frequency_hz)) / height
    x, data = numbers(frequency_hz), []
    for name, part, colour, symbol in (
        ("X", np.real, style.BLUE, "circle"),
        ("Y", np.imag, style.RED, "diamond"),
    ):
        lower = {"yaxis": "y2", "showlegend": False}
        data += [
            points(name, x, numbers(part(measured)), colour, symbol, 5),
            curve(f"Fit of {name}", numbers(dense_hz), numbers(part(fitted)), colour, {"width": 1}),
            points(f"Residual of {name}", x, numbers(part(residuals)), colour, symbol, 4, **lower),
        ]
    return style.figure(
        data,
        key,
        xaxis=axis("Frequency (Hz)", anchor="y2", exponentformat="none"),
        yaxis=axis("Signal / drive", domain=[0.35, 1]),
        yaxis2=style.residual_axis("Residual<br>(% of height)", 0.3),
    )
