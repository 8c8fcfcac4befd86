"""The guided estimator: importance sampling of the bridge, from a proposal whose mass has a closed form.

    p_t(v, w) = |η′(w)| exp{A(y) − A(x)} · K_Q · E_Q exp{−∫₀ᵗ (Φ − Q)(X_s) ds}

The proposal is the Brownian bridge weighted by exp(−∫Q), and K_Q is its mass. With Q = 0 this is the density that
Beskos, Papaspiliopoulos and Roberts (2009) estimate.

`harmonic` and `bessel` hold the proposals, and `product` the unbiased estimate of the exponential. `line`, `radial`
and `vector` put them together. `tuning` and `assessment` choose among those at the pilot, `sampler` and
`skeleton` draw Ξ, and `caveats` says where the choice cannot be vouched for.
"""
