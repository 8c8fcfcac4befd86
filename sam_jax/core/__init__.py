"""The paper's method and the pure functions: Ξ, L(Ξ, θ), its maximum and the sandwich.

`theorem1` is the estimator of Beskos, Papaspiliopoulos and Roberts (2009), line for line, and `poisson` draws its Ξ.
`guided` is the estimator that needs none of the paper's bounds. `draws` and `xi` give both the same form.
"""
