"""The claim language, and the search for counterexamples."""
