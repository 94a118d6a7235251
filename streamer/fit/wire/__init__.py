"""A vibrating wire: its resonance, and its width from lock-in X and Y."""
