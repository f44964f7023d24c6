"""From one step to an ensemble. Only this package steps through time."""
