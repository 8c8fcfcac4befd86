"""The law of the state on a series' first row, which settles the values that a likelihood is conditional on."""

import dataclasses

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations

V0 = "v0"


@dataclasses.dataclass(frozen=True)
class FirstLaw:
    """`name` is "diffuse", "stationary" or "estimate"; or "given", for a state that is seen exactly."""

    name: str

    @property
    def parameter(self) -> str | None:
        """The parameter that is the state on the first row, if there is one."""
        return V0 if self.name == "estimate" else None

    def given_cells(self, seen: Observations) -> Host:
        """Whether the likelihood is conditional on each value, with a column for each coordinate."""
        has_term = seen.has_term
        return ~has_term[:, None] & ~np.isnan(seen.values.reshape(len(has_term), -1))

    def rows_at_parameter(self, seen: Observations) -> Host:
        """The observations whose state is that parameter. With any, the likelihood is unbounded as τ → 0."""
        firsts = np.flatnonzero(seen.fresh & bool(self.parameter))
        return firsts if seen.lead is None else np.setdiff1d(firsts, seen.lead.end)
