"""One attempt at a fit: the greedy fit, begun again until weights and baseline suit its result."""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import dot, long_kernel, multiply, part
from streamer.fit.kernel_records import by_reference
from streamer.fit.matched.components import MASKED_STEP, ComponentArray
from streamer.fit.matched.greedy import (
    CONVERGED,
    NEEDS_BASELINE_TERMS,
    NEEDS_WEIGHTS,
    GreedyResult,
    greedy_fit,
)
from streamer.fit.matched.penalties import FitOptions
from streamer.fit.matched.pulse_top import measure_tops
from streamer.fit.matched.render import largest_size, raw_residuals
from streamer.fit.matched.segment import Segment, make_segment
from streamer.fit.matched.template_error import misfit_variance, weight_taken
from streamer.fit.matched.templates import Templates
from streamer.fit.template.scatter import MISFIT_MARGIN

# All of these were chosen on simulated data.
MAX_RESTARTS = 24
"""How often a fit starts again with another mask, baseline or weights."""
ADDED_TERMS = 2
"""The baseline gains so many terms at a time."""
# After this many restarts, the weights can only fall.
_FREE_RESTARTS = 3
# A finished fit is repeated if its pulses need less than this share of the weighting that it had.
_STALE_WEIGHTS_SHARE = 0.75
# The penalty for each baseline term.
_TERM_CHI2 = 4.0
# A sample that fits adds 1 to chi-square. A masked one adds more, since a mask can hide pulses.
_MASKED_SAMPLE_CHI2 = 1.6


class Attempt(NamedTuple):
    """A greedy fit, with the segment that it ended on."""

    result: GreedyResult
    segment: Segment
    residuals: Floats  # In signal units, and NaN where samples were missing or masked.
    largest_residual: float
    degrees_of_freedom: float
    cost: float  # The penalised chi-square, made comparable between masks and baselines.


@long_kernel
def make_attempt(
    samples: Floats,
    known_misfit: Floats,
    start: ComponentArray,
    terms: int,
    given_templates: Templates,
    given_options: FitOptions,
) -> Attempt:
    """Fit from `start` and with `terms` baseline terms. Only the caller can mask a large step.

    With `refit_only`, `known_misfit` is the whole misfit variance, and nothing is added to it.
    """
    templates, options = by_reference(given_templates), by_reference(given_options)
    unmasked, sigma = _without_masked_samples(samples, start), options.sigma
    terms, may_relax, restarts = min(terms, options.max_baseline_terms), True, 0
    variance = known_misfit
    if not options.refit_only:
        variance = misfit_variance(start, known_misfit, len(samples), templates, sigma)
    while True:
        segment = make_segment(unmasked, templates.whitener, sigma, terms, variance)
        shared = by_reference(segment)
        result = greedy_fit(start, shared, templates, options)
        start, restarts = result.components, restarts + 1
        if restarts == MAX_RESTARTS or options.refit_only:
            break
        needed = misfit_variance(start, known_misfit, len(samples), templates, sigma)
        if result.ending == NEEDS_BASELINE_TERMS:
            terms = min(terms + ADDED_TERMS, options.max_baseline_terms)
        elif result.ending == CONVERGED and may_relax and _is_stale(variance, needed, sigma):
            may_relax = False
        elif result.ending != NEEDS_WEIGHTS:
            break
        # Two explanations may each be the better one under the other's weights.
        variance = _larger(needed, variance) if restarts > _FREE_RESTARTS else needed

    residuals = raw_residuals(samples, start, shared, templates)
    measure_tops(start, residuals, templates, options.noise_rms)
    weighted = np.empty(len(variance))
    multiply(weighted, variance, shared.weights)
    # The part of the misfit that is only a margin adds no chi-square.
    margin = (1 - 1 / MISFIT_MARGIN**2) * dot(weighted, shared.weights)
    degrees = shared.used - result.parameters - terms - margin
    cost = result.penalised_chi2 + _TERM_CHI2 * terms
    cost += _MASKED_SAMPLE_CHI2 * (weight_taken(variance, sigma) - shared.used)
    return Attempt(result, segment, residuals, largest_size(residuals), degrees, cost)


@part
def _without_masked_samples(samples: Floats, components: ComponentArray) -> Floats:
    """The samples with NaN under every masked step."""
    masked = samples.copy()
    for i in range(len(components)):
        if components[i]["kind"] == MASKED_STEP:
            onset = components[i]["onset"]
            stop = min(int(onset + components[i]["masked_samples"]), len(masked))
            for at in range(max(int(onset), 0), stop):
                masked[at] = math.nan
    return masked


@part
def _is_stale(variance: Floats, needed: Floats, sigma: float) -> bool:
    """Whether samples are weighted down for a pulse that has since shrunk or gone."""
    return weight_taken(needed, sigma) < _STALE_WEIGHTS_SHARE * weight_taken(variance, sigma)


@part
def _larger(one: Floats, other: Floats) -> Floats:
    """Of two variances, either of which may be empty. The first is overwritten."""
    for i in range(min(len(one), len(other))):
        one[i] = max(one[i], other[i])
    return one if len(one) else other
