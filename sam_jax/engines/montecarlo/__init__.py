"""What the Monte Carlo engines share: the form of Ξ, its evaluation in blocks, and averages with their errors."""
