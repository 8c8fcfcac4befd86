"""Ξ, Theorem 1, the guided estimator, and sums over blocks and devices. No input or output."""
