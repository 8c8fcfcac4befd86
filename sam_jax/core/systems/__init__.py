"""The simultaneous estimator for a nonlinear system: Ξ is drawn once, and L(Ξ, θ) is a mean over whole paths.

`scheme` turns normal shocks into a path, `policy` gives the shocks a law that looks ahead to the data, and `weights` runs
the draws under that law. `pins` and `offsets` serve columns that are seen exactly and noise that depends on the state.
All are pure functions. Unlike the scalar estimators, this one has a grid in time.
"""
