"""Live pile-up fitting, spectra and alarms for cryogenic bolometers."""
