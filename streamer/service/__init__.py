"""The running monitor: the one place that wires feed, analysis and outputs together."""
