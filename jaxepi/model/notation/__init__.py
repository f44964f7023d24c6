"""Writes a model out: its functions as trees, its equations from those, and both as text or LaTeX."""
