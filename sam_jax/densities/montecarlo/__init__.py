"""What the Monte Carlo engines share: the evaluation of Ξ in blocks, and averages with their errors."""
