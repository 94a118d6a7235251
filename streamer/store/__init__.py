"""The data folder: samples, results and the outbox in one SQLite file."""
