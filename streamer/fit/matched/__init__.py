"""The default method: a whitened, joint fit of all that overlaps, grown one pulse at a time."""
