"""`FitResult`, and its saved form."""
