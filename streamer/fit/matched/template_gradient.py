"""How a fit's chi-square depends on the template's own parameters, from which it is learned."""

import math

import numpy as np

from streamer.fit.arrays import Floats, Ints, Mask
from streamer.fit.compiled import add_scaled, kernel, multiply, part
from streamer.fit.kernel_records import by_reference
from streamer.fit.matched.components import ComponentArray
from streamer.fit.matched.segment import Segment, weighted_segment
from streamer.fit.matched.solver import solve_in_place, white_residuals
from streamer.fit.matched.templates import Tables, Templates, sample_wave
from streamer.fit.matched.trigger import project
from streamer.fit.template.scatter import MISFIT_MARGIN


@kernel
def template_columns(
    components: ComponentArray,
    chosen: Mask,
    derivatives: Tables,
    extents: Ints,
    earlier: int,
    fitted: Segment,
    given_templates: Templates,
) -> tuple[Floats, Floats, Floats, float]:
    """Columns J for the whitened `derivatives` of the `chosen` pulses, then K, g and chi-square.

    The derivatives begin `earlier` samples before the pulses, and each is zero outside its row of
    `extents`. With the baseline, heights and onsets free, a change c of the parameters changes
    chi-square by c (J J' - K K') c - 2 g c.
    """
    segment = _without_margin(by_reference(fitted))
    solution = solve_in_place(components, segment, by_reference(given_templates))
    residuals, terms = white_residuals(solution, segment), len(segment.basis)
    count, length = len(derivatives), len(residuals)
    columns, absorbed = np.zeros((count, length)), np.empty((count, terms + len(solution.scores)))
    gradient, wave = np.empty(count), np.empty(derivatives.shape[2])
    for parameter in range(count):
        column, lo, hi = columns[parameter], length, 0
        for i in range(len(components)):
            onset = components[i]["onset"] - earlier
            start = max(math.ceil(onset) + extents[parameter, 0], 0)
            stop = min(math.ceil(onset) + extents[parameter, 1], length)
            if chosen[i] and start < stop:
                sample_wave(wave[: stop - start], derivatives[parameter], start - onset, False)
                add_scaled(column[start:stop], components[i]["height"], wave)
                lo, hi = min(lo, start), max(hi, stop)
        column, row = column[lo:hi], absorbed[parameter]
        multiply(column, column, segment.weights[lo:])
        along = project(column, lo, row[:terms], row[terms:], residuals, solution, segment)[0]
        gradient[parameter] = along
    return columns, absorbed, gradient, solution.chi2


@part
def _without_margin(segment: Segment) -> Segment:
    """The segment weighted by the misfit as measured. The margin would hide what can be learned."""
    variance, weights, data = segment.misfit_variance, segment.weights.copy(), segment.data.copy()
    for i in range(len(variance)):
        factor = 1 / math.sqrt(1 - (1 - 1 / MISFIT_MARGIN**2) * variance[i] * weights[i] ** 2)
        weights[i] *= factor
        data[i] *= factor
    terms = len(segment.basis)
    return by_reference(
        weighted_segment(data, weights, segment.sigma, segment.used, terms, variance)
    )
