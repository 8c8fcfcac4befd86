"""Transition densities for coefficients that vary: with inputs, with the time `t`, or between many groups.

Every transition then has a law of its own, so it gets an item of its own, and the cheapest *rung* of a ladder that is
accurate for it. Each rung is deterministic, and the next one up measures its error.

`gaussian` serves linear models by quadrature. `splitting` integrates over the bridge, which keeps its precision in the
tails. `stepping` solves Kolmogorov's equation on the spectral engine's elements, which follows any boundary, and
`meshes` lays those. `rungs` evaluates them in blocks, `ladder` chooses among them, `plan` reviews the choice, and
`tails` gives distribution functions.
"""
