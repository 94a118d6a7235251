"""Where samples come from: the feed and recordings."""
