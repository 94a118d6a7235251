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
) -> tuple[Atoms, Floats]:
    """The atoms to carry over, and `explained` with those before the frontier added.

    Both count from `context` samples before the frontier, where the next fit begins.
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
    add_atoms(shifted, 1.0, frozen[:frozen_count], shape, sigma)
    return carried[:carried_count], shifted


@kernel
def level_at(at: int, atoms: Atoms, shape: Templates, sigma: float, fitted: float) -> float:
    """The baseline at one sample: `fitted`, the whole model there, less its pulses and spikes."""
    pulses, level = atoms.copy(), np.zeros(1)
    for i in range(len(pulses)):
        pulses[i]["onset"] = pulses[i]["onset"] - at if pulses[i]["kind"] < JUMP else 1.0
    add_atoms(level, 1.0, pulses, shape, sigma)
    return fitted - float(level[0])
