"""The guided estimator: a Gaussian or Bessel proposal in closed form, times an unbiased correction.

`harmonic` and `bessel` hold the proposals, `product` the correction, and `line`, `radial` and `vector`
put them together. `tuning` chooses among those for each transition, and `sampler` draws Ξ.
"""
