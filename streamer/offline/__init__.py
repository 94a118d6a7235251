"""Offline work on recordings and simulations."""
