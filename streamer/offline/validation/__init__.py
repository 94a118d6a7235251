"""Efficiency and contamination, on simulated data or by injection."""
