"""Runs the full model: chooses the settings, and explains what went wrong on its paths."""
