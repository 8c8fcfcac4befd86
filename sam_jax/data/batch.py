"""Several independent problems, with their transitions laid end to end."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations, Transitions
from sam_jax.data.segments import Segments
from sam_jax.numerics.indexing import concatenated, owners


class Batch:
    """One problem for each set of observations."""

    def __init__(self, members: Sequence[Observations]) -> None:
        self.members = list(members)
        self.sizes = np.array([len(member.ends) for member in members])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.owner = owners(self.sizes)

    def __len__(self) -> int:
        return len(self.members)

    @cached_property
    def data(self) -> Transitions:
        return concatenated([member.transitions for member in self.members])

    @cached_property
    def segments(self) -> Segments:
        """Those of all transitions, which number their ends."""
        return Segments.joined([member.segments_of_terms for member in self.members], self.sizes.tolist())

    def inputs(self, names: tuple[str, ...]) -> Host:
        """Where each transition starts, of shape (inputs, transitions)."""
        return np.concatenate([member.inputs(names) for member in self.members], axis=1)

    def rows(self, problem: int) -> slice:
        return slice(self.starts[problem], self.starts[problem] + self.sizes[problem])

    def row_name(self, row: int) -> str:
        """For a message."""
        problem = self.owner[row]
        return self.members[problem].transition_name(row - self.starts[problem])

    def each(self, theta: Host) -> Host:
        """One θ a problem → one θ a transition, of shape (parameters, transitions)."""
        return theta.T[:, self.owner]

    def total(self, per_transition: Host) -> Host:
        """The sum over each problem's transitions."""
        return np.add.reduceat(np.asarray(per_transition, float), self.starts)
