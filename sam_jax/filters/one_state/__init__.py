"""A nonlinear system of one state, on the chains of a `Latent` model. Unlike paths, they follow every mode."""
