"""Whole individuals: exact events, leaps, and the samplers that leaps need."""
