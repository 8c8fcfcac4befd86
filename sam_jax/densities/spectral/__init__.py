"""The spectral method: transition densities from the eigenfunctions of the generator, by finite elements.

    p_t(v, w) = m(w) Σₖ exp(−λₖ t) ψₖ(v) ψₖ(w),      m = exp(∫2b/σ²)/σ²

See Karlin and Taylor (1981), Section 15.13. There is no grid in time, and the error in space falls exponentially with
the number of elements. It is absolute, so far tails are left to splitting.

`domain` finds where the paths go, and `mesh` lays elements there. `modes` solves
the eigenproblem and `expansion` sums it, in JAX and for any model. `cover` covers a series with subdomains, each of
which measures its error. From the same operator, `law` gives distribution functions, and `passage` first passage
times.
"""
