"""The likelihood of a hidden diffusion, as a product of one-dimensional integrals.

    ℓ = Σₖ log ∫ g(yₖ | w) πₖ(w) dw,      πₖ(w) = ∫ fₖ₋₁(v) p(v, w) dv,      fₖ ∝ g(yₖ | ·) πₖ

Here g is the law of the noise, πₖ the predicted law of the state and fₖ the filtered one. Each term is the density of
an observation given the earlier ones. It is smooth in θ, has no random element, and a finer filter measures its error.

- `base` holds the interface, with the one scan that runs any filter and the one smoother that follows it.
- The filters are `kalman`, `chain`, `mesh`, `local`, `moving` and `flow`.
- `linear` and `systems` put models into Kalman's form.
- `candidates` sets them up for a series, `preference` puts them in order, and `selection` picks one.
- `runs` makes a filter a plan, and `panel` one for many series at once.
"""
