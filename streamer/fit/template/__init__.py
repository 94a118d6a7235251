"""The pulse template: its model, and how it is learned from the data."""
