"""A simulated bolometer DAQ with known truth."""
