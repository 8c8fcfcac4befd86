"""Systems of several states: their equations, their checks, and what is linear in them."""
