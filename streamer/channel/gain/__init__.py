"""Heater pulses, and the gain that they or a line hold steady. Start at `stabiliser.py`."""
