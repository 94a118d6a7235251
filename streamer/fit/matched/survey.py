"""How each large pulse of a fit differs from the template."""

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import kernel
from streamer.fit.matched.atoms import PULSE, Atoms
from streamer.fit.matched.fit import FULL_WORK, Fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.pursuit import pursue
from streamer.fit.matched.rules import distortion
from streamer.fit.matched.solver import BEND_SLACK

# So loose that a wrong template shows as a change of shape, not as satellite pulses.
_LOOSE_SHAPE_ERROR = 0.3


def shape_deviations(fit: Fit, model: Model, lo: int, hi: int) -> Floats:
    """Refit with the shapes set free. A row for each large pulse that begins in `lo` to `hi`.

    The columns are its relative stretch and bend, then their variances.
    """
    work_left = np.array([FULL_WORK / 10])
    rules = fit.rules._replace(shape_error=_LOOSE_SHAPE_ERROR, max_atoms=0, work_left=work_left)
    atoms = fit.atoms.copy()
    atoms["sure"] = 0  # A satellite was plainly needed only while the shapes were rigid.
    return _deviations(pursue(atoms, fit.segment, model.templates, rules).atoms, lo, hi)


@kernel
def _deviations(atoms: Atoms, lo: int, hi: int) -> Floats:
    rows, count = np.zeros((len(atoms), 4)), 0
    for i in range(len(atoms)):
        atom = atoms[i]
        if atom["kind"] != PULSE or atom["slack"] == 0 or not lo <= atom["onset"] < hi:
            continue
        own = distortion(atom["significance"], 0.0)
        for column, size, error, slack in (
            (0, atom["stretch"], atom["stretch_error"], atom["slack"]),
            (1, atom["bend"], atom["bend_error"], atom["slack"] * BEND_SLACK),
        ):
            measured = max(1 - (error / slack) ** 2, 1e-6)  # Undoes the pull of the prior.
            rows[count, column] = size / (atom["height"] * measured)
            rows[count, column + 2] = (error / atom["height"]) ** 2 / measured + own**2
        count += 1
    return rows[:count]
