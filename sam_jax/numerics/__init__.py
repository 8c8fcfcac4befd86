"""Quadrature, finite elements, special functions, Kalman's recursion and Thomas's algorithm. It knows no diffusion."""
