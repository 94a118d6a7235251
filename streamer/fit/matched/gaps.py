"""Start values for a pulse whose rise and top are missing, where the trigger has little to see."""

import numpy as np

from streamer.fit.arrays import Floats, runs
from streamer.fit.matched.components import PULSE, ComponentArray, one_component
from streamer.fit.matched.model import Model

# A gap may hide a pulse if the samples after it lie this many times the noise rms above those
# from this long before it. Chosen on simulated data.
_MIN_RISE_RMS, _BEFORE_PEAKS = 20.0, 1.0
# The pulse has begun where it has made this share of that rise.
_BEGUN_SHARE = 0.1
# The trigger sees across a shorter gap.
_MIN_GAP_SAMPLES = 3


def with_pulses_in_gaps(
    components: ComponentArray, samples: Floats, model: Model, first_onset: int
) -> ComponentArray | None:
    """A pulse at each gap that the signal rises across, and the components before the first.

    None if there is no such gap.
    """
    lead, seeds = int(_BEFORE_PEAKS * model.templates.peak) + 1, []
    for start, stop in runs(np.isnan(samples)):
        if start > max(first_onset, lead) and start + _MIN_GAP_SAMPLES <= stop < len(samples):
            rise = samples[stop] - samples[start - lead]
            if rise > _MIN_RISE_RMS * model.noise.rms:
                level = samples[start - lead] + _BEGUN_SHARE * rise
                risen = np.count_nonzero(samples[start - lead : start] > level)
                seeds.append(one_component(PULSE, start - risen - model.templates.lead - 0.5, rise))
    if not seeds:
        return None
    ends = components["onset"] + components["masked_samples"]
    return np.concatenate([components[ends < seeds[0]["onset"][0] - lead], *seeds])
