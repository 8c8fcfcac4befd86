"""The guided estimator: importance sampling of the bridge, from a proposal whose mass has a closed form.

    p_t(v, w) = |η′(w)| exp{A(y) − A(x)} · K_Q · E_Q exp{−∫₀ᵗ (Φ − Q)(X_s) ds}

The proposal is the Brownian bridge weighted by exp(−∫Q), and K_Q is its mass. With Q = 0 this is the density that
Beskos, Papaspiliopoulos and Roberts (2009) estimate.

`harmonic` holds the proposal, and `product` the unbiased estimate of the exponential. `line` and `vector` put them
together. `tuning` fits the proposal at the pilot, and `assessment` says how well it fits. `sampler` and `skeleton`
draw Ξ. The paths know no boundary, so a transition that has one in reach is left to the deterministic methods.
"""
