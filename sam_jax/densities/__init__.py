"""The plans for a transition density log p(w | v). `rules` holds the order in which they are tried.

- `closed_form`, `quadrature`, `splitting` and `entering` are formulas, which `pointwise` applies to each transition.
- `spectral/` and `stepped` solve Kolmogorov's equation on a mesh that many transitions share.
- `draws` averages the draws of `core/`, by `theorem1` or by the `guided` estimator.
"""
