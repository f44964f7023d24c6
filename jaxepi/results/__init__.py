"""What the calls return. Each result prints, plots, saves and converts itself."""
