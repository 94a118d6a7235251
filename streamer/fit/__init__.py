"""Arrays in, arrays out: pulse shape, noise and the two fitting methods."""
