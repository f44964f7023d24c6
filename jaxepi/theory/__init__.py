"""What needs no sampling: equilibria, R0, roots, Floquet multipliers and exact second moments."""
