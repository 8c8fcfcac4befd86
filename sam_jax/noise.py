"""The laws of an observation given the hidden state, for `sam.Latent`."""

from sam_jax.models.custom_noise import Noise
from sam_jax.models.noise import Binomial, LogNormal, NegativeBinomial, Normal, Poisson

__all__ = ["Binomial", "LogNormal", "NegativeBinomial", "Noise", "Normal", "Poisson"]
