"""How a fit's chi-square depends on the template's own parameters, from which it is learned."""

import numpy as np

from streamer.fit.arrays import Floats, Mask
from streamer.fit.compiled import add_scaled, dot, kernel
from streamer.fit.matched.components import ComponentArray
from streamer.fit.matched.design import overlap
from streamer.fit.matched.segment import Segment, baseline_basis
from streamer.fit.matched.solver import forward_solve, solve_in_place, white_residuals
from streamer.fit.matched.templates import Tables, Templates, sample_wave
from streamer.fit.template.scatter import MISFIT_MARGIN


def without_margin(segment: Segment) -> Segment:
    """The segment weighted by the misfit as measured. The margin would hide what can be learned."""
    if not len(variance := segment.misfit_variance):
        return segment
    weights = segment.weights
    factors = 1 / np.sqrt(1 - (1 - MISFIT_MARGIN**-2) * variance * weights**2)
    weights, data = weights * factors, segment.data * factors
    polynomials, basis = baseline_basis(weights, len(segment.basis))
    data -= basis @ data @ basis
    return segment._replace(
        data=data,
        weights=weights,
        polynomials=polynomials,
        basis=basis,
        null_chi2=float(data @ data),
    )


@kernel
def template_columns(
    components: ComponentArray,
    chosen: Mask,
    derivatives: Tables,
    earlier: int,
    segment: Segment,
    templates: Templates,
) -> tuple[Floats, Floats, Floats, float]:
    """Columns J for the whitened `derivatives` of the `chosen` pulses, then K, g and chi-square.

    The derivatives begin `earlier` samples before the pulses. With the baseline, heights and
    onsets free, a change c of the parameters changes chi-square by c (J J' - K K') c - 2 g c.
    """
    solution = solve_in_place(components.copy(), segment, templates)
    design, residuals = solution.design, white_residuals(solution, segment)
    count, length = len(derivatives), len(segment.data)
    columns, absorbed = np.zeros((count, length)), np.empty((count, len(solution.scores)))
    gradient, wave = np.empty(count), np.empty(derivatives.shape[2])
    for parameter in range(count):
        column = columns[parameter]
        for i in range(len(components)):
            if chosen[i]:
                onset = solution.components[i]["onset"] - earlier
                lo = max(int(np.ceil(onset)), 0)
                sample_wave(wave, derivatives[parameter], lo - onset, False)
                add_scaled(column[lo:], solution.components[i]["height"], wave)
        for i in range(length):
            column[i] *= segment.weights[i]
        for term in range(len(segment.basis)):
            add_scaled(column, -dot(column, segment.basis[term]), segment.basis[term])
        row = absorbed[parameter]
        for i in range(len(row)):
            other = design.values[design.bounds[i] : design.bounds[i + 1]]
            row[i] = overlap(column, 0, other, design.first[i])
        forward_solve(solution.factor, row, 0)
        gradient[parameter] = dot(column, residuals)
        gradient[parameter] -= dot(row[design.linear :], solution.scores[design.linear :])
    return columns, absorbed, gradient, solution.chi2
