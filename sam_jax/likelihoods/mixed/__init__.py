"""Random effects: each series' likelihood is integrated over its own parameters, as a batch of (series, θ) pairs."""
