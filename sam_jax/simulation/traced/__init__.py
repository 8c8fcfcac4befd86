"""Simulation as a pure function, which JAX can trace."""
