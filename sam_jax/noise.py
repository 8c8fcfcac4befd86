"""The laws of an observation given the hidden state, for `sam.Latent`."""

from sam_jax.models.noise import Binomial, LogNormal, NegativeBinomial, Noise, Normal, Poisson

__all__ = ["Binomial", "LogNormal", "NegativeBinomial", "Noise", "Normal", "Poisson"]
