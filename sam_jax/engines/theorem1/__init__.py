"""The Simultaneous Acceptance Method. `estimator` is Theorem 1 itself, and `sampler` draws its Ξ."""
