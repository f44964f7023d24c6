"""Likelihoods, optimisers, intervals and posteriors."""
