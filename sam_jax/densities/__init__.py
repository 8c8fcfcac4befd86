"""Transition densities, by one engine each. `base` is the interface, and `table` maps `method=` to engines."""
