"""Forecasts from a fit, and scenarios on the same draws and paths. docs/forecasts.md gives the method."""
