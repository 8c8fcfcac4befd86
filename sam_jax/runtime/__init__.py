"""Precision, compiling, blocks of items and devices. It knows no diffusion."""
