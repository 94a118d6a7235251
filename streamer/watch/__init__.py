"""What settled peaks add up to."""
