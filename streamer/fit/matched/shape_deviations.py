"""How each large pulse of a fit differs from the template."""

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import kernel
from streamer.fit.matched.components import PULSE, ComponentArray
from streamer.fit.matched.fit import FULL_WORK, Fit
from streamer.fit.matched.greedy import greedy_fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.penalties import RISE_PRIOR_RATIO, shape_uncertainty

# So loose that a wrong template shows as a change of shape, not as extra pulses.
_LOOSE_SHAPE_ERROR = 0.3


def shape_deviations(fit: Fit, model: Model, lo: int, hi: int) -> Floats:
    """Refit with the shapes set free. A row for each large pulse that begins in `lo` to `hi`.

    The columns are its relative changes of width and rise, then their variances.
    """
    work_left = np.array([FULL_WORK / 10])
    options = fit.options._replace(
        shape_error=_LOOSE_SHAPE_ERROR, refit_only=True, work_left=work_left
    )
    components = fit.components.copy()
    components["confirmed"] = 0  # An extra pulse may have been needed only under tight priors.
    return _deviations(
        greedy_fit(components, fit.segment, model.templates, options).components, lo, hi
    )


@kernel
def _deviations(components: ComponentArray, lo: int, hi: int) -> Floats:
    rows, count = np.zeros((len(components), 4)), 0
    for i in range(len(components)):
        component = components[i]
        if (
            component["kind"] != PULSE
            or component["shape_prior"] == 0
            or not lo <= component["onset"] < hi
        ):
            continue
        own = shape_uncertainty(component["significance"], 0.0)
        for column, size, error, prior in (
            (0, component["d_width"], component["d_width_error"], component["shape_prior"]),
            (
                1,
                component["d_rise"],
                component["d_rise_error"],
                component["shape_prior"] * RISE_PRIOR_RATIO,
            ),
        ):
            measured = max(1 - (error / prior) ** 2, 1e-6)  # Undoes the pull of the prior.
            rows[count, column] = size / (component["height"] * measured)
            rows[count, column + 2] = (error / component["height"]) ** 2 / measured + own**2
        count += 1
    return rows[:count]
