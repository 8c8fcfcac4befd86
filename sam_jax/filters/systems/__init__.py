"""Kalman's filter for a linear system: its rows, its steps, its recursion, and many runs of it side by side."""
