"""Forecasts from a fit, and scenarios on the same draws and paths. docs/methods/forecasts.md gives the method."""
