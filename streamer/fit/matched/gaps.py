"""Start values for a pulse whose rise and top are missing, where the trigger has little to see."""

import numpy as np

from streamer.fit.arrays import Floats, runs
from streamer.fit.matched.components import PULSE, ComponentArray, one_component
from streamer.fit.matched.model import Model

# A gap may hide a pulse if the samples after it lie this many times the noise rms above those
# from this long before it. Chosen on simulated data.
_MIN_RISE_RMS, _BEFORE_PEAKS = 20.0, 1.0
# After a gap in the feed, a lower tail is worth trying too.
_MIN_TAIL_RMS = 4.0
# The pulse has begun where it has made this share of that rise.
_BEGUN_SHARE = 0.1
# The trigger sees across a shorter gap.
_MIN_GAP_SAMPLES = 3


def with_hidden_pulses(
    components: ComponentArray, samples: Floats, first: int, clipped_at: list[int], model: Model
) -> ComponentArray:
    """The start values with a pulse for each gap past `first` that the signal rises across.

    Left to itself, the fit takes such a tail for a step, for a later pulse, or for noise.
    """
    lead = int(_BEFORE_PEAKS * model.templates.peak) + 1
    for start, stop in runs(np.isnan(samples)):
        if start >= lead and max(start + _MIN_GAP_SAMPLES, first) <= stop < len(samples):
            rise = samples[stop] - samples[start - lead]
            if not any(start - 1 <= at < stop for at in clipped_at):
                onset = stop - model.templates.peak
                is_known = (np.abs(components["onset"] - onset) < 2 * lead).any()
                if onset > start and not is_known and rise > _MIN_TAIL_RMS * model.noise.rms:
                    components = np.concatenate([components, one_component(PULSE, onset, rise)])
            elif rise > _MIN_RISE_RMS * model.noise.rms:
                level = samples[start - lead] + _BEGUN_SHARE * rise
                risen = np.count_nonzero(samples[start - lead : start] > level)
                seed = one_component(PULSE, start - risen - model.templates.lead - 0.5, rise)
                lags = components["onset"] - seed["onset"]
                others = components[(lags < -lead) | (components["onset"] > stop + lead)]
                components = np.concatenate([others, seed])
    return components
