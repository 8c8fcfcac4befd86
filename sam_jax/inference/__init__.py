"""Starts, optimisers, covariances, profiles, diagnostics and `fit`.

Everything below `fit` works on a batch of independent problems at once, so that `fit_many`, profiles
and the bootstrap share one vectorised solver. Arrays have the problems on their first axis.
"""
