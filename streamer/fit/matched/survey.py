"""How each large pulse of a fit differs from the template."""

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import kernel
from streamer.fit.matched.atoms import PULSE
from streamer.fit.matched.design import BEND, STRETCH
from streamer.fit.matched.fit import FULL_WORK, Fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.pursuit import pursue
from streamer.fit.matched.rules import distortion
from streamer.fit.matched.solver import BEND_SLACK, Solution, variance

# So loose that a wrong template shows as a change of shape, not as satellite pulses.
_LOOSE_SHAPE_ERROR = 0.3


def loosened(fit: Fit, model: Model) -> Solution:
    """The fit again, with the shapes of its pulses set free and nothing added."""
    rules = fit.rules._replace(
        shape_error=_LOOSE_SHAPE_ERROR, max_atoms=0, work_left=np.array([FULL_WORK / 10])
    )
    return pursue(fit.atoms, fit.segment, model.templates, rules).solution


@kernel
def shape_deviations(solution: Solution, first_onset: float, last_onset: float) -> Floats:
    """A row for each flexible pulse: relative stretch and bend, then their variances."""
    design = solution.design
    rows = np.zeros((len(solution.atoms), 4))
    for column in range(len(solution.atoms), design.linear):
        index, role = design.owner[column], design.role[column]
        atom = solution.atoms[index]
        if atom["kind"] != PULSE or not first_onset <= atom["onset"] < last_onset:
            continue
        prior = (atom["slack"] * (BEND_SLACK if role == BEND else 1.0)) ** 2
        posterior = variance(solution, column)
        measured = max(1 - posterior / prior, 1e-6)  # Undoes the pull of the prior.
        size = atom["stretch"] if role == STRETCH else atom["bend"]
        rows[index, role - STRETCH] = size / (atom["height"] * measured)
        own = distortion(atom["significance"], 0.0)
        rows[index, role - STRETCH + 2] = posterior / (measured * atom["height"] ** 2) + own**2
    return rows
