"""Recordings and templates in, tables out."""
