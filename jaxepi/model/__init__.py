"""What a model is: its parts, their checks, and the equations that they make."""
