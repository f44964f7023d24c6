"""Fits with noise, from the values of a particle filter alone. docs/methods/noisy-fits.md gives the method."""
