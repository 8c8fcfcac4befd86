"""What every method shares: freeze something at a pilot θ, and the log densities are then a pure function of θ.

- `task` says which densities are wanted, and how accurately.
- `plan` is the interface that a method fills in.
- `evaluator` runs a plan's pure function in blocks, with its scores by autodiff.
- `choice` tries a method's rules in order, and `joined` makes one plan of those that they took.
"""
