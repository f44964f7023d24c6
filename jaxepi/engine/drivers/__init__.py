"""The sources of chance, and the random numbers that feed them."""
