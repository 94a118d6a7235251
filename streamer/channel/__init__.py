"""One channel over time: its time base, its processor, previews and checkpoint."""
