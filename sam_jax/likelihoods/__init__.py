"""Transition densities → the log-likelihood, with its derivatives and errors; and the pure core."""
