"""The data as the estimators see them: independent transitions."""

from typing import Any, NamedTuple

from sam_jax._arrays import Array


class Transitions(NamedTuple):
    """Moves from `v` to `w` over a time `dt`, one row each. A pytree.

    `v` and `w` have shape (transitions,), or (transitions, dim) in several dimensions.

    >>> sam.Transitions.from_series([1.0, 2.0, float("nan"), 4.0], dt=0.5).dt
    array([0.5, 1. ])
    """

    v: Array
    w: Array
    dt: Array

    @classmethod
    def from_series(cls, values: Any, *, times: Any = None, dt: Any = None) -> "Transitions":
        """The transitions of anything that `fit` takes. A 2-D array is read as (observations, dim)."""
        from sam_jax.data.observations import observe

        shape: tuple[int, ...] = getattr(values, "shape", ())
        wide = len(shape) == 2 and not hasattr(values, "columns")
        return observe(values, times=times, dt=dt, dim=shape[1] if wide else None).transitions

    def take(self, rows: Array) -> "Transitions":
        """The transitions at these rows."""
        return Transitions(self.v[rows], self.w[rows], self.dt[rows])
