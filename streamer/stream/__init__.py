"""One channel over time: the window, gaps, settling and previews."""
