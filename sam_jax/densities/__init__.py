"""The ways to compute a transition density log p(w | v), and the one function that selects among them.

`base` holds the interface, `selection` the function, and `rules` the order in which the densities are tried.

- `closed_form`, `quadrature`, `splitting` and `entering` are formulas, which `pointwise` evaluates for each transition.
- `spectral/` and `stepped` solve Kolmogorov's equation on a mesh that many transitions share.
- `montecarlo/` averages the draws of `core/`, by Theorem 1 or by the guided estimator.
"""
