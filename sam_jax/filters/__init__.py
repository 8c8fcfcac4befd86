"""The likelihood of a hidden diffusion, as a product of one-dimensional integrals: a filter by quadrature.

    ℓ = Σₖ log ∫ g(yₖ | w) πₖ(w) dw,      πₖ(w) = ∫ fₖ₋₁(v) p(v, w) dv,      fₖ ∝ g(yₖ | ·) πₖ

Each term stands for one transition, so fitting and analysis treat it like any other engine. It is smooth in θ, has no
random element, and a finer filter measures its error.

`timeline` lays out the data, `windows` finds where the noise allows a state to be, and `initial` gives the first law.
There are three filters: `kalman`, `modal` on a mesh, and `local` on nodes that follow the state. `routes` runs one,
`choice` picks among them, and `laws` holds what they say of the state.
"""
