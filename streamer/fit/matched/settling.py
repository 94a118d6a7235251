"""What one fit hands to the next: settled pulses are subtracted, and the rest are start values."""

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, kernel
from streamer.fit.kernel_records import by_reference
from streamer.fit.matched.components import COMPONENT, PULSE, ComponentArray, shifts_baseline
from streamer.fit.matched.render import add_components
from streamer.fit.matched.template_error import misfit_variance
from streamer.fit.matched.templates import Templates


@kernel
def split_at_boundary(
    components: ComponentArray,
    subtracted: Floats,
    subtracted_misfit: Floats,
    boundary: int,
    context: int,
    complete_until: float,
    given_templates: Templates,
    sigma: float,
) -> tuple[ComponentArray, Floats, Floats, float]:
    """The next fit's start values, and the subtracted signal and misfit up to `boundary`.

    They count from `context` samples before the boundary, where the next fit begins. The last
    result is what the newly settled components add to the sample before the boundary. Pulses from
    `complete_until` on are cut short, so they are left for the trigger to find again.
    """
    templates = by_reference(given_templates)
    shift = boundary - context
    unsettled, settled = np.zeros(len(components), COMPONENT), np.zeros(len(components), COMPONENT)
    unsettled_count = settled_count = 0
    for i in range(len(components)):
        kind, onset = components[i]["kind"], components[i]["onset"]
        if onset < boundary and not shifts_baseline(kind):
            settled[settled_count] = components[i]
            settled[settled_count]["onset"] -= shift
            settled_count += 1
            continue
        # A shift of the baseline is refitted for as long as it lies in the context.
        in_context = onset < boundary and onset + components[i]["masked_samples"] > shift + 1
        if in_context or (kind == PULSE and onset < complete_until):
            unsettled[unsettled_count] = components[i]
            unsettled[unsettled_count]["onset"] -= shift
            unsettled[unsettled_count]["confirmed"] = in_context
            unsettled_count += 1
    settled, kept = settled[:settled_count], subtracted[shift:]
    signal = np.zeros(max(context + templates.raw.shape[2], len(kept)))
    add_scaled(signal, 1.0, kept)
    before = signal[context - 1]
    add_components(signal, 1.0, settled, templates, sigma)
    kept = subtracted_misfit[shift:]
    length = max(context + len(templates.misfit_variance), len(kept))
    variance = misfit_variance(settled, kept, length, templates, sigma)
    length = len(variance)
    while length and variance[length - 1] == 0:
        length -= 1
    return unsettled[:unsettled_count], signal, variance[:length], signal[context - 1] - before
