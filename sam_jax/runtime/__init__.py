"""Precision, compiling, blocks of lanes and devices. It knows no diffusion."""
