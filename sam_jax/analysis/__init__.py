"""What follows a fit: profiles, comparisons, the bootstrap, residuals and forecasts."""
