"""Quadrature, finite elements, special functions and Kalman's recursion. It knows no diffusion."""
