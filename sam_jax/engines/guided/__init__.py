"""The guided estimator: a Gaussian or Bessel guide in closed form, times an unbiased correction.

`harmonic` and `bessel` hold the guides, `product` the correction, and `line`, `radial` and `vector`
put them together. `survey` chooses among those for each transition, and `sampler` draws Ξ.
"""
