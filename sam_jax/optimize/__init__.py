"""Maximising many independent functions at once, and the errors of a maximum. It knows no diffusion.

Arrays have the problems on their first axis.
"""
