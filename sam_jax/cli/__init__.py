"""The `sam-jax` command."""

from sam_jax.cli.main import main

__all__ = ["main"]
