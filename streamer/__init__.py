"""Live pile-up fitting, spectra and alarms for cryogenic bolometers."""

__version__ = "0.1.0"
