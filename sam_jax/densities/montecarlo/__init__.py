"""Theorem 1 and the guided estimator as densities: the evaluation of Ξ in blocks, and averages with their errors."""
