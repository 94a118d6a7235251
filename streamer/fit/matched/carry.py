"""What one fit hands to the next: settled atoms subtracted, and the others as a start."""

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import kernel
from streamer.fit.matched.atoms import ATOM, JUMP, PULSE, Atoms
from streamer.fit.matched.render import add_atoms
from streamer.fit.matched.templates import Templates


@kernel
def hand_over(
    atoms: Atoms,
    explained: Floats,
    frontier: int,
    context: int,
    ripe_until: float,
    shape: Templates,
    sigma: float,
) -> tuple[Atoms, Floats, float]:
    """The atoms to carry over, and `explained` with those before the frontier added.

    Both count from `context` samples before the frontier, where the next fit begins. Last comes
    what the newly frozen atoms add to the sample before the frontier.
    """
    shift = frontier - context
    carried, frozen = np.zeros(len(atoms), ATOM), np.zeros(len(atoms), ATOM)
    carried_count = frozen_count = 0
    for i in range(len(atoms)):
        kind, onset = atoms[i]["kind"], atoms[i]["onset"]
        if onset < frontier and kind < JUMP:
            frozen[frozen_count] = atoms[i]
            frozen[frozen_count]["onset"] -= shift
            frozen_count += 1
            continue
        # Changes of level stay free for as long as they are in view.
        in_view = onset < frontier and onset + atoms[i]["span"] > shift + 1
        if in_view or (kind == PULSE and onset < ripe_until):
            carried[carried_count] = atoms[i]
            carried[carried_count]["onset"] -= shift
            carried[carried_count]["sure"] = in_view
            carried_count += 1
    shifted, kept = np.zeros(context + shape.raw.shape[2]), explained[shift:]
    for i in range(min(len(shifted), len(kept))):
        shifted[i] = kept[i]
    before = shifted[context - 1]
    add_atoms(shifted, 1.0, frozen[:frozen_count], shape, sigma)
    return carried[:carried_count], shifted, shifted[context - 1] - before
