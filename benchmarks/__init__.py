"""Measurements of speed, memory and coverage. Run them with `python -m benchmarks`."""
