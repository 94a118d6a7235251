"""What one fit hands to the next: settled pulses are subtracted, and the rest are start values."""

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import kernel
from streamer.fit.matched.components import COMPONENT, PULSE, ComponentArray, shifts_baseline
from streamer.fit.matched.render import add_components
from streamer.fit.matched.templates import Templates


@kernel
def split_at_boundary(
    components: ComponentArray,
    subtracted: Floats,
    boundary: int,
    context: int,
    complete_until: float,
    templates: Templates,
    sigma: float,
) -> tuple[ComponentArray, Floats, float]:
    """The next fit's start values, and `subtracted` plus the components before `boundary`.

    Both count from `context` samples before the boundary, where the next fit begins. The third
    result is what those components add to the last sample before the boundary. Pulses from
    `complete_until` on are cut short, so they are left for the trigger to find again.
    """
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
    kept = subtracted[shift:]
    shifted = np.zeros(max(context + templates.raw.shape[2], len(kept)))
    for i in range(len(kept)):
        shifted[i] = kept[i]
    before = shifted[context - 1]
    add_components(shifted, 1.0, settled[:settled_count], templates, sigma)
    return unsettled[:unsettled_count], shifted, shifted[context - 1] - before
