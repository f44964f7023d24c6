"""Fits with noise, from the values of a particle filter alone. docs/noisy-fits.md gives the method."""
