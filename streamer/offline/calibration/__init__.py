"""Gain and resolution from known lines."""
