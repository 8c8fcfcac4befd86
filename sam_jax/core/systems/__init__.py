"""The simultaneous estimator for a nonlinear system: importance sampling of whole paths, with Ξ drawn once.

The proposal is the exact law of the paths in the system that is linearised around its most probable path, as in Durbin
and Koopman (1997). It is applied as a feedback on the true dynamics, as in the controlled sequential Monte Carlo of
Heng, Bishop, Deligiannidis and Doucet (2020).

1. `scheme` turns standard normal shocks into a path. Unlike the scalar estimators, it has a grid in time.
2. `policy` gives the shocks a law that looks ahead to the data.
3. `weights` runs the draws under that law, and weighs them.

`pins` serves columns that are seen exactly, and `offsets` serves noise that depends on the state. All are pure.
"""
