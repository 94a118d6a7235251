"""The live loop, and what it keeps for each channel: spectra, coincidences and status."""
