"""What needs sampling: almost-sure and moment exponents, with intervals and verdicts."""
